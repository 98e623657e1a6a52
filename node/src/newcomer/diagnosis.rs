//! Finding out whose fault it is that a regenerated shard was wrong.

use std::{mem, sync::Arc};

use regrow_codec::Term;
use regrow_proto::{blocking, id::RequestId, v1::fault::Kind};

use super::Job;
use crate::{
    Node,
    gather::{self, Branch, Gathered, Gathering},
};

/// With the true shards in hand, names the helpers whose terms were not theirs. The branches of a gatherer whose sum
/// was wrong are asked for their terms again, and it is at fault only if all of those are right.
pub(super) async fn name_wrong_helpers(node: &Node, id: RequestId, job: &mut Job, shards: &Arc<Vec<Vec<u8>>>) {
    let mut sent = mem::take(&mut job.doubted).into_iter();
    for gathering in job.gatherings.clone() {
        let terms = sent.by_ref().take(gathering.branches.len()).collect();
        let mut suspects = wrong_branches(gathering.clone(), terms, shards.clone()).await;
        while let Some(Branch { seat, branches, .. }) = suspects.pop() {
            let cause = if branches.is_empty() { "its helper product was wrong" } else { "its sum was wrong" };
            let below = Gathering { branches, ..gathering.clone() };
            let Gathered { terms, faults, cost } = gather::all(node, id, &[&below]).await.remove(0);
            job.cost.add(cost);
            if !faults.is_empty() {
                faults.into_iter().for_each(|fault| job.blame(fault));
                continue;
            }
            let wrong = wrong_branches(below, terms, shards.clone()).await;
            if wrong.is_empty() {
                job.blame(gather::fault(&seat, Kind::WrongProduct, cause));
            }
            suspects.extend(wrong);
        }
    }
}

async fn wrong_branches(gathering: Gathering, terms: Vec<Vec<u8>>, shards: Arc<Vec<Vec<u8>>>) -> Vec<Branch> {
    blocking(move || {
        let is_wrong = |(branch, sent): &(&Branch, Vec<u8>)| {
            true_term(&gathering, branch, &shards).is_ok_and(|right| right != *sent)
        };
        gathering.branches.iter().zip(terms).filter(is_wrong).map(|(branch, _)| branch.clone()).collect()
    })
    .await
}

fn true_term(gathering: &Gathering, branch: &Branch, shards: &[Vec<u8>]) -> Result<Vec<u8>, regrow_codec::Error> {
    let product = |&helper: &usize| gathering.product(helper, &shards[helper]);
    match branch.term() {
        Term::Product(helper) => product(&helper),
        Term::Sum(helpers) => {
            let products = helpers.iter().map(product).collect::<Result<Vec<_>, _>>()?;
            gathering.add_up(&Vec::from_iter(helpers.into_iter().map(Term::Product)), &products)
        }
    }
}
