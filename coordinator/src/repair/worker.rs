//! One step for a batch of stripes: read their records, ask their nodes, decide, act.
//!
//! The backlog gives a stripe to one worker at a time, and only workers change where its shards
//! are. Whatever put the stripe there was only a suspicion; the worker acts on what it finds.
//!
//! One hung node must not hold up a whole batch. So most workers go round the nodes that lag, and
//! leave the stripes that cannot do without them to a few patient workers.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::join_all;
use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::{NodeId, RequestId, StripeId},
    v1,
};
use tonic::Status;

use super::{
    backlog::{Concern, Turn, note},
    orders,
};
use crate::{
    catalog::records::{State, UploadRecord},
    decide::{
        stripe::{Case, Seen, Verdict},
        view::View,
    },
    error::Result,
    leader::Leader,
    patience::Patience,
    survey::Occasion,
};

const FIRST_RETRY_MS: u64 = 100;
const LONGEST_RETRY_MS: u64 = 30_000;
/// After this many tries without a word from a node that lags, a patient worker asks it.
const TRIES_ROUND_A_LAGGARD: u32 = 3;

/// What the steps of one batch share.
pub(super) struct Round<'a> {
    pub leader: &'a Arc<Leader>,
    pub id: RequestId,
    pub view: Arc<View>,
    pub patience: Patience,
}

impl Round<'_> {
    /// The nodes that this round does without if it can.
    fn avoided(&self) -> &[NodeId] {
        if self.patience == Patience::Short { self.view.laggards() } else { &[] }
    }

    async fn ask<T>(&self, node: NodeId, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
        self.leader.unless_stuck(&[node], || self.patience, call).await?
    }

    /// Labels these nodes of an object's first stripe, and says whether all of them took the label.
    pub async fn label(&self, job: &Job, nodes: &[NodeId]) -> bool {
        let ids: Vec<u64> = nodes.iter().map(|node| node.0).collect();
        let labelling = self.leader.label(job.id.upload, &job.upload, &ids, ids.len());
        self.leader.unless_stuck(nodes, || self.patience, labelling).await.is_ok_and(|stored| stored == ids.len())
    }
}

/// A stripe in a worker's hands.
pub(super) struct Job {
    pub id: StripeId,
    pub concern: Concern,
    pub upload: Arc<UploadRecord>,
    pub code: Code,
    pub stripe: v1::Stripe,
    pub verdict: Verdict,
    seen: Seen,
    /// A node that was to be asked has given no answer, so a suspicion about it stands.
    lacks_an_answer: bool,
    /// Something went wrong that may not go wrong again.
    pub failed: bool,
    /// The stripe has changed, and may need another step.
    pub again: bool,
}

impl Job {
    pub fn shard_len(&self) -> usize {
        self.code.geometry(self.stripe.data_len as usize).shard_len
    }

    pub fn is_anchor(&self) -> bool {
        self.upload.state() == State::Committed && self.upload.anchor(self.id.upload) == Some(self.id)
    }

    fn decide(&mut self, round: &Round) {
        let case = Case {
            view: &round.view,
            code: &self.code,
            stripe: &self.stripe,
            seen: &self.seen,
            shunned: &[&self.concern.shunned, round.avoided()].concat(),
            relocate: self.concern.relocate,
            holds_up_commit: self.concern.holds_up_commit,
        };
        self.verdict = case.decide(&mut *round.leader.rng.lock());
    }

    /// Whether its next step cannot be taken without a node that this round avoids.
    fn needs_patience(&self, round: &Round) -> bool {
        let is_avoided = |node: NodeId| round.avoided().contains(&node);
        match &self.verdict.rebuild {
            Some(rebuild) => rebuild.participants(&self.code).any(is_avoided),
            None if self.concern.failures < TRIES_ROUND_A_LAGGARD => false,
            None => self.nodes_to_ask(&round.view).into_iter().any(is_avoided),
        }
    }

