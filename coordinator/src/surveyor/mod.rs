//! Surveys: passes over the whole catalog that derive all background work from it.
//!
//! A census compares the catalog with which nodes are up. An audit compares it with their
//! inventories as well. Both keep one page at a time in memory, however large the catalog is.

mod collector;
mod pass;
mod resume;
mod schedule;
mod tally;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::id::UploadId;

pub(crate) use self::tally::{Tally, Unclaimed};
use self::{pass::Outcome, resume::Resumption, schedule::Schedule};
use crate::{
    agenda::{Agenda, Wanted},
    error::Result,
    roster::Roster,
    term::Term,
    uploads::Uploads,
};

/// How often the surveyor looks whether the cluster has become ready, unless heartbeats come faster.
const READY_CHECK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Depth {
    Census,
    Audit,
}

pub(crate) struct Surveyor {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    roster: Arc<Roster>,
    uploads: Arc<Uploads>,
    /// The upload that the survey under way has reached, or else where the next one begins.
    position: Mutex<UploadId>,
    results: Mutex<Results>,
}

#[derive(Default)]
struct Results {
    /// `None` until the first survey of the term is done.
    tally: Option<Arc<Tally>>,
    /// From the latest audit.
    unclaimed: Unclaimed,
    failure: Option<String>,
    /// The survey under way decides the cluster's health, or the last one was not complete.
    in_doubt: bool,
}

/// What the surveys have shown.
pub(crate) struct Findings {
    pub tally: Arc<Tally>,
    pub unclaimed: Unclaimed,
    /// Something may have been lost that the tally does not show.
    pub unsettled: bool,
    /// Why the last survey failed, if it did.
    pub failure: Option<String>,
}

impl Surveyor {
    pub fn new(
        term: Arc<Term>,
        agenda: Arc<Agenda>,
        roster: Arc<Roster>,
        uploads: Arc<Uploads>,
        position: UploadId,
    ) -> Self {
        Self { term, agenda, roster, uploads, position: Mutex::new(position), results: Mutex::default() }
    }

    pub fn position(&self) -> UploadId {
        *self.position.lock()
    }

    fn move_to(&self, position: UploadId) {
        *self.position.lock() = position;
    }

    pub fn findings(&self) -> Findings {
        // The agenda is read under this lock, so a request is seen either there or here.
        let results = self.results.lock();
        let awaits_survey = self.agenda.surveys().wanted().is_some_and(|wanted| wanted.decides_health);
        Findings {
            tally: results.tally.clone().unwrap_or_default(),
            unclaimed: results.unclaimed,
            unsettled: results.tally.is_none() || results.in_doubt || awaits_survey,
            failure: results.failure.clone(),
        }
    }

    /// Runs surveys one after another, as they are asked for or fall due.
    pub async fn run(self: Arc<Self>) {
        let mut schedule = Schedule::new(self.term.policy(), self.term.now_ms());
        let mut resumption = Resumption::at(self.position());
        loop {
            self.wait_until_due(&schedule).await;
            let begun_ms = self.term.now_ms();
            let wanted = self.take_requests();
            if wanted.wakes_backlog || schedule.is_second_look_due(begun_ms) {
                schedule.note_backlog_woken(begun_ms);
                self.agenda.repairs().wake_all();
            }
            // Only an audit can find again all that has not fitted in the backlog.
            let has_overflowed = self.agenda.repairs().overflow().stripes > 0;
            let needs_audit = wanted.audit || schedule.is_audit_due(begun_ms) || has_overflowed;
            let depth = if needs_audit { Depth::Audit } else { Depth::Census };

            let outcome = pass::run(&self, depth, resumption.start).await;
            let failed_at = match &outcome {
                Ok(outcome) => outcome.incomplete_from,
                Err(_) => Some(self.position()),
            };
            let ended_ms = self.term.now_ms();
            if let Ok(outcome) = &outcome {
                schedule.note_outcome(outcome, depth, begun_ms..ended_ms);
            }
            match failed_at {
                None => resumption = Resumption::at(UploadId::FIRST),
                Some(reached) => {
                    resumption.failed_at(reached, &mut *self.term.rng());
                    schedule.note_failure(ended_ms);
                    self.agenda.surveys().ask_again(Wanted { audit: needs_audit, ..Wanted::default() });
                }
            }
            self.move_to(resumption.start);
            self.publish(outcome, depth);
        }
    }

    async fn wait_until_due(&self, schedule: &Schedule) {
        loop {
            let now_ms = self.term.now_ms();
            let due_ms = schedule.due_ms(self.agenda.surveys().wanted());
            let pause = if due_ms > now_ms {
                Duration::from_millis(due_ms - now_ms)
            } else if self.roster.check_ready().is_err() {
                READY_CHECK.min(self.term.policy().heartbeat_interval())
            } else {
                return;
            };
            let _ = tokio::time::timeout(pause, self.agenda.surveys().asked()).await;
        }
    }

    fn take_requests(&self) -> Wanted {
        let mut results = self.results.lock();
        let wanted = self.agenda.surveys().begin_survey();
        results.in_doubt |= wanted.decides_health;
        wanted
    }

    fn publish(&self, outcome: Result<Outcome>, depth: Depth) {
        let mut results = self.results.lock();
        match outcome {
            Ok(outcome) => {
                results.failure = None;
                results.in_doubt = outcome.incomplete_from.is_some();
                if depth == Depth::Audit {
                    results.unclaimed = outcome.tally.unclaimed;
                }
                results.tally = Some(Arc::new(outcome.tally));
            }
            Err(error) => {
                tracing::warn!(%error, "a survey failed");
                results.failure = Some(error.to_string());
                results.in_doubt = true;
            }
        }
    }
}
