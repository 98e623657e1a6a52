//! Finding out whose fault it is that a regenerated shard was wrong.

use std::{mem, sync::Arc};

use regrow_codec::Term;
use regrow_proto::{
    blocking,
    id::{NodeId, RequestId},
    v1::fault::Kind,
};

use super::Job;
use crate::{
    Node,
    gather::{self, Branch, Gathered, Gathering},
};

/// With the true shards in hand, names the helpers whose terms were not theirs. A wrong sum is followed to its source by
/// asking for the terms again.
pub(super) async fn name_wrong_helpers(node: &Node, id: RequestId, job: &mut Job, shards: &Arc<Vec<Vec<u8>>>) {
    let mut sent = mem::take(&mut job.doubted).into_iter();
    for gathering in job.gatherings.clone() {
        let terms = sent.by_ref().take(gathering.branches.len()).collect();
        let mut suspects = wrong_branches(gathering.clone(), terms, shards.clone()).await;
        let among = |branches| Gathering { branches, ..gathering.clone() };
        while let Some(suspect) = suspects.pop() {
            if suspect.branches.is_empty() {
                job.blame(gather::fault(&suspect.seat, Kind::WrongProduct, "its helper product was wrong"));
                continue;
            }
            let Some(wrong) = ask_again(node, id, job, among(suspect.branches.clone()), shards).await else { continue };
            if !wrong.is_empty() {
                suspects.extend(wrong);
                continue;
            }
            // The gatherer is at fault only if it errs again, as one of its branches may have erred once.
            match ask_again(node, id, job, among(vec![suspect.clone()]), shards).await.as_deref() {
                Some([]) => {
                    let nodes = Vec::from_iter(suspect.seats().into_iter().map(|seat| NodeId(seat.node).to_string()));
                    tracing::warn!(stripe = %gathering.stripe.id, ?nodes, "one of these nodes has made a sum wrong, once");
                }
                Some(_) => job.blame(gather::fault(&suspect.seat, Kind::WrongProduct, "its sum was wrong")),
                None => {}
            }
        }
    }
}

/// The branches whose terms are wrong now. `None` if one has failed to answer, for which it is blamed.
async fn ask_again(
    node: &Node,
    id: RequestId,
    job: &mut Job,
    gathering: Gathering,
    shards: &Arc<Vec<Vec<u8>>>,
) -> Option<Vec<Branch>> {
    let Gathered { terms, faults, cost } = gather::all(node, id, &[&gathering]).await.remove(0);
    job.cost.add(cost);
    if !faults.is_empty() {
        faults.into_iter().for_each(|fault| job.blame(fault));
        return None;
    }
    Some(wrong_branches(gathering, terms, shards.clone()).await)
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
