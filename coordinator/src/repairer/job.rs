//! A stripe in a worker's hands, and what the stripes of one batch share.

use std::sync::Arc;

use regrow_codec::Code;
use regrow_proto::{
    id::{NodeId, RequestId, StripeId},
    v1,
};
use tonic::Status;

use super::Repairer;
use crate::{
    agenda::{Pending, RepairRequest, SlowNodes, SurveyReason, Turn},
    catalog::records::{State, UploadRecord},
    decide::{
        member::Liveness,
        stripe::{Case, Seen, Verdict},
        view::View,
    },
};

const FIRST_RETRY_MS: u64 = 100;
const LONGEST_RETRY_MS: u64 = 30_000;
/// After this many tries without a word from a node that lags, a patient worker asks it.
const TRIES_ROUND_A_LAGGARD: u32 = 3;

/// What the steps of one batch share.
pub(super) struct Round<'a> {
    pub repairer: &'a Repairer,
    pub id: RequestId,
    pub view: Arc<View>,
    pub slow_nodes: SlowNodes,
    /// Over how many choices of a further node the stripes of a group are spread.
    pub successors: usize,
}

impl Round<'_> {
    /// The nodes that this round does without if it can.
    pub fn avoided(&self) -> &[NodeId] {
        if self.slow_nodes == SlowNodes::Skip { self.view.laggards() } else { &[] }
    }

    pub async fn ask<T>(&self, node: NodeId, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
        self.repairer.roster.ask(node, || self.slow_nodes, call).await
    }

    /// Labels these nodes of an object's first stripe, and says whether all of them took the label.
    pub async fn label(&self, job: &Job, nodes: &[NodeId]) -> bool {
        let labelling = self.repairer.labeller.label(job.id.upload, &job.upload, nodes, nodes.len());
        let stored = self.repairer.roster.unless_stuck(nodes, || self.slow_nodes, labelling).await;
        stored.is_ok_and(|stored| stored == nodes.len())
    }
}

/// What the catalog has on a stripe.
pub(super) struct Records {
    pub upload: UploadRecord,
    pub code: Code,
    pub stripe: v1::Stripe,
}

pub(super) struct Job {
    pub id: StripeId,
    pub request: RepairRequest,
    pub upload: UploadRecord,
    pub code: Code,
    pub stripe: v1::Stripe,
    pub verdict: Verdict,
    pub seen: Seen,
    outcome: Outcome,
}

/// What a step has come to for a stripe. Of several, the last in this list counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Outcome {
    Unchanged,
    /// The stripe has changed, and may need another step.
    Changed,
    /// Something went wrong that may not go wrong again.
    Failed,
    /// A node that was to be asked has given no answer, so a suspicion about it stands.
    Unanswered,
}

impl Job {
    pub fn new(id: StripeId, request: RepairRequest, records: Records) -> Self {
        Self {
            id,
            request,
            upload: records.upload,
            code: records.code,
            stripe: records.stripe,
            verdict: Verdict::default(),
            seen: Seen::new(),
            outcome: Outcome::Unchanged,
        }
    }

    pub fn note(&mut self, outcome: Outcome) {
        self.outcome = self.outcome.max(outcome);
    }

    pub fn shard_len(&self) -> usize {
        self.code.geometry(self.stripe.data_len as usize).shard_len
    }

    /// Whether this is the first stripe of an object, whose nodes keep its label.
    pub fn needs_label(&self) -> bool {
        self.upload.state() == State::Committed && self.upload.first_stripe(self.id.upload) == Some(self.id)
    }

    pub fn decide(&mut self, round: &Round) {
        let case = Case {
            view: &round.view,
            code: &self.code,
            stripe: &self.stripe,
            seen: &self.seen,
            shunned: &[&self.request.shunned, round.avoided()].concat(),
            relocate: self.request.relocate,
            blocks_commit: self.request.blocks_commit,
            successors: round.successors,
        };
        self.verdict = case.decide(&mut *round.repairer.term.rng());
    }

    /// Decides again, now that the nodes have said what they have.
    pub fn decide_after_probing(&mut self, round: &Round) {
        self.decide(round);
        // What only the nodes could tell has to be asked again at the next step.
        let recorded_up = self.stripe.holders().filter(|&node| round.view.is_up(node)).count();
        self.request.probe |= self.verdict.live.len() < recorded_up;
        // An unreadable shard may be readable in a moment, and no event would tell.
        let has_unreadable = self.seen.values().flatten().any(|holding| holding.unreadable);
        if has_unreadable && self.verdict.waiting {
            self.note(Outcome::Failed);
        }
    }

