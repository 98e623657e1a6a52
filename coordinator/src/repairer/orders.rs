//! Sending rebuilds to their newcomers, and recording what came of them.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use regrow_proto::{
    id::{NodeId, UploadId},
    limits::MAX_SHARD_LEN,
    refusal::describe,
    report,
    v1::{self, fault::Kind, order::Method},
};

use super::{
    Repairer,
    job::{Job, Outcome, Round},
};
use crate::{
    agenda::{SurveyReason, note_node},
    catalog::{Batch, keys},
    decide::{member::Liveness, rebuild::Rebuild, stripe::ShardLocation, view::View},
    error::{Error, Result},
    roster::Stuck,
};

/// A job with a rebuild to make.
struct Order<'a> {
    job: &'a mut Job,
    rebuild: Rebuild,
    /// The targets that have their shard durably.
    stored: Vec<ShardLocation>,
}

pub(super) async fn carry_out(round: &Round<'_>, jobs: &mut [Job]) {
    let mut calls_by_newcomer: BTreeMap<NodeId, Vec<Vec<Order>>> = BTreeMap::new();
    for job in jobs {
        let Some(rebuild) = job.verdict.rebuild.take() else { continue };
        let calls = calls_by_newcomer.entry(rebuild.newcomer()).or_default();
        let order = Order { job, rebuild, stored: Vec::new() };
        match calls.last_mut() {
            Some(call) if has_room(call) => call.push(order),
            _ => calls.push(vec![order]),
        }
    }
    let mut sends = Vec::new();
    for (newcomer, calls) in calls_by_newcomer {
        sends.extend(calls.into_iter().map(|orders| send_and_record(round, newcomer, orders)));
    }
    join_all(sends).await;
}

fn has_room(call: &[Order]) -> bool {
    call.iter().map(|order| order.job.shard_len()).sum::<usize>() <= MAX_SHARD_LEN
}

async fn send_and_record(round: &Round<'_>, newcomer: NodeId, mut orders: Vec<Order<'_>>) {
    let repairer = round.repairer;
    repairer.pacer.before_sending(orders.iter().map(Order::expected_traffic).sum()).await;
    for order in &orders {
        repairer.ledger.lock().begin(order.job.id, order.describe());
    }
    repairer.until_next_term_would_know().await;
    send(round, newcomer, &mut orders).await;

    let mut by_upload: BTreeMap<UploadId, Vec<Order>> = BTreeMap::new();
    for order in orders {
        repairer.ledger.lock().end(order.job.id, repairer.term.now_ms());
        by_upload.entry(order.job.id.upload).or_default().push(order);
    }
    let finish = async |(upload, mut orders): (UploadId, Vec<Order>)| {
        if let Err(error) = record(repairer, upload, &mut orders).await {
            tracing::warn!(%upload, %error, "cannot record rebuilt shards");
            orders.iter_mut().for_each(|order| order.stored.clear());
        }
        for order in orders {
            order.finish(round).await;
        }
    };
    join_all(by_upload.into_iter().map(finish).collect::<Vec<_>>()).await;
}

async fn send(round: &Round<'_>, newcomer: NodeId, orders: &mut [Order<'_>]) {
    let Round { repairer, id, view, slow_nodes, .. } = round;
    tracing::debug!(newcomer = view.name(newcomer), stripes = orders.len(), "ordering rebuilds");
    let request = v1::RebuildRequest {
        node: newcomer.0,
        term: repairer.term.number(),
        orders: orders.iter().map(|order| order.message(view)).collect(),
    };
    let participants: BTreeSet<_> = orders.iter().flat_map(|order| order.rebuild.participants()).collect();
    let call = repairer.term.fleet().rebuild(view.url(newcomer), *id, request);
    match repairer.roster.unless_stuck(&Vec::from_iter(participants), || *slow_nodes, call).await {
        // The next try goes round that node for as long as it lags.
        Err(Stuck(node)) => tracing::warn!(node = view.name(node), "a rebuild was given up, as a node is stuck"),
        Ok(Ok(response)) => {
            for (order, outcome) in orders.iter_mut().zip(response.outcomes) {
                order.take_outcome(repairer, view, outcome);
            }
        }
        Ok(Err(status)) => {
            tracing::warn!(newcomer = view.name(newcomer), cause = describe(&status), "a rebuild failed");
            for order in orders {
                note_node(&mut order.job.request.shunned, newcomer);
            }
        }
    }
}

