//! When the next survey begins.

use std::ops::Range;

use super::{Depth, pass::Outcome};
use crate::{
    agenda::Wanted,
    config::{Policy, ms},
};

/// Surveys that are not urgent take at most one part in this many of the time.
const DUTY_CYCLE: u64 = 30;
const MOST_MS_A_RECORD: u64 = 1;
/// How often stripes that wait get another look although nothing is known to have changed.
const SECOND_LOOK_MS: u64 = 300_000;
/// The pause after a failure doubles at most this often.
const MOST_DOUBLINGS: u32 = 5;

/// The earliest of any number of times.
#[derive(Clone, Copy, Default)]
pub(super) struct Earliest(Option<u64>);

impl Earliest {
    pub fn include(&mut self, time_ms: u64) {
        self.0 = Some(self.or_sooner(time_ms));
    }

    pub fn merge(&mut self, other: Self) {
        if let Some(time_ms) = other.0 {
            self.include(time_ms);
        }
    }

    /// The earlier of this and another time.
    fn or_sooner(self, time_ms: u64) -> u64 {
        self.0.map_or(time_ms, |earliest_ms| earliest_ms.min(time_ms))
    }
}

pub(super) struct Schedule {
    heartbeat_ms: u64,
    audit_every_ms: u64,
    audit_due_ms: u64,
    /// When garbage falls due that a census can collect.
    census_due: Earliest,
    /// No survey that is not urgent begins before this.
    rested_ms: u64,
    /// When the stripes that wait last got another look.
    backlog_woken_ms: u64,
    failures_in_a_row: u32,
}

impl Schedule {
    /// A term begins with an audit.
    pub fn new(policy: &Policy, now_ms: u64) -> Self {
        Self {
            heartbeat_ms: ms(policy.heartbeat_interval()),
            audit_every_ms: ms(policy.audit_every),
            audit_due_ms: 0,
            census_due: Earliest::default(),
            rested_ms: 0,
            backlog_woken_ms: now_ms,
            failures_in_a_row: 0,
        }
    }

    pub fn due_ms(&self, wanted: Option<Wanted>) -> u64 {
        match wanted {
            Some(wanted) if wanted.urgent => 0,
            Some(_) => self.rested_ms,
            None => {
                let routine_ms = self.audit_due_ms.min(self.backlog_woken_ms + SECOND_LOOK_MS);
                self.census_due.or_sooner(routine_ms).max(self.rested_ms)
            }
        }
    }

    pub fn is_audit_due(&self, now_ms: u64) -> bool {
        now_ms >= self.audit_due_ms
    }

    pub fn is_second_look_due(&self, now_ms: u64) -> bool {
        now_ms >= self.backlog_woken_ms + SECOND_LOOK_MS
    }

    pub fn note_backlog_woken(&mut self, now_ms: u64) {
        self.backlog_woken_ms = now_ms;
    }

    /// Takes in a survey that has run to its end, even if a node was silent.
    pub fn note_outcome(&mut self, outcome: &Outcome, depth: Depth, ran_ms: Range<u64>) {
        // Time spent waiting for a frozen node, or frozen, is not work to rest from.
        let worked_ms = (ran_ms.end - ran_ms.start).min(outcome.records * MOST_MS_A_RECORD);
        // Resting for two heartbeats lets the nodes' figures catch up with what has moved.
        self.rested_ms = ran_ms.end + (DUTY_CYCLE * worked_ms).max(2 * self.heartbeat_ms);
        self.census_due = outcome.census_due;
        if depth == Depth::Audit {
            self.audit_due_ms = ran_ms.end + self.audit_every_ms;
        }
        self.audit_due_ms = outcome.audit_due.or_sooner(self.audit_due_ms);
        if outcome.incomplete_from.is_none() {
            self.failures_in_a_row = 0;
        }
    }

    /// The next try waits a little, and longer each time, unless the cluster changes first.
    pub fn note_failure(&mut self, now_ms: u64) {
        self.failures_in_a_row += 1;
        self.rested_ms = now_ms + (self.heartbeat_ms << self.failures_in_a_row.min(MOST_DOUBLINGS));
    }
}
