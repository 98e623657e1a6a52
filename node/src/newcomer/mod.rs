//! The newcomer's part in a repair: getting lost shards back, checked, and onto disk.

mod diagnosis;
mod reconstruct;
mod regenerate;

use std::{collections::BTreeSet, sync::Arc};

use futures::future::join_all;
use regrow_proto::{
    blocking,
    codes::CheckedStripe,
    id::RequestId,
    limits::{Invalid, MAX_BATCH, MAX_BATCH_SHARD_BYTES, at_most, required},
    v1::{self, cost::Transfer, order::Method},
};
use regrow_store::{self as store, Existing, ShardKey};
use regrow_transport::shard_io::{self, Fetched};
use tonic::Status;

use crate::{
    Node,
    gather::{Branch, Gathering, MOST_GATHERERS, fault_for},
    refusal::refusal,
};

/// One order, checked, and what has come of it so far.
struct Job {
    method: Method,
    stripe: CheckedStripe,
    sources: Vec<v1::Seat>,
    targets: Vec<v1::Seat>,
    /// This node's own shard, once it has been rebuilt and until it is stored.
    shard: Option<Vec<u8>>,
    /// One to regenerate, and two to widen.
    gatherings: Vec<Gathering>,
    /// Their terms, if the shard came out wrong.
    doubted: Vec<Vec<u8>>,
    cost: v1::Cost,
    outcome: v1::Outcome,
}

/// Carries out a batch of orders. Small shards share their calls to helpers and their sync.
///
/// If the coordinator hangs up, as it does when a helper hangs, the work is dropped and its memory
/// goes to the next batch.
pub(crate) async fn rebuild(
    node: Arc<Node>,
    id: RequestId,
    term: u64,
    orders: Vec<v1::Order>,
) -> Result<Vec<v1::Outcome>, Status> {
    at_most("orders", orders.len(), MAX_BATCH)?;
    let this = node.identity.node().0;
    let mut jobs =
        blocking(move || orders.into_iter().map(|order| Job::new(order, this)).collect::<Result<Vec<_>, _>>()).await?;
    let shard_bytes: usize = jobs.iter().map(|job| job.stripe.geometry.shard_len).sum();
    at_most("bytes of shards in one batch", shard_bytes, MAX_BATCH_SHARD_BYTES)?;

    // Reconstructions run one after another, so only the largest counts.
    let in_parallel: usize = jobs.iter().map(Job::memory).sum();
    let reconstructing = jobs.iter().filter(|job| job.method == Method::Reconstruct);
    let in_turn = reconstructing.map(reconstruct::memory).max().unwrap_or(0);
    let memory = node.budgets.rebuilding.take(in_parallel + in_turn).await;

    jobs = regenerate::all(&node, id, jobs).await;
    join_all(jobs.iter_mut().filter(|job| job.method == Method::Copy).map(|job| job.copy(&node, id))).await;
    for job in &mut jobs {
        if job.method == Method::Reconstruct || !job.doubted.is_empty() {
            reconstruct::run(&node, id, job).await;
        }
    }
    let shards: Vec<_> = jobs.iter().map(Job::own_shard).collect();
    let stored = node.write_shards(shards.clone(), move |node| {
        let _memory = memory;
        store_all(node, jobs)
    });
    let outcomes = stored.await;
    // A leader that is frozen does not hang up.
    if node.store.fence.check_term(term).is_err() {
        node.report_unacknowledged(&shards);
    }
    outcomes
}

fn store_all(node: &Node, mut jobs: Vec<Job>) -> Result<Vec<v1::Outcome>, Status> {
    let mut staged = Vec::new();
    for job in &mut jobs {
        let seat = job.targets[0].clone();
        let digest = job.stripe.shard_name(seat.index).digest;
        let result = match job.shard.take() {
            Some(shard) => node
                .store
                .shards
                .stage(&job.stripe, seat.index, shard.into(), Existing::Replace)
                .map(|shard| staged.push(shard)),
            None if job.method == Method::Adopt => node.store.shards.adopt(job.own_shard(), &digest),
            None => continue,
        };
        match result {
            Ok(()) => {
                tracing::debug!(stripe = %job.stripe.id, index = seat.index, method = ?job.method, "rebuilt a shard");
                node.counters.rebuilt_shards.add(1);
                job.outcome.stored.push(seat.index);
                job.outcome.digest = digest;
            }
            Err(error @ store::Error::Closed) => return Err(refusal(error)),
            Err(error) => {
                node.notice(&error);
                job.blame(fault_for(&seat, &refusal(error)));
            }
        }
    }
    node.store
        .shards
        .put_staged(&staged)
        .and_then(|outcomes| outcomes.into_iter().collect::<store::Result<()>>())
        .map_err(refusal)?;
    Ok(jobs.into_iter().map(|job| v1::Outcome { cost: Some(job.cost), ..job.outcome }).collect())
}

