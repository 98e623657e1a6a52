//! Collecting garbage. Shards are deleted only for a record that says so, never for want of one.

use std::{collections::BTreeMap, mem};

use futures::future::join_all;
use regrow_proto::{
    id::{NodeId, RequestId, StripeId, UploadId},
    refusal::describe,
    v1::{DiscardRequest, discard_request::Shard},
};

use super::Lower;
use crate::{
    agenda::Patience,
    catalog::{Batch, keys, records::UploadRecord},
    config::ms,
    decide::{member::Member, view::View},
    error::Result,
    roster::ShardCopy,
    term::Term,
    uploads::Collection,
};

const BATCH: usize = 256;

/// Gathers deletions into batches.
pub(super) struct Collector<'a> {
    lower: &'a Lower,
    uploads: Vec<UploadId>,
    removals: Batch,
    orders: BTreeMap<NodeId, DiscardRequest>,
    /// The uploads and stripes that `orders` are about.
    ordered: usize,
}

/// What has come of a batch.
pub(super) struct Flushed {
    /// When the first upload that could not be collected yet is worth another try.
    pub postponed_until_ms: Option<u64>,
    /// Every node has deleted what it was told to.
    pub all_have_answered: bool,
}

impl<'a> Collector<'a> {
    pub fn new(lower: &'a Lower) -> Self {
        Self { lower, uploads: Vec::new(), removals: Batch::default(), orders: BTreeMap::new(), ordered: 0 }
    }

    /// Collects an abandoned or retired upload from the catalog and from every node that is up.
    pub fn collect(&mut self, id: UploadId) {
        self.uploads.push(id);
    }

    /// Deletes what some nodes still have of an upload that was collected.
    pub fn discard_upload(&mut self, id: UploadId, upload: &UploadRecord, nodes: impl IntoIterator<Item = NodeId>) {
        let leaves_stubs = self.could_come_back(id, upload);
        for node in nodes {
            let order = self.orders.entry(node).or_default();
            let uploads = if leaves_stubs { &mut order.stubbed_uploads } else { &mut order.uploads };
            uploads.push(id.to_vec());
        }
        self.ordered += 1;
    }

    /// Whether a node that is away may have all that a recovery needs to restore a deleted object. That
    /// is so with whole copies, where one is enough. The other nodes then keep the labels that say it was deleted.
    fn could_come_back(&self, id: UploadId, upload: &UploadRecord) -> bool {
        let was_an_object_in_copies = upload.in_copies && upload.summary.is_some();
        let view = self.lower.roster.view();
        let mut away = view.members().filter(|member| !member.is_up());
        was_an_object_in_copies && away.any(|member| is_owed_deletion(&self.lower.term, member, id, upload))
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
        let Lower { term, roster, uploads, .. } = self.lower;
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
                Ok(Collection::Done(upload)) => self.discard_upload(id, &upload, view.up().map(|member| member.id())),
                Ok(Collection::Postponed { due_ms }) => postponements.push(due_ms),
                Ok(Collection::NotGarbage) => {}
                Err(error) => tracing::warn!(upload = %id, %error, "cannot collect an upload for now"),
            }
        }

        self.ordered = 0;
        let orders = mem::take(&mut self.orders);
        let sends: Vec<_> = orders.into_iter().map(|(node, order)| send(self.lower, &view, node, order)).collect();
        let all_have_answered = join_all(sends).await.into_iter().all(|has_answered| has_answered);
        Ok(Flushed { postponed_until_ms: postponements.into_iter().min(), all_have_answered })
    }
}

/// Says whether the node has answered.
async fn send(lower: &Lower, view: &View, node: NodeId, order: DiscardRequest) -> bool {
    let Lower { term, roster, .. } = lower;
    let request = DiscardRequest { node: node.0, term: term.number(), ..order };
    let call = term.fleet().discard(view.url(node), RequestId::random(), request);
    // One node that lags must not hold up the deletions on all the others. It is told again later.
    let answer = roster.ask(node, || Patience::Short, call).await;
    if let Err(status) = &answer {
        tracing::warn!(node = view.name(node), cause = describe(status), "garbage stays on a node for now");
    }
    answer.is_ok()
}

/// Whether the record of a collected upload has to stay for the sake of a node that has not
/// said that it has none of it. A lost node that returns after the record has gone keeps its shards of
/// the upload as unclaimed ones.
pub(super) fn is_owed_deletion(term: &Term, member: &Member, id: UploadId, upload: &UploadRecord) -> bool {
    if !member.record.lost {
        return true;
    }
    let was_lost_before = member.record.lost_at.is_some_and(|lost_at| lost_at.upload_id() < id);
    let has_waited_enough = upload.touched_ms + ms(term.policy().remember_deletions) <= term.now_ms();
    !was_lost_before && !has_waited_enough
}
