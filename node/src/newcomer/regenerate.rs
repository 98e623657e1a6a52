//! Regenerating shards from the terms of their helpers.

use regrow_codec::Term;
use regrow_proto::{blocking, check, id::RequestId, v1::order::Method};

use super::Job;
use crate::{
    Node,
    gather::{self, Branch, Gathered},
};

/// Regenerates the shard of every job that calls for it, with one call to each node that sends to this one.
pub(super) async fn all(node: &Node, id: RequestId, mut jobs: Vec<Job>) -> Vec<Job> {
    let gatherings: Vec<_> = jobs.iter().flat_map(|job| &job.gatherings).collect();
    let mut gathered = gather::all(node, id, &gatherings).await.into_iter();
    blocking(move || {
        for job in jobs.iter_mut().filter(|job| !job.gatherings.is_empty()) {
            let mut inputs = Vec::new();
            for Gathered { terms, faults, cost } in gathered.by_ref().take(job.gatherings.len()) {
                inputs.extend(terms);
                job.cost.add(cost);
                faults.into_iter().for_each(|fault| job.blame(fault));
            }
            if job.outcome.faults.is_empty() {
                job.shard = regenerate(job, &inputs);
                if job.shard.is_none() {
                    job.doubted = inputs;
                }
            }
        }
        jobs
    })
    .await
}

/// The job's shard, if the terms give one that can be trusted.
///
/// A lost shard must match its digest from upload. A new one has none, so it is regenerated from
/// two different sets of d among d+1 products, which disagree if any one product is wrong.
fn regenerate(job: &mut Job, inputs: &[Vec<u8>]) -> Option<Vec<u8>> {
    let terms: Vec<Term> = job.gatherings.iter().flat_map(|gathering| &gathering.branches).map(Branch::term).collect();
    let count = job.gatherings[0].branches.len();
    let from = |first: usize| job.gatherings[first].add_up(&terms[first..][..count], &inputs[first..][..count]).ok();
    let shard = from(0)?;
    let digest = check::digest(&shard);
    let lost = job.targets[0].index as usize;
    if job.method == Method::Widen && from(1)? == shard {
        job.stripe.info.digests[lost].clone_from(&digest);
    }
    (job.stripe.info.digests[lost] == digest).then_some(shard)
}
