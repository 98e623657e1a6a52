//! Collecting garbage. Shards are deleted only for a record that says so, never for want of one.

use std::{collections::BTreeMap, mem};

use futures::future::{join_all, try_join_all};
use regrow_proto::{
    id::{NodeId, RequestId, StripeId, UploadId},
    refusal::describe,
    v1::{DiscardRequest, discard_request::Shard},
};

use super::{Surveyor, schedule::Earliest};
use crate::{
    agenda::SurveyReason,
    catalog::{Batch, keys},
    decide::view::View,
    error::Result,
    roster::ShardCopy,
    uploads::Collection,
};

const BATCH: usize = 256;

/// Gathers a survey's deletions into batches.
pub(super) struct Collector<'a> {
    surveyor: &'a Surveyor,
    uploads: Vec<UploadId>,
    removals: Batch,
    orders: BTreeMap<NodeId, DiscardRequest>,
    /// The uploads and stripes that `orders` are about.
    ordered: usize,
    /// When something that was passed over falls due.
    postponed: Earliest,
}

impl<'a> Collector<'a> {
    pub fn new(surveyor: &'a Surveyor) -> Self {
        Self {
            surveyor,
            uploads: Vec::new(),
            removals: Batch::default(),
            orders: BTreeMap::new(),
            ordered: 0,
            postponed: Earliest::default(),
        }
    }

    /// Collects an abandoned or retired upload from the catalog and from every node that is up.
    pub fn collect(&mut self, id: UploadId) {
        self.uploads.push(id);
    }

    /// Deletes what some nodes still have of an upload that was collected.
    pub fn discard_upload(&mut self, id: UploadId, nodes: impl IntoIterator<Item = NodeId>) {
        for node in nodes {
            self.orders.entry(node).or_default().uploads.push(id.to_vec());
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
        if gathered >= BATCH { self.flush().await } else { Ok(()) }
    }

    /// Returns when a census is next needed for what was passed over.
    pub async fn finish(mut self) -> Result<Earliest> {
        self.flush().await?;
        Ok(self.postponed)
    }

    async fn flush(&mut self) -> Result<()> {
        let Surveyor { term, agenda, roster, uploads, .. } = self.surveyor;
        let view = roster.view();
        roster.check_trusted()?;
        if !self.removals.is_empty() {
            term.catalog().write_in_pieces(mem::take(&mut self.removals)).await?;
        }
        let ids = mem::take(&mut self.uploads);
        let collections = try_join_all(ids.iter().map(|&id| uploads.collect(id)).collect::<Vec<_>>()).await?;
        for (id, collection) in ids.into_iter().zip(collections) {
            match collection {
                // An abandoned upload may have shards anywhere, and a committed one copies.
                Collection::Done => self.discard_upload(id, view.up().map(|member| member.id())),
                Collection::Postponed { due_ms } => self.postponed.include(due_ms),
                Collection::NotGarbage => {}
            }
            agenda.surveys().ask(SurveyReason::CountsOutdated);
        }

        self.ordered = 0;
        let orders = mem::take(&mut self.orders);
        let sends: Vec<_> = orders.into_iter().map(|(node, order)| send(self.surveyor, &view, node, order)).collect();
        join_all(sends).await;
        Ok(())
    }
}

async fn send(surveyor: &Surveyor, view: &View, node: NodeId, order: DiscardRequest) {
    let Surveyor { term, agenda, roster, .. } = surveyor;
    let request = DiscardRequest { node: node.0, term: term.number(), ..order };
    let call = term.fleet().discard(view.url(node), RequestId::random(), request);
    if let Err(status) = roster.ask(node, || agenda.surveys().patience(), call).await {
        let cause = describe(&status);
        tracing::warn!(node = view.name(node), cause, "garbage stays on a node until the next audit");
    }
}