    /// Whether its next step cannot be taken without a node that this round avoids.
    pub fn needs_patience(&self, round: &Round) -> bool {
        let is_avoided = |node: NodeId| round.avoided().contains(&node);
        match &self.verdict.rebuild {
            Some(rebuild) => rebuild.participants().any(is_avoided),
            None if self.request.failures < TRIES_ROUND_A_LAGGARD => false,
            None => self.nodes_to_ask(&round.view).into_iter().any(is_avoided),
        }
    }

    /// The nodes to ask about it. None if the catalog alone shows that nothing can be done.
    pub fn nodes_to_ask(&self, view: &View) -> Vec<NodeId> {
        if !self.request.is_suspicion() && self.verdict.rebuild.is_none() {
            return Vec::new();
        }
        let mut nodes: Vec<_> = self.stripe.holders().chain(self.request.also_ask.iter().copied()).collect();
        nodes.retain(|&node| view.is_up(node));
        nodes.sort();
        nodes.dedup();
        nodes
    }

    /// Writes into its request what this worker has found.
    pub fn note_findings(&mut self) {
        let live = self.verdict.live.len();
        let is_still_suspected = self.request.deficient && self.outcome == Outcome::Unanswered;
        self.request.deficient = live < self.code.n() || is_still_suspected;
        self.request.misplaced = self.verdict.misplaced;
        self.request.shard_len = Some(self.shard_len());
        self.request.margin = Some(live as i32 - self.code.k() as i32);
    }

    /// What is left to do about it, if anything.
    pub fn into_pending(mut self, repairer: &Repairer) -> Option<Pending> {
        self.note_findings();
        let view = repairer.roster.view();
        let is_accounted_for = |node: NodeId| !view.is_up(node) || self.seen.contains_key(&node);
        let holders_up = self.stripe.holders().filter(|&node| view.is_up(node)).count();
        let is_as_recorded = self.outcome == Outcome::Unchanged
            && self.stripe.holders().all(is_accounted_for)
            && self.verdict.live.len() == holders_up;
        if self.request.is_suspicion() && is_as_recorded && self.verdict.waiting {
            // It waits only for nodes that are away, as the catalog shows. Those are asked when they are back.
            let is_away = |node: &NodeId| !view.is_up(*node);
            let holders = self.stripe.holders().filter(|node| self.request.probe && is_away(node));
            let away: Vec<NodeId> = holders.chain(self.request.also_ask.iter().copied().filter(is_away)).collect();
            self.request.also_ask.retain(|node| !is_away(node));
            self.request.probe = false;
            away.into_iter().for_each(|node| repairer.roster.ask_when_back(node, self.id));
        }
        let is_stuck = self.verdict.waiting && self.request.probe;
        let stuck_at_margin = if is_stuck { self.request.margin } else { None };
        if self.request.stuck_at_margin != stuck_at_margin {
            self.request.stuck_at_margin = stuck_at_margin;
            // The next census shows what was found.
            repairer.agenda.surveys().ask(SurveyReason::CountsOutdated);
        }
        let mut request = self.request;
        match self.outcome {
            Outcome::Failed | Outcome::Unanswered => {
                request.probe = true;
                Some(retry_later(request, repairer.term.now_ms()))
            }
            Outcome::Changed => {
                request.failures = 0;
                Some(Pending { request, turn: Turn::Now })
            }
            Outcome::Unchanged if self.verdict.waiting => Some(Pending { request, turn: Turn::Parked }),
            Outcome::Unchanged => {
                // The return of a lost node costs an audit anyway.
                let is_unasked =
                    |node: &NodeId| !self.seen.contains_key(node) && view.liveness(*node) != Liveness::Lost;
                for node in request.also_ask.into_iter().filter(is_unasked) {
                    repairer.roster.ask_when_back(node, self.id);
                }
                None
            }
        }
    }
}

/// Counts a failure. The pause doubles with each one in a row.
pub(super) fn retry_later(mut request: RepairRequest, now_ms: u64) -> Pending {
    let pause_ms = (FIRST_RETRY_MS << request.failures.min(16)).min(LONGEST_RETRY_MS);
    request.failures += 1;
    Pending { request, turn: Turn::At(now_ms + pause_ms) }
}
