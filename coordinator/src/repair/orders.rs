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
    backlog::note,
    worker::{Job, Round},
};
use crate::{
    catalog::{Batch, keys},
    decide::{
        stripe::{Rebuild, Seat},
        view::View,
    },
    error::{Error, Result},
    leader::Leader,
    patience::Stuck,
    survey::Occasion,
};

/// A job with a rebuild to make.
struct Task<'a> {
    job: &'a mut Job,
    rebuild: Rebuild,
    /// The targets that have their shard durably.
    stored: Vec<Seat>,
}

pub(super) async fn carry_out(round: &Round<'_>, jobs: &mut [Job]) {
    let mut by_newcomer: BTreeMap<NodeId, Vec<Vec<Task>>> = BTreeMap::new();
    for job in jobs {
        let Some(rebuild) = job.verdict.rebuild.take() else { continue };
        let calls = by_newcomer.entry(rebuild.targets[0].1).or_default();
        if calls.last().is_none_or(|call| call.iter().map(|task| task.job.shard_len()).sum::<usize>() > MAX_SHARD_LEN) {
            calls.push(Vec::new());
        }
        let last = calls.len() - 1;
        calls[last].push(Task { job, rebuild, stored: Vec::new() });
    }
    let calls = by_newcomer.into_iter().flat_map(|(node, calls)| calls.into_iter().map(move |tasks| (node, tasks)));
    join_all(calls.map(|(node, tasks)| order(round, node, tasks)).collect::<Vec<_>>()).await;
}

async fn order(round: &Round<'_>, newcomer: NodeId, mut tasks: Vec<Task<'_>>) {
    let Round { leader, id, view, patience } = round;
    leader.repairs.pace(tasks.iter().map(Task::expected_traffic).sum(), leader.policy.repair_limit).await;
    leader.repairs.ledger.lock().active.extend(tasks.iter().map(|task| (task.job.id, task.describe())));
    tracing::debug!(newcomer = view.name(newcomer), stripes = tasks.len(), "ordering rebuilds");
    let request = v1::RebuildRequest {
        node: newcomer.0,
        term: leader.term,
        orders: tasks.iter().map(|task| task.order(view)).collect(),
    };
    let participants: BTreeSet<_> = tasks.iter().flat_map(|task| task.rebuild.participants(&task.job.code)).collect();
    let call = leader.fleet.rebuild(view.url(newcomer), *id, request);
    match leader.unless_stuck(&Vec::from_iter(participants), || *patience, call).await {
        // The next try goes round that node for as long as it lags.
        Err(Stuck(node)) => tracing::warn!(node = view.name(node), "a rebuild was given up, as a node is stuck"),
        Ok(Ok(response)) => {
            tasks.iter_mut().zip(response.outcomes).for_each(|(task, outcome)| task.take(leader, outcome))
        }
        Ok(Err(status)) => {
            tracing::warn!(newcomer = view.name(newcomer), cause = describe(&status), "a rebuild failed");
            tasks.iter_mut().for_each(|task| note(&mut task.job.concern.shunned, newcomer));
        }
    }

    let mut by_upload: BTreeMap<UploadId, Vec<Task>> = BTreeMap::new();
    for task in tasks {
        leader.repairs.ledger.lock().end(task.job.id, leader.now_ms());
        by_upload.entry(task.job.id.upload).or_default().push(task);
    }
    let finish = async |(upload, mut tasks): (UploadId, Vec<Task>)| {
        if let Err(error) = record(leader, upload, &mut tasks).await {
            tracing::warn!(%upload, %error, "cannot record rebuilt shards");
            tasks.iter_mut().for_each(|task| task.stored.clear());
        }
        for task in tasks {
            task.finish(round).await;
        }
    };
    join_all(by_upload.into_iter().map(finish).collect::<Vec<_>>()).await;
}

