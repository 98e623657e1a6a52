//! Collecting garbage. Shards are deleted only for a record that says so, never for want of one.

use std::{collections::BTreeMap, mem};

use futures::future::join_all;
use regrow_proto::{
    id::{NodeId, RequestId, StripeId, UploadId},
    refusal::describe,
    v1::{DiscardRequest, discard_request::Shard},
};

use super::Context;
use crate::{
    agenda::SlowNodes,
    catalog::{
        Batch, keys,
        records::{UploadRecord, Version},
    },
    decide::{deletions::Debt, member::Member, view::View},
    error::Result,
    roster::ShardCopy,
    uploads::Collection,
};

const BATCH: usize = 256;

/// Gathers deletions into batches.
pub(super) struct Collector<'a> {
    context: &'a Context,
    uploads: Vec<UploadId>,
    removals: Batch,
    orders: BTreeMap<NodeId, DiscardRequest>,
    /// These remove stubs, and are sent only if every node has carried out its order.
    final_orders: BTreeMap<NodeId, DiscardRequest>,
    /// The uploads in `orders` that were objects.
    objects: Vec<DeletedObject>,
    /// The uploads and stripes that `orders` are about.
    ordered: usize,
}

struct DeletedObject {
    id: UploadId,
    bucket: String,
    key: String,
    /// The key's versions before this are gone with it.
    supersedes: Version,
}

/// What has come of a batch.
pub(super) struct Flushed {
    /// When the first upload that could not be collected yet is worth another try.
    pub postponed_until_ms: Option<u64>,
    /// Every node has deleted what it was told to.
    pub all_have_answered: bool,
}

impl<'a> Collector<'a> {
    pub fn new(context: &'a Context) -> Self {
        Self {
            context,
            uploads: Vec::new(),
            removals: Batch::default(),
            orders: BTreeMap::new(),
            final_orders: BTreeMap::new(),
            objects: Vec::new(),
            ordered: 0,
        }
    }

    /// Collects an abandoned or retired upload from the catalog and from every node that is up.
    pub fn collect(&mut self, id: UploadId) {
        self.uploads.push(id);
    }

    /// Deletes what some nodes still have of an upload that was collected.
    ///
    /// One whole copy with a live label is all that a recovery needs to bring an object back. So its
    /// copies first become stubs, which keep their retired labels. Those go once no node can have such a copy.
    /// Any other object's shards become stubs if the horizon has yet to pass its deletion.
    pub fn discard_upload(
        &mut self,
        id: UploadId,
        upload: &UploadRecord,
        nodes: impl IntoIterator<Item = NodeId>,
        reach: Reach,
    ) {
        let needs_stubs = upload.was_an_object_in_copies() || awaits_horizon(self.context, upload);
        for node in nodes {
            let order = self.orders.entry(node).or_default();
            if !needs_stubs {
                order.uploads.push(id.to_vec());
                continue;
            }
            order.stubbed_uploads.push(id.to_vec());
            if reach == Reach::AllHolders {
                self.final_orders.entry(node).or_default().uploads.push(id.to_vec());
            }
        }
        if upload.summary.is_some() {
            let supersedes = if upload.in_doubt { Version::default() } else { upload.version() };
            self.objects.push(DeletedObject { id, bucket: upload.bucket.clone(), key: upload.key.clone(), supersedes });
        }
        self.ordered += 1;
    }

    /// Removes the record of a collected upload that no node has anything of.
    pub fn forget_upload(&mut self, id: UploadId) {
        self.removals.remove(keys::upload(id));
    }

    /// Deletes a stripe of a part that its object was completed without.
    pub fn discard_stripe(&mut self, id: StripeId, copies: Vec<ShardCopy>) {
        self.removals.remove(keys::stripe(id));
        for ShardCopy { node, holding } in copies {
            let shard = Shard { stripe: holding.stripe, index: holding.index, serial: holding.serial };
            self.orders.entry(node).or_default().shards.push(shard);
        }
        self.ordered += 1;
    }

    pub async fn flush_if_full(&mut self) -> Result<()> {
        let gathered = self.uploads.len() + self.ordered + self.removals.len();
        if gathered >= BATCH { self.flush().await.map(drop) } else { Ok(()) }
    }

    pub async fn flush(&mut self) -> Result<Flushed> {
        let Context { term, roster, uploads, .. } = self.context;
        let view = roster.view();
        roster.check_trusted()?;
        if !self.removals.is_empty() {
            term.catalog().write_in_pieces(mem::take(&mut self.removals)).await?;
        }
        let ids = mem::take(&mut self.uploads);
        let collections = join_all(ids.iter().map(|&id| uploads.collect(id)).collect::<Vec<_>>()).await;
        let mut postponements = Vec::new();
        for (id, collection) in ids.into_iter().zip(collections) {
            match collection {
                // An abandoned upload may have shards anywhere, and a committed one copies.
                Ok(Collection::Done(upload)) => {
                    let reach = Reach::of(self.context, id, &upload, |member| view.is_up(member.id()));
                    self.discard_upload(id, &upload, view.up().map(Member::id), reach);
                }
                Ok(Collection::Postponed { due_ms }) => postponements.push(due_ms),
                Ok(Collection::NotGarbage) => {}
                Err(error) => tracing::warn!(upload = %id, %error, "cannot collect an upload for now"),
            }
        }

        let all_have_answered = self.send_orders(&view).await?;
        Ok(Flushed { postponed_until_ms: postponements.into_iter().min(), all_have_answered })
    }

