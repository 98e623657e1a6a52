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
    error::{Error, Result},
    leader::{Leader, ms},
    objects::leave_open,
};

const BATCH: usize = 256;

impl Leader {
    /// When an upload's garbage may go: all of it, or for a committed one the parts it left out.
    ///
    /// Holds are not stored, so a new term gives every reader and writer the time to renew theirs.
    pub fn due_ms(&self, id: UploadId, upload: &UploadRecord) -> u64 {
        let held_ms = self.holds.lock().get(&id).copied().filter(|_| upload.state() != State::Committed);
        let used_ms = held_ms.unwrap_or(0).max(upload.touched_ms).max(self.started_ms());
        let expiry = if upload.multipart && upload.state() == State::Open { ms(self.policy.upload_expiry) } else { 0 };
        (used_ms + ms(self.policy.grace)).max(upload.touched_ms + expiry)
    }

    /// Takes an upload that is still due out of the catalog, but for the record that says so.
    /// Returns when it is due instead, if it has been used or committed since it was seen.
    async fn collect(&self, id: UploadId) -> Result<Option<u64>> {
        let (_lock, mut upload) = match self.lock_upload(id).await {
            Err(Error::NoSuchUpload) => return Ok(Some(u64::MAX)),
            locked => locked?,
        };
        let due_ms = if upload.state() == State::Committed { u64::MAX } else { self.due_ms(id, &upload) };
        if due_ms > self.now_ms() {
            return Ok(Some(due_ms));
        }
        let mut batch = Batch::default();
        leave_open(id, &upload, &mut batch);
        upload.set_state(State::Collected);
        upload.touched_ms = self.now_ms();
        batch.put(keys::upload(id), &upload.stripped());
        self.catalog.write(batch).await?;
        self.repairs.drop_upload(id);
        if upload.multipart {
            self.catalog.clear(keys::under(&keys::parts(id))).await?;
        }
        let key = keys::upload(id);
        self.catalog.clear(keys::after(&key)..keys::under(&key).end).await.map(|()| None)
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
            if let Err(status) = leader.fleet.discard(view.url(node), RequestId::random(), request).await {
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
