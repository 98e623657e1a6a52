//! One step for a batch of stripes: read their records, ask their nodes, decide, act.
//!
//! The backlog gives a stripe to one worker at a time, and only workers change where its shards
//! are. Whatever put the stripe there was only a suspicion; the worker acts on what it finds.
//!
//! One hung node must not delay a whole batch. So most workers go round the nodes that lag, and
//! leave the stripes that cannot do without them to a few patient workers.

use std::collections::BTreeMap;

use futures::future::join_all;
use regrow_proto::{
    codes,
    id::{NodeId, RequestId, StripeId},
    v1::{self, discard_request::Shard},
};

use super::{
    Repairer,
    job::{Job, Outcome, Records, Round, retry_later},
    orders,
};
use crate::{
    agenda::{Assignment, SlowNodes, note_node},
    catalog::{
        Catalog, keys,
        records::{State, UploadRecord},
    },
    decide::stripe::SurplusCopy,
    error::Result,
};

pub(super) async fn work_on(repairer: &Repairer, id: RequestId, slow_nodes: SlowNodes, batch: Vec<Assignment>) {
    let _working = repairer.term.enter_background_work().await;
    let mut jobs = load(repairer, batch).await;
    let view = repairer.roster.view();
    let successors = view.successors_for(repairer.term.catalog().index().totals().groups);
    let round = Round { repairer, id, view, slow_nodes, successors };
    for job in &mut jobs {
        job.decide(&round);
    }
    probe(&round, &mut jobs).await;
    for job in &mut jobs {
        job.decide_after_probing(&round);
    }
    pass_on_slow_jobs(&round, &mut jobs);

    discard_surplus(&round, &mut jobs).await;
    join_all(jobs.iter_mut().map(|job| relabel(&round, job))).await;
    orders::carry_out(&round, &mut jobs).await;
    for job in jobs {
        repairer.agenda.repairs().give_back(job.id, job.into_pending(repairer));
    }
}

/// Reads the stripes' records, and gives back those that are no longer wanted.
async fn load(repairer: &Repairer, batch: Vec<Assignment>) -> Vec<Job> {
    let queue = repairer.agenda.repairs();
    let mut jobs = Vec::new();
    for Assignment { stripe, mut request } in batch {
        match read_records(repairer.term.catalog(), stripe).await {
            Ok(Found::Wanted(records)) => {
                // A stripe that moves to another group may slip past an audit that goes by the index.
                request.probe |= repairer.roster.doubts_any(records.stripe.holders());
                if request.probe && request.deficient {
                    repairer.roster.take_report(stripe);
                }
                jobs.push(Job::new(stripe, request, *records));
            }
            Ok(Found::NotYetRecorded) => queue.give_back(stripe, None),
            Ok(Found::Unwanted) => {
                repairer.roster.take_report(stripe);
                queue.give_back(stripe, None);
            }
            Err(error) => {
                tracing::warn!(%stripe, %error, "cannot read a stripe's record");
                queue.give_back(stripe, Some(retry_later(request, repairer.term.now_ms())));
            }
        }
    }
    jobs
}

enum Found {
    Wanted(Box<Records>),
    /// Its upload is open, and may come to have it.
    NotYetRecorded,
    Unwanted,
}

async fn read_records(catalog: &Catalog, id: StripeId) -> Result<Found> {
    let upload: Option<UploadRecord> = catalog.get_cached(keys::upload(id.upload)).await?;
    let Some(upload) = upload.filter(|upload| upload.wants(id.part)) else { return Ok(Found::Unwanted) };
    let code = codes::from_description(&upload.code)?;
    Ok(match catalog.get_cached(keys::stripe(id)).await? {
        Some(stripe) => Found::Wanted(Box::new(Records { upload, code, stripe })),
        None if upload.state() == State::Open => Found::NotYetRecorded,
        None => Found::Unwanted,
    })
}