    /// The nodes to ask about it. None if the catalog alone shows that nothing can be done.
    fn nodes_to_ask(&self, view: &View) -> Vec<NodeId> {
        if !self.concern.probe && self.concern.also_ask.is_empty() && self.verdict.rebuild.is_none() {
            return Vec::new();
        }
        let mut nodes: Vec<_> =
            self.stripe.nodes.iter().copied().map(NodeId).chain(self.concern.also_ask.iter().copied()).collect();
        nodes.retain(|&node| view.is_up(node));
        nodes.sort();
        nodes.dedup();
        nodes
    }

    fn note_findings(&mut self) {
        let live = self.verdict.live.len();
        self.concern.deficient = live < self.code.n() || (self.concern.deficient && self.lacks_an_answer);
        self.concern.shard_len = Some(self.shard_len());
        self.concern.margin = Some(live as i32 - self.code.k() as i32);
    }

    /// What is left to do about it, if anything.
    fn leftover(mut self, leader: &Leader) -> Option<(Concern, Turn)> {
        self.note_findings();
        let stuck_at_margin = self.concern.margin.filter(|_| self.verdict.waiting && self.concern.probe);
        if std::mem::replace(&mut self.concern.stuck_at_margin, stuck_at_margin) != stuck_at_margin {
            // The next census shows what was found.
            leader.surveys.ask(Occasion::Changed);
        }
        let turn = if self.failed || self.lacks_an_answer {
            self.concern.probe = true;
            retry(&mut self.concern, leader)
        } else if self.again {
            self.concern.failures = 0;
            Turn::Now
        } else if self.verdict.waiting {
            Turn::Parked
        } else {
            return None;
        };
        Some((self.concern, turn))
    }
}

fn retry(concern: &mut Concern, leader: &Leader) -> Turn {
    concern.failures += 1;
    Turn::At(leader.now_ms() + (FIRST_RETRY_MS << (concern.failures - 1).min(16)).min(LONGEST_RETRY_MS))
}

pub(super) async fn tend(leader: &Arc<Leader>, id: RequestId, patience: Patience, batch: Vec<(StripeId, Concern)>) {
    let _running = leader.background.read().await;
    let mut jobs = load(leader, batch).await;
    let round = Round { leader, id, view: leader.view(), patience };
    jobs.iter_mut().for_each(|job| job.decide(&round));
    probe(&round, &mut jobs).await;
    for job in &mut jobs {
        job.decide(&round);
        // What only the nodes could tell has to be asked again at the next step.
        let recorded_up = job.stripe.nodes.iter().filter(|&&node| round.view.is_up(NodeId(node))).count();
        job.concern.probe |= job.verdict.live.len() < recorded_up;
        // An unreadable shard may be readable in a moment, and no event would tell.
        let has_unreadable = job.seen.values().flatten().any(|holding| holding.unreadable);
        job.failed |= has_unreadable && job.verdict.waiting;
    }
    pass_on_slow_jobs(&round, &mut jobs);

    discard_surplus(&round, &mut jobs).await;
    join_all(jobs.iter_mut().map(|job| relabel(&round, job))).await;
    orders::carry_out(&round, &mut jobs).await;
    for job in jobs {
        let (id, left) = (job.id, job.leftover(leader));
        leader.repairs.backlog.lock().give_back(id, left);
    }
}

/// Leaves the jobs that need a node that lags to the patient workers.
fn pass_on_slow_jobs(round: &Round, jobs: &mut Vec<Job>) {
    for mut job in jobs.extract_if(.., |job| job.needs_patience(round)) {
        job.note_findings();
        round.leader.repairs.pass_on(job.id, job.concern);
    }
}

/// Reads the stripes' records, and gives back those that are no longer wanted.
async fn load(leader: &Leader, batch: Vec<(StripeId, Concern)>) -> Vec<Job> {
    let read = async |id: StripeId| -> Result<_> {
        let Some(upload) = leader.catalog.upload(id.upload).await?.filter(|upload| upload.wants(id.part)) else {
            return Ok(None);
        };
        let code = codes::from_description(&upload.code)?;
        Ok(leader.catalog.stripe(id).await?.map(|stripe| (Arc::new(upload), code, stripe)))
    };
    let mut jobs = Vec::new();
    for (id, mut concern) in batch {
        match read(id).await {
            Ok(Some((upload, code, stripe))) => {
                let (verdict, seen) = Default::default();
                jobs.push(Job {
                    id,
                    concern,
                    upload,
                    code,
                    stripe,
                    verdict,
                    seen,
                    lacks_an_answer: false,
                    failed: false,
                    again: false,
                });
            }
            Ok(None) => leader.repairs.backlog.lock().give_back(id, None),
            Err(error) => {
                tracing::warn!(stripe = %id, %error, "cannot read a stripe's record");
                let turn = retry(&mut concern, leader);
                leader.repairs.backlog.lock().give_back(id, Some((concern, turn)));
            }
        }
    }
    jobs
}

