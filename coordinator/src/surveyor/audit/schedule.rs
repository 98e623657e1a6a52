//! When the next audit begins.

use crate::{
    agenda::Wanted,
    config::{Policy, ms},
};

/// The pause after a failure doubles at most this often.
const MOST_DOUBLINGS: u32 = 5;

pub(super) struct Schedule {
    heartbeat_ms: u64,
    audit_every_ms: u64,
    routine_due_ms: u64,
    /// No audit that is not urgent begins before this.
    rested_ms: u64,
    failures_in_a_row: u32,
}

impl Schedule {
    /// A term begins with an audit.
    pub fn new(policy: &Policy) -> Self {
        Self {
            heartbeat_ms: ms(policy.heartbeat_interval()),
            audit_every_ms: ms(policy.audit_every),
            routine_due_ms: 0,
            rested_ms: 0,
            failures_in_a_row: 0,
        }
    }

    pub fn due_ms(&self, wanted: Option<Wanted>) -> u64 {
        match wanted {
            Some(wanted) if wanted.urgent => 0,
            Some(_) => self.rested_ms,
            None => self.routine_due_ms.max(self.rested_ms),
        }
    }

    pub fn note_success(&mut self, now_ms: u64, rested_ms: u64) {
        self.routine_due_ms = now_ms + self.audit_every_ms;
        self.rested_ms = rested_ms;
        self.failures_in_a_row = 0;
    }

    /// The next try waits a little, and longer each time, unless the cluster changes first.
    pub fn note_failure(&mut self, now_ms: u64) {
        self.failures_in_a_row += 1;
        self.rested_ms = now_ms + (self.heartbeat_ms << self.failures_in_a_row.min(MOST_DOUBLINGS));
    }
}