/// For a repair from the first of these sources, each of which sends to its receiver.
fn gathering(stripe: &CheckedStripe, lost: u32, sources: &[v1::Seat], receivers: &[u32]) -> Result<Gathering, Invalid> {
    at_most("receivers", receivers.len(), sources.len())?;
    let sources = &sources[..receivers.len()];
    let repair = stripe.code.repair(lost as usize, &Vec::from_iter(sources.iter().map(|seat| seat.index as usize)))?;
    let helper = |(seat, &receiver): (&v1::Seat, &u32)| v1::Helper {
        seat: Some(seat.clone()),
        digest: stripe.shard_name(seat.index).digest,
        receiver,
    };
    let branches =
        Branch::arrange(&Vec::from_iter(sources.iter().zip(receivers).map(helper)), lost, MOST_GATHERERS, &repair)?;
    Ok(Gathering { stripe: stripe.clone(), lost, repair, branches })
}

impl Job {
    fn new(order: v1::Order, this: u64) -> Result<Self, Invalid> {
        let method = order.method();
        let stripe = CheckedStripe::new(required("stripe", order.stripe)?)?;
        let sources = order.sources;
        let targets = order.targets;
        let n = stripe.code.n();
        let k = stripe.code.k();
        let d = stripe.code.d();
        let (sources_needed, most_targets) = match method {
            Method::Regenerate => (d, 1),
            Method::Widen => (d + 1, 1),
            Method::Reconstruct => (k, n),
            Method::Copy => (1, 1),
            Method::Adopt => (0, 1),
            Method::Unspecified => return Err(Invalid("the order has no method that this node knows".into())),
        };
        at_most("targets", targets.len(), most_targets)?;
        at_most("sources", sources.len(), n)?;
        if sources.len() < sources_needed || targets.first().is_none_or(|seat| seat.node != this) {
            return Err(Invalid(format!(
                "the order needs {sources_needed} sources, and this node as its first target"
            )));
        }
        let indices =
            sources.iter().chain(&targets).map(|seat| stripe.index(seat.index)).collect::<Result<BTreeSet<_>, _>>()?;
        if indices.len() != if method == Method::Copy { 1 } else { sources.len() + targets.len() } {
            return Err(Invalid("the order's shard indices do not fit its method".into()));
        }
        if targets.iter().any(|seat| stripe.info.digests[seat.index as usize].is_empty() != (method == Method::Widen)) {
            return Err(Invalid("a shard is made by widening if and only if it has no digest".into()));
        }
        let lost = targets[0].index;
        let gatherings = match method {
            Method::Regenerate => vec![gathering(&stripe, lost, &sources, &order.receivers)?],
            Method::Widen => {
                let from = |first: usize| gathering(&stripe, lost, &sources[first..], &vec![lost; d]);
                // The second set differs only in its last helper, so that is all that it has to fetch.
                let mut second = from(1)?;
                second.branches.drain(..d - 1);
                vec![from(0)?, second]
            }
            _ => Vec::new(),
        };
        let (cost, outcome) = Default::default();
        Ok(Self { method, stripe, sources, targets, shard: None, gatherings, doubted: Vec::new(), cost, outcome })
    }

    fn own_shard(&self) -> ShardKey {
        ShardKey { stripe: self.stripe.id, index: self.targets[0].index }
    }

    fn memory(&self) -> usize {
        self.stripe.geometry.shard_len + self.gatherings.iter().map(Gathering::memory).sum::<usize>()
    }

    fn blame(&mut self, fault: v1::Fault) {
        let seat = self.sources.iter().chain(&self.targets).find(|seat| seat.node == fault.node);
        let url = seat.map_or("", |seat| &seat.url);
        tracing::warn!(stripe = %self.stripe.id, index = fault.index, node = url, why = fault.cause, "a node failed its part in a rebuild");
        self.outcome.error = format!("{url}: {}", fault.cause);
        self.outcome.faults.push(fault);
    }

    /// Counts what fetching a shard has cost, and gives its bytes.
    fn count(&mut self, source: &v1::Seat, fetched: Fetched) -> Vec<u8> {
        self.cost.transfers.push(Transfer {
            from: source.node,
            to: self.targets[0].node,
            bytes: fetched.network_bytes,
        });
        self.cost.disk_read_bytes += fetched.disk_read_bytes;
        fetched.shard
    }

    async fn copy(&mut self, node: &Node, id: RequestId) {
        let source = self.sources[0].clone();
        match shard_io::read_verified(&node.connector, id, &self.stripe, &source).await {
            Ok(fetched) => self.shard = Some(self.count(&source, fetched)),
            Err(status) => self.blame(fault_for(&source, &status)),
        }
    }
}
