//! Collecting garbage. Shards are deleted only for a record that says so, never for want of one.

use std::{collections::BTreeMap, mem, sync::Arc};

use futures::future::{join_all, try_join_all};
use regrow_proto::{
    id::{NodeId, RequestId, StripeId, UploadId},
    refusal::describe,
    v1::{DiscardRequest, discard_request::Shard},
};

use super::{Occasion, inventories::Copies};
use crate::{
    catalog::{
        Batch, keys,
        records::{State, UploadRecord},
    },
    decide::member::Member,
    error::{Error, Result},
    leader::{Leader, ms},
    objects::leave_open,
};

const BATCH: usize = 256;

impl Leader {
    /// When an upload's garbage may go: all of it, or for a committed one the parts it left out.
    /// The answer is by the term's own clock.
    pub fn due_ms(&self, upload: &UploadRecord) -> u64 {
        let now_ms = self.now_ms();
        let unused_ms = self.stopwatch.since(upload.used_ms, now_ms);
        let grace_ends_ms = (now_ms + ms(self.policy.grace)).saturating_add_signed(-unused_ms);
        if upload.multipart && upload.state() == State::Open {
            grace_ends_ms.max(upload.touched_ms + ms(self.policy.upload_expiry))
        } else {
            grace_ends_ms
        }
    }

    /// Whether the record of a collected upload has to stay for the sake of a node that has not
    /// said what it holds. A lost node that returns after the record has gone keeps its shards of
    /// the upload as unclaimed ones.
    pub(super) fn is_owed_deletion(&self, member: &Member, id: UploadId, upload: &UploadRecord) -> bool {
        let was_lost_before = member.record.lost_at.is_some_and(|mark| UploadId::new(mark.term, mark.revision) < id);
        let has_waited_enough = upload.touched_ms + ms(self.policy.remember_deletions) <= self.now_ms();
        !(member.record.lost && (was_lost_before || has_waited_enough))
    }

    /// Takes an upload that is still due out of the catalog, but for the record that says so.
    /// Returns when it is due instead, if it has been used or committed since it was seen.
    async fn collect(&self, id: UploadId) -> Result<Option<u64>> {
        let (_lock, mut upload) = match self.lock_upload(id).await {
            Err(Error::NoSuchUpload) => return Ok(Some(u64::MAX)),
            locked => locked?,
        };
        let due_ms = if upload.state() == State::Committed { u64::MAX } else { self.due_ms(&upload) };
        if due_ms > self.now_ms() {
            return Ok(Some(due_ms));
        }
        let mut batch = Batch::default();
        leave_open(id, &upload, &mut batch);
        upload.set_state(State::Collected);
        self.touch(&mut upload);
        batch.put(keys::upload(id), &upload.stripped());
        self.catalog.write(batch).await?;
        self.repairs.drop_upload(id);
        if upload.multipart {
            self.catalog.clear(keys::under(&keys::parts(id))).await?;
        }
        self.catalog.clear(keys::stripes_of(id)).await.map(|()| None)
    }
}

/// Gathers a survey's deletions into batches.
pub(super) struct Collector<'a> {
    leader: &'a Arc<Leader>,
    uploads: Vec<UploadId>,
    removals: Batch,
    orders: BTreeMap<NodeId, DiscardRequest>,
    ordered: usize,
    /// The earliest time at which something that was passed over falls due.
    due_ms: u64,
}

impl<'a> Collector<'a> {
    pub fn new(leader: &'a Arc<Leader>) -> Self {
        Self {
            leader,
            uploads: Vec::new(),
            removals: Batch::default(),
            orders: BTreeMap::new(),
            ordered: 0,
            due_ms: u64::MAX,
        }
    }

    /// Collects an abandoned or retired upload from the catalog and from every node that is up.
    pub fn collect(&mut self, id: UploadId) {
        self.uploads.push(id);
    }

    /// Deletes what some nodes still have of an upload that was collected.
    pub fn discard_upload(&mut self, id: UploadId, nodes: &[NodeId]) {
        nodes.iter().for_each(|node| self.orders.entry(*node).or_default().uploads.push(id.to_vec()));
        self.ordered += 1;
    }

    /// Removes the record of a collected upload that no node has anything of.
    pub fn forget_upload(&mut self, id: UploadId) {
        self.removals.remove(keys::upload(id));
    }

    /// Deletes a stripe of a part that its object was completed without.
    pub fn discard_stripe(&mut self, id: StripeId, copies: Copies) {
        self.removals.remove(keys::stripe(id));
        for (node, holding) in copies {
            let shard = Shard { stripe: holding.stripe, index: holding.index, serial: holding.serial };
            self.orders.entry(node).or_default().shards.push(shard);
        }
        self.ordered += 1;
    }

    pub async fn flush_if_full(&mut self) -> Result<()> {
        if self.uploads.len() + self.ordered + self.removals.0.len() >= BATCH { self.flush().await } else { Ok(()) }
    }

    /// Returns when a census is next needed for what was passed over.
    pub async fn finish(mut self) -> Result<u64> {
        self.flush().await.map(|()| self.due_ms)
    }

    async fn flush(&mut self) -> Result<()> {
        let (leader, view) = (self.leader, self.leader.view());
        leader.check_trusted()?;
        if !self.removals.0.is_empty() {
            leader.catalog.write_after(mem::take(&mut self.removals), Batch::default()).await?;
        }
        let uploads = mem::take(&mut self.uploads);
        let postponed = try_join_all(uploads.iter().map(|&id| leader.collect(id)).collect::<Vec<_>>()).await?;
        let up: Vec<_> = view.up().map(|member| member.id()).collect();
        for (id, postponed) in uploads.into_iter().zip(postponed) {
            match postponed {
                Some(due_ms) => self.due_ms = self.due_ms.min(due_ms),
                // An abandoned upload may have shards anywhere, and a committed one copies.
                None => self.discard_upload(id, &up),
            }
            leader.surveys.ask(Occasion::Changed);
        }

        self.ordered = 0;
        let sends = mem::take(&mut self.orders).into_iter().map(async |(node, order)| {
            let request = DiscardRequest { node: node.0, term: leader.term, ..order };
            let call = leader.fleet.discard(view.url(node), RequestId::random(), request);
            let answer = leader.unless_stuck(&[node], || leader.surveys.patience(), call).await;
            if let Err(status) = answer.unwrap_or_else(|stuck| Err(stuck.into())) {
                tracing::warn!(
                    node = view.name(node),
                    cause = describe(&status),
                    "garbage stays on a node until the next audit"
                );
            }
        });
        join_all(sends.collect::<Vec<_>>()).await;
        Ok(())
    }
}