/// Asks each node once about all of the batch's stripes that concern it.
async fn probe(round: &Round<'_>, jobs: &mut [Job]) {
    let mut positions_by_node: BTreeMap<NodeId, Vec<usize>> = BTreeMap::new();
    for (position, job) in jobs.iter_mut().enumerate() {
        for node in job.nodes_to_ask(&round.view) {
            if round.avoided().contains(&node) {
                job.note(Outcome::Unanswered);
            } else {
                positions_by_node.entry(node).or_default().push(position);
            }
        }
    }
    let calls = positions_by_node.iter().map(|(&node, positions)| {
        let concerned = positions.iter().map(|&position| &jobs[position]);
        let request = v1::ProbeRequest {
            node: node.0,
            stripes: concerned.clone().map(|job| job.id.to_vec()).collect(),
            verify: concerned.filter(|job| job.request.shunned.contains(&node)).map(|job| job.id.to_vec()).collect(),
        };
        round.ask(node, round.repairer.term.fleet().probe(round.view.url(node), round.id, request))
    });
    let answers = join_all(calls.collect::<Vec<_>>()).await;
    for ((node, positions), answer) in positions_by_node.into_iter().zip(answers) {
        for position in positions {
            let job = &mut jobs[position];
            let Ok(answer) = &answer else {
                note_node(&mut job.request.shunned, node);
                job.note(Outcome::Unanswered);
                continue;
            };
            let stripe = job.id.to_vec();
            job.seen.insert(node, answer.holdings.iter().filter(|holding| holding.stripe == stripe).cloned().collect());
        }
    }
    for job in jobs {
        let has_nothing = |node: &NodeId| job.seen.get(node).is_some_and(Vec::is_empty);
        job.request.also_ask.retain(|node| !has_nothing(node));
    }
}

/// Leaves the jobs that need a node that lags to the patient workers.
fn pass_on_slow_jobs(round: &Round, jobs: &mut Vec<Job>) {
    for mut job in jobs.extract_if(.., |job| job.needs_patience(round)) {
        job.note_findings();
        round.repairer.agenda.repairs().pass_on(job.id, job.request);
    }
}

/// The copies that one node is to delete.
#[derive(Default)]
struct Discard {
    shards: Vec<Shard>,
    /// Where their jobs are in the batch.
    positions: Vec<usize>,
}

async fn discard_surplus(round: &Round<'_>, jobs: &mut [Job]) {
    if !round.repairer.roster.may_delete() {
        for job in jobs {
            job.verdict.waiting |= !job.verdict.surplus.is_empty();
        }
        return;
    }
    let mut by_node: BTreeMap<NodeId, Discard> = BTreeMap::new();
    for (position, job) in jobs.iter().enumerate() {
        for &SurplusCopy { location, serial } in &job.verdict.surplus {
            let discard = by_node.entry(location.node).or_default();
            discard.positions.push(position);
            discard.shards.push(Shard { stripe: job.id.to_vec(), index: location.index as u32, serial });
        }
    }
    let term = &round.repairer.term;
    let calls = by_node.iter().map(|(&node, discard)| {
        let shards = discard.shards.clone();
        let request = v1::DiscardRequest { node: node.0, term: term.number(), shards, ..Default::default() };
        round.ask(node, term.fleet().discard(round.view.url(node), round.id, request))
    });
    let answers = join_all(calls.collect::<Vec<_>>()).await;
    for (discard, answer) in by_node.values().zip(answers) {
        for &position in &discard.positions {
            if answer.is_err() {
                jobs[position].note(Outcome::Failed);
            }
        }
    }
}

/// Gives an object's label to the nodes of its first stripe that lack it, or have an outdated one.
async fn relabel(round: &Round<'_>, job: &mut Job) {
    let lacks_label = |node: &NodeId| {
        job.seen.get(node).into_iter().flatten().any(|holding| job.upload.label_is_missing_from(holding))
    };
    let nodes: Vec<NodeId> = job.verdict.live.iter().map(|location| location.node).filter(lacks_label).collect();
    if job.needs_label() && !nodes.is_empty() && !round.label(job, &nodes).await {
        job.note(Outcome::Failed);
    }
}