/// Writes the new holders into the catalog. Only after this may a source be discarded.
async fn record(repairer: &Repairer, upload: UploadId, orders: &mut [Order<'_>]) -> Result<()> {
    let current = repairer.uploads.lock_cached(upload).await?;
    let view = repairer.roster.view();
    let mut batch = Batch::default();
    for Order { job, stored, .. } in orders.iter_mut().filter(|order| !order.stored.is_empty()) {
        // The stripes of a retired upload may have gone from the catalog, and must not come back.
        if !current.record.wants(job.id.part) {
            return Err(Error::NoSuchUpload);
        }
        job.stripe.nodes.resize(job.stripe.digests.len(), 0);
        for location in stored.iter() {
            let former_holder = job.stripe.holder(location.index).filter(|&node| node != location.node);
            if let Some(node) = former_holder.filter(|&node| view.liveness(node) != Liveness::Lost) {
                note_node(&mut job.request.also_ask, node);
            }
            job.stripe.nodes[location.index] = location.node.0;
        }
        batch.put(keys::stripe(job.id), &job.stripe);
    }
    repairer.term.catalog().write_in_pieces(batch).await
}

impl Order<'_> {
    fn expected_traffic(&self) -> usize {
        let geometry = self.job.code.geometry(self.job.stripe.data_len as usize);
        match self.rebuild.method {
            Method::Copy => geometry.shard_len,
            _ => self.rebuild.traffic.total as usize * geometry.packet_len,
        }
    }

    fn message(&self, view: &View) -> v1::Order {
        let with_url = |location: &ShardLocation| v1::Seat {
            index: location.index as u32,
            node: location.node.0,
            url: view.url(location.node).into(),
        };
        v1::Order {
            method: self.rebuild.method.into(),
            stripe: Some(self.job.stripe.info(self.job.id.upload, &self.job.upload.code)),
            sources: self.rebuild.senders.iter().chain(&self.rebuild.spares).map(with_url).collect(),
            receivers: self.rebuild.receivers.iter().map(|&shard| shard as u32).collect(),
            targets: self.rebuild.targets.iter().map(with_url).collect(),
        }
    }

    fn describe(&self) -> v1::ActiveRepair {
        report!(ActiveRepair {
            bucket: self.job.upload.bucket.clone(),
            key: self.job.upload.key.clone(),
            method: self.rebuild.method.as_str_name().trim_start_matches("METHOD_").to_lowercase(),
            helpers: self.rebuild.senders.iter().map(|location| location.node.to_string()).collect(),
            newcomer: self.rebuild.newcomer().to_string(),
        })
    }

    /// Takes in the newcomer's account of this order.
    fn take_outcome(&mut self, repairer: &Repairer, view: &View, outcome: v1::Outcome) {
        let job = &mut *self.job;
        for fault in &outcome.faults {
            let node = NodeId(fault.node);
            note_node(&mut job.request.shunned, node);
            // A node reports its own damaged shards. A wrong product only the newcomer can see.
            if fault.kind() == Kind::WrongProduct {
                repairer.roster.blame(node, &format!("gave a wrong helper product for stripe {}", job.id));
            }
            if matches!(fault.kind(), Kind::WrongProduct | Kind::Damaged | Kind::Missing) {
                job.note(Outcome::Failed);
            }
        }
        // One node that cannot be reached is its own fault. Several may be the newcomer's, if it has called them.
        let unreachable = outcome.faults.iter().filter(|fault| fault.kind() == Kind::Unreachable);
        if unreachable.filter(|fault| !self.rebuild.is_gathered(NodeId(fault.node))).count() > 1 {
            note_node(&mut job.request.shunned, self.rebuild.newcomer());
        }
        repairer.ledger.lock().count_traffic(self.rebuild.method, view, &outcome.cost.unwrap_or_default());
        let is_stored = |location: &ShardLocation| outcome.stored.contains(&(location.index as u32));
        self.stored = self.rebuild.targets.iter().copied().filter(is_stored).collect();
        if self.stored.is_empty() {
            tracing::warn!(stripe = %job.id, cause = outcome.error, "a rebuild failed");
        } else if self.rebuild.method == Method::Widen {
            job.stripe.digests.resize(job.code.n(), Vec::new());
            job.stripe.digests[self.stored[0].index] = outcome.digest;
        }
    }

    /// Counts what was recorded, labels its nodes, and says what the stripe needs next.
    async fn finish(self, round: &Round<'_>) {
        let repairer = round.repairer;
        let Self { job, rebuild, stored } = self;
        for target in rebuild.targets.iter().filter(|target| !stored.contains(target)) {
            // It may have stored the shard all the same.
            note_node(&mut job.request.also_ask, target.node);
            job.note(Outcome::Failed);
        }
        if stored.is_empty() {
            return;
        }
        repairer.roster.note_sent(job.id, stored.iter().map(|location| location.node));
        job.verdict.live.retain(|live| stored.iter().all(|new| new.index != live.index));
        job.verdict.live.extend(&stored);
        repairer.ledger.lock().count_shards(job, &rebuild, stored.len(), repairer.term.now_ms());
        // Without a probe, the next step costs only a look at the catalog.
        job.note(Outcome::Changed);
        job.request.probe = job.verdict.live.len() < job.code.n();
        if job.needs_label() {
            let nodes: Vec<_> = stored.iter().map(|location| location.node).collect();
            if !round.label(job, &nodes).await {
                job.note(Outcome::Failed);
            }
        }
        repairer.agenda.surveys().ask(SurveyReason::CountsOutdated);
    }
}