    /// Says whether all the nodes have answered.
    async fn send_orders(&mut self, view: &View) -> Result<bool> {
        let Context { roster, uploads, .. } = self.context;
        self.ordered = 0;
        let orders = mem::take(&mut self.orders);
        let final_orders = mem::take(&mut self.final_orders);
        let objects = mem::take(&mut self.objects);
        let mut debts = Vec::new();
        if !objects.is_empty() {
            // Once these have left no trace, nothing would keep an earlier version from being published.
            if uploads.may_have_withheld().await? {
                for object in &objects {
                    uploads.discard_withheld_before(&object.bucket, &object.key, object.supersedes).await?;
                }
            }
            let ids: Vec<UploadId> = objects.iter().map(|object| object.id).collect();
            let stamp = roster.begin_discard(&ids, orders.keys().copied());
            debts.extend(ids.into_iter().map(|upload| Debt { upload, stamp }));
        }
        Ok(send_all(self.context, view, orders, &debts).await && send_all(self.context, view, final_orders, &[]).await)
    }
}

/// Says whether all the nodes have answered. Each that has, has settled these debts.
async fn send_all(context: &Context, view: &View, orders: BTreeMap<NodeId, DiscardRequest>, debts: &[Debt]) -> bool {
    let send_and_settle = async |(node, order): (NodeId, DiscardRequest)| {
        let has_answered = send(context, view, node, order).await;
        if has_answered {
            let mut deletions = context.roster.deletions();
            debts.iter().for_each(|&debt| deletions.settle(node, debt));
        }
        has_answered
    };
    let sends: Vec<_> = orders.into_iter().map(send_and_settle).collect();
    join_all(sends).await.into_iter().all(|has_answered| has_answered)
}

/// Says whether the node has answered.
async fn send(context: &Context, view: &View, node: NodeId, order: DiscardRequest) -> bool {
    let Context { term, roster, .. } = context;
    let deletion_marks = Some(roster.deletions().common_marks());
    let request = DiscardRequest { node: node.0, term: term.number(), deletion_marks, ..order };
    let call = term.fleet().discard(view.url(node), RequestId::random(), request);
    // One node that lags must not hold up the deletions on all the others. It is told again later.
    let answer = roster.ask(node, || SlowNodes::Skip, call).await;
    if let Err(status) = &answer {
        tracing::warn!(node = view.name(node), cause = describe(status), "garbage stays on a node for now");
    }
    answer.is_ok()
}

/// Whether an upload's retired labels are all that would show a recovery that some node has missed its deletion.
pub(super) fn awaits_horizon(context: &Context, upload: &UploadRecord) -> bool {
    upload.retired.is_some_and(|retired| retired > context.roster.deletions().horizon())
        && is_remembered(context, upload)
}

/// Whether `remember_deletions` has yet to run out for a collected upload.
fn is_remembered(context: &Context, upload: &UploadRecord) -> bool {
    let term = &context.term;
    term.when_elapsed_ms(upload.used_ms, term.policy().remember_deletions) > term.now_ms()
}

/// Whether the nodes that can be told to delete an upload are all that may have some of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// They are, or the others have been lost for too long to wait for. If one of those returns, it
    /// keeps its shards of the upload as unclaimed ones.
    AllHolders,
    /// Another node is still owed the deletion, or the horizon has yet to pass it, so the upload's record has to stay.
    Partial,
}

impl Reach {
    pub fn of(context: &Context, id: UploadId, upload: &UploadRecord, is_in_reach: impl Fn(&Member) -> bool) -> Self {
        let Context { term, roster, .. } = context;
        let has_waited_enough = !is_remembered(context, upload);
        let is_owed = |member: &Member| {
            let was_lost_before = member.record.lost_at.is_some_and(|lost_at| lost_at.upload_id() < id);
            !member.record.lost || (!was_lost_before && !has_waited_enough)
        };
        let misses_a_member = roster.view().members().any(|member| !is_in_reach(member) && is_owed(member));
        // A catalog that was recovered does not know of the nodes that have been away ever since.
        let may_miss_a_stranger = upload.was_an_object_in_copies() && term.may_have_lost(id) && !has_waited_enough;
        if misses_a_member || may_miss_a_stranger || awaits_horizon(context, upload) {
            Self::Partial
        } else {
            Self::AllHolders
        }
    }
}
