//! The census: what the nodes' states mean for the stripes.
//!
//! It goes by the counters of the index's groups, which are in memory, so its cost does not depend on
//! how many stripes they have. It reads only those that can be worked on, and a sample of those at risk.

mod at_risk;
mod rebalance;
mod sweep;
mod tally;

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_daemon::job::Job;

pub(crate) use self::tally::Tally;
use self::{sweep::Sweep, tally::Assessment};
use super::{Context, audit::Auditor};
use crate::{
    agenda::{SurveyReason, Wanted},
    catalog::index::Queue,
    error::Result,
};

/// How often stripes that wait get another look although nothing is known to have changed.
const SECOND_LOOK_MS: u64 = 300_000;
/// How often a sweep looks whether the backlog has room again.
const ROOM_CHECK: Duration = Duration::from_millis(20);

#[derive(Clone, Default)]
pub(super) struct CensusStatus {
    pub tally: Arc<Tally>,
    pub unswept: u64,
    /// A census that decides the cluster's health is awaited, or the last one could not count everything.
    pub in_doubt: bool,
    pub failure: Option<String>,
}

pub(super) struct Census {
    context: Context,
    auditor: Arc<Auditor>,
    status: Mutex<CensusStatus>,
}

struct Schedule {
    /// No census that is not urgent begins before this.
    rested_ms: u64,
    second_look_ms: u64,
}

impl Schedule {
    fn due_ms(&self, wanted: Option<Wanted>) -> u64 {
        match wanted {
            Some(wanted) if wanted.urgent => 0,
            Some(_) => self.rested_ms,
            None => self.second_look_ms,
        }
    }
}

/// Takes a census whenever one is asked for or falls due, and feeds the backlog in between.
pub(super) struct Censuses {
    census: Arc<Census>,
    schedule: Schedule,
    sweep: Sweep,
}

impl Censuses {
    pub fn new(census: Arc<Census>) -> Self {
        Self { census, schedule: Schedule { rested_ms: 0, second_look_ms: 0 }, sweep: Sweep::default() }
    }
}

impl Job for Censuses {
    type Error = String;

    fn name(&self) -> &'static str {
        "census"
    }

    async fn step(&mut self) -> Result<Duration, String> {
        let Self { census, schedule, sweep } = self;
        let context = &census.context;
        let pause = context.time_until(schedule.due_ms(context.agenda.surveys().census().wanted()));
        if pause.is_none() {
            census.take(schedule, sweep).await;
        }
        let has_fed = sweep.feed_backlog(context).await;
        let mut status = census.status.lock();
        status.unswept = sweep.unswept();
        match (pause, &status.failure) {
            // Repair must not wait for a back-off.
            (None, Some(failure)) if sweep.is_done() => Err(failure.clone()),
            (Some(pause), _) if sweep.is_done() => Ok(pause),
            (Some(pause), _) if !has_fed => Ok(pause.min(ROOM_CHECK)),
            _ => Ok(Duration::ZERO),
        }
    }

    async fn woken(&mut self) {
        self.census.context.agenda.surveys().census().asked().await;
    }

    fn backoff(&self) -> RangeInclusive<Duration> {
        self.census.context.heartbeats(2..=8)
    }
}

impl Census {
    pub fn new(context: Context, auditor: Arc<Auditor>) -> Self {
        Self { context, auditor, status: Mutex::new(CensusStatus { in_doubt: true, ..CensusStatus::default() }) }
    }

    pub fn status(&self) -> CensusStatus {
        // The agenda is read under this lock, so a request is seen either there or here.
        let status = self.status.lock();
        let in_doubt = status.in_doubt || self.context.agenda.surveys().census().awaits_decision();
        CensusStatus { in_doubt, ..status.clone() }
    }

    async fn take(&self, schedule: &mut Schedule, sweep: &mut Sweep) {
        let Context { term, agenda, roster, .. } = &self.context;
        let begun_ms = term.now_ms();
        let read_before = self.context.catalog().records_read();
        let wanted = self.begin();
        // Before the groups are read, or the index could be finished between the two.
        let sees_all = self.index_is_current().await;

        let view = roster.view();
        let assessment = Assessment::of(&view, &self.context.index().groups());
        let wakes_backlog = wanted.wakes_backlog || begun_ms >= schedule.second_look_ms;
        let sweeps_anew = wakes_backlog || (sweep.is_done() && agenda.repairs().take_dropped_work());
        if sweeps_anew {
            *sweep = Sweep::of(&assessment.workable);
        }
        // Before any stripe is woken, as one that nothing can be done about is no reason to wait.
        let may_rebalance = sweep.is_done() && rebalance::is_allowed(&self.context, &view);
        if wakes_backlog {
            schedule.second_look_ms = begun_ms + SECOND_LOOK_MS;
            self.wake_backlog();
        }
        sweep.feed_backlog(&self.context).await;

        let Assessment { mut tally, degraded, settled, .. } = assessment;
        let report = self.auditor.status().report;
        let sampled =
            at_risk::sample(&self.context, &view, &degraded, &report.objects_lacking_stripes, &mut tally).await;
        let rebalanced = if may_rebalance { rebalance::propose(&self.context, &view, &settled).await } else { Ok(()) };

        let outcome = sampled.and(rebalanced).and(sees_all);
        let in_doubt = !matches!(outcome, Ok(true));
        let failure = outcome.err().map(|error| error.to_string());
        if in_doubt {
            agenda.surveys().census().ask_again();
        }
        let records = (degraded.len() + settled.len()) as u64 + self.context.catalog().records_read() - read_before;
        schedule.rested_ms = self.context.rested_ms(begun_ms, records);
        *self.status.lock() = CensusStatus { tally: Arc::new(tally), unswept: sweep.unswept(), in_doubt, failure };
    }

    fn begin(&self) -> Wanted {
        let mut status = self.status.lock();
        let wanted = self.context.agenda.surveys().census().begin_survey();
        status.in_doubt |= wanted.decides_health;
        wanted
    }

    /// Whether the groups show every stripe that is wanted, with the shards that it should have.
    async fn index_is_current(&self) -> Result<bool> {
        let index = self.context.index();
        Ok(index.is_complete() && index.queued(Queue::Reshaped, None, 1).await?.is_empty())
    }

    fn wake_backlog(&self) {
        let agenda = &self.context.agenda;
        agenda.repairs().wake_all();
        if agenda.repairs().overflow().stripes > 0 {
            agenda.surveys().ask(SurveyReason::BacklogHasRoom);
        }
    }
}