/// Writes the new holders into the catalog. Only after this may a source be discarded.
async fn record(leader: &Leader, upload: UploadId, tasks: &mut [Task<'_>]) -> Result<()> {
    let (_lock, current) = leader.lock_upload(upload).await?;
    let mut batch = Batch::default();
    for Task { job, stored, .. } in tasks.iter_mut().filter(|task| !task.stored.is_empty()) {
        // The stripes of a retired upload may have gone from the catalog, and must not come back.
        if !current.wants(job.id.part) {
            return Err(Error::NoSuchUpload);
        }
        job.stripe.nodes.resize(job.stripe.digests.len(), 0);
        for &(index, node) in stored.iter() {
            let before = std::mem::replace(&mut job.stripe.nodes[index], node.0);
            if let Some(before) =
                NodeId::in_slot(before).filter(|&before| before != node && leader.view().is_up(before))
            {
                note(&mut job.concern.also_ask, before);
            }
        }
        batch.put(keys::stripe(job.id), &job.stripe);
    }
    leader.catalog.write_after(batch, Batch::default()).await
}

impl Task<'_> {
    fn senders(&self) -> &[Seat] {
        self.rebuild.senders(&self.job.code)
    }

    fn expected_traffic(&self) -> usize {
        let geometry = self.job.code.geometry(self.job.stripe.data_len as usize);
        match self.rebuild.method {
            Method::Regenerate | Method::Widen => self.senders().len() * geometry.product_len,
            _ => (self.senders().len() + self.rebuild.targets.len() - 1) * geometry.shard_len,
        }
    }

    fn order(&self, view: &View) -> v1::Order {
        let seats = |seats: &[Seat]| {
            seats
                .iter()
                .map(|&(index, node)| v1::Seat { index: index as u32, node: node.0, url: view.url(node).into() })
                .collect()
        };
        v1::Order {
            method: self.rebuild.method.into(),
            stripe: Some(self.job.stripe.info(self.job.id.upload, &self.job.upload.code)),
            sources: seats(&self.rebuild.sources),
            targets: seats(&self.rebuild.targets),
        }
    }

    fn describe(&self) -> v1::ActiveRepair {
        report!(ActiveRepair {
            bucket: self.job.upload.bucket.clone(),
            key: self.job.upload.key.clone(),
            method: self.rebuild.method.as_str_name().trim_start_matches("METHOD_").to_lowercase(),
            helpers: self.senders().iter().map(|(_, node)| node.to_string()).collect(),
            newcomer: self.rebuild.targets[0].1.to_string(),
        })
    }

    /// Takes in the newcomer's account of this order.
    fn take(&mut self, leader: &Leader, outcome: v1::Outcome) {
        let job = &mut *self.job;
        for fault in &outcome.faults {
            let node = NodeId(fault.node);
            note(&mut job.concern.shunned, node);
            // A node reports its own damaged shards. A wrong product only the newcomer can see.
            if fault.kind() == Kind::WrongProduct {
                leader.blame(node, &format!("gave a wrong helper product for stripe {}", job.id));
            }
            job.failed |= matches!(fault.kind(), Kind::WrongProduct | Kind::Damaged | Kind::Missing);
        }
        // One node that cannot be reached is its own fault. Several may be the newcomer's.
        if outcome.faults.iter().filter(|fault| fault.kind() == Kind::Unreachable).count() > 1 {
            note(&mut job.concern.shunned, self.rebuild.targets[0].1);
        }
        self.stored = self
            .rebuild
            .targets
            .iter()
            .copied()
            .filter(|(index, _)| outcome.stored.contains(&(*index as u32)))
            .collect();
        if self.stored.is_empty() {
            tracing::warn!(stripe = %job.id, cause = outcome.error, "a rebuild failed");
        } else if self.rebuild.method == Method::Widen {
            job.stripe.digests.resize(job.code.n(), Vec::new());
            job.stripe.digests[self.stored[0].0] = outcome.digest;
        }
        if self.rebuild.method != Method::Copy {
            let totals = &mut leader.repairs.ledger.lock().totals;
            totals.network_bytes += outcome.network_bytes;
            totals.disk_read_bytes += outcome.disk_read_bytes;
        }
    }

    /// Counts what was recorded, labels its nodes, and says what the stripe needs next.
    async fn finish(self, round: &Round<'_>) {
        let leader = round.leader;
        let Self { job, rebuild, stored } = self;
        for target in rebuild.targets.iter().filter(|target| !stored.contains(target)) {
            // It may have stored the shard all the same.
            note(&mut job.concern.also_ask, target.1);
            job.failed = true;
        }
        if stored.is_empty() {
            return;
        }
        job.concern.relocate = None;
        job.verdict.live.retain(|(index, _)| stored.iter().all(|(new, _)| new != index));
        job.verdict.live.extend(&stored);
        count(leader, job, rebuild.method, stored.len() as u64);
        // Without a probe, the next step costs only a look at the catalog.
        job.again = true;
        job.concern.probe = job.verdict.live.len() < job.code.n();
        if job.is_anchor() {
            let nodes: Vec<_> = stored.iter().map(|(_, node)| *node).collect();
            job.failed |= !round.label(job, &nodes).await;
        }
        leader.surveys.ask(Occasion::Changed);
    }
}

fn count(leader: &Leader, job: &Job, method: Method, shards: u64) {
    let mut ledger = leader.repairs.ledger.lock();
    ledger.count_finished(leader.now_ms());
    let (totals, bytes) = (&mut ledger.totals, shards * job.shard_len() as u64);
    match method {
        Method::Adopt | Method::Unspecified => {}
        Method::Copy => {
            totals.shards_moved += shards;
            totals.bytes_moved += bytes;
        }
        Method::Regenerate | Method::Reconstruct | Method::Widen => {
            totals.shards_rebuilt += shards;
            totals.bytes_rebuilt += bytes;
            totals.shards_reconstructed += if method == Method::Reconstruct { shards } else { 0 };
            // Reed-Solomon reads k of its shards once for all that a stripe has lost, and sends one
            // to each further newcomer. The read is counted with the stripe's last shard.
            let (k, whole) = (job.code.k() as u64, job.verdict.live.len() == job.code.n());
            let sent = if whole { k + shards - 1 } else { shards };
            totals.reed_solomon_bytes += sent * u64::from(job.stripe.data_len).div_ceil(k);
        }
    }
}