/// Asks each node once about all of the batch's stripes that concern it.
async fn probe(round: &Round<'_>, jobs: &mut [Job]) {
    let Round { leader, id, view, .. } = round;
    let mut asked: BTreeMap<NodeId, Vec<usize>> = BTreeMap::new();
    for (position, job) in jobs.iter_mut().enumerate() {
        for node in job.nodes_to_ask(view) {
            if round.avoided().contains(&node) {
                job.lacks_an_answer = true;
            } else {
                asked.entry(node).or_default().push(position);
            }
        }
    }
    let calls = asked.iter().map(|(&node, positions)| {
        let concerned = positions.iter().map(|&position| &jobs[position]);
        let request = v1::ProbeRequest {
            node: node.0,
            stripes: concerned.clone().map(|job| job.id.to_vec()).collect(),
            verify: concerned.filter(|job| job.concern.shunned.contains(&node)).map(|job| job.id.to_vec()).collect(),
        };
        round.ask(node, leader.fleet.probe(view.url(node), *id, request))
    });
    let answers = join_all(calls.collect::<Vec<_>>()).await;
    for ((node, positions), answer) in asked.into_iter().zip(answers) {
        for position in positions {
            let job = &mut jobs[position];
            let Ok(answer) = &answer else {
                note(&mut job.concern.shunned, node);
                job.lacks_an_answer = true;
                continue;
            };
            let stripe = job.id.to_vec();
            job.seen.insert(node, answer.holdings.iter().filter(|holding| holding.stripe == stripe).cloned().collect());
        }
    }
    for job in jobs {
        let seen = &job.seen;
        job.concern.also_ask.retain(|node| seen.get(node).is_none_or(|holdings| !holdings.is_empty()));
    }
}

async fn discard_surplus(round: &Round<'_>, jobs: &mut [Job]) {
    let Round { leader, id, view, .. } = round;
    let allowed = leader.may_delete();
    let mut by_node: BTreeMap<NodeId, (Vec<usize>, Vec<v1::discard_request::Shard>)> = BTreeMap::new();
    for (position, job) in jobs.iter_mut().enumerate() {
        job.verdict.waiting |= !allowed && !job.verdict.surplus.is_empty();
        for &((index, node), serial) in job.verdict.surplus.iter().filter(|_| allowed) {
            let (positions, shards) = by_node.entry(node).or_default();
            positions.push(position);
            shards.push(v1::discard_request::Shard { stripe: job.id.to_vec(), index: index as u32, serial });
        }
    }
    let calls = by_node.into_iter().map(async |(node, (positions, shards))| {
        let request = v1::DiscardRequest { node: node.0, term: leader.term, shards, uploads: Vec::new() };
        round.ask(node, leader.fleet.discard(view.url(node), *id, request)).await.map_or(positions, |_| Vec::new())
    });
    for position in join_all(calls.collect::<Vec<_>>()).await.concat() {
        jobs[position].failed = true;
    }
}

/// Gives an object's label to the nodes of its first stripe that lack it.
async fn relabel(round: &Round<'_>, job: &mut Job) {
    let lacks =
        |node: &NodeId| job.seen.get(node).is_some_and(|holdings| holdings.iter().any(|holding| !holding.labelled));
    let nodes: Vec<NodeId> = job.verdict.live.iter().map(|(_, node)| *node).filter(lacks).collect();
    if job.is_anchor() && !nodes.is_empty() {
        job.failed |= !round.label(job, &nodes).await;
    }
}
