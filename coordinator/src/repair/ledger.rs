//! What repair has done and is doing, for operators.

use std::collections::{BTreeMap, VecDeque};

use regrow_proto::{
    id::StripeId,
    report,
    v1::{ActiveRepair, Event, RepairStatus},
};

const EVENTS: usize = 64;
const SHOWN_REPAIRS: usize = 32;
/// Most rebuilds are over between two looks at the dashboard, so they stay in view this long.
const RECENT_MS: u64 = 5000;
/// The rate behind the time left is that of the latest seconds in which any work ended.
const RATE_SECONDS: usize = 30;

#[derive(Default)]
pub(crate) struct Ledger {
    /// Only its totals are kept here.
    pub totals: RepairStatus,
    pub active: BTreeMap<StripeId, ActiveRepair>,
    /// Rebuilds that are no longer active, with the time at which they ended.
    ended: VecDeque<(u64, ActiveRepair)>,
    events: VecDeque<Event>,
    /// A second, and the stripes that were finished in it.
    finished: VecDeque<(u64, u64)>,
}

impl Ledger {
    pub fn note(&mut self, time_ms: u64, text: String) {
        if self.events.len() == EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(report!(Event { time_ms: time_ms, text: text }));
    }

    pub fn events(&self) -> Vec<Event> {
        self.events.iter().cloned().collect()
    }

    pub fn end(&mut self, stripe: StripeId, now_ms: u64) {
        self.ended.extend(self.active.remove(&stripe).map(|repair| (now_ms, repair)));
        if self.ended.len() > SHOWN_REPAIRS {
            self.ended.pop_front();
        }
    }

    /// The rebuilds that have just ended, newest first.
    pub fn recent(&self, now_ms: u64) -> Vec<ActiveRepair> {
        let recent = self.ended.iter().rev().take_while(|(ended_ms, _)| ended_ms + RECENT_MS > now_ms);
        recent.map(|(_, repair)| repair.clone()).collect()
    }

    pub fn count_finished(&mut self, now_ms: u64) {
        let second = now_ms / 1000;
        match self.finished.back_mut() {
            Some((last, count)) if *last == second => *count += 1,
            _ => self.finished.push_back((second, 1)),
        }
        if self.finished.len() > RATE_SECONDS {
            self.finished.pop_front();
        }
    }

    /// Called when there is nothing left, so that the next repair's rate is its own.
    pub fn rest(&mut self) {
        self.finished.clear();
    }

    pub fn status(&self, now_ms: u64, pending: u64, waiting: u64) -> RepairStatus {
        let mut status = self.totals.clone();
        let finished: u64 = self.finished.iter().map(|(_, count)| count).sum();
        let span_ms = self.finished.front().map(|(second, _)| now_ms - second * 1000).filter(|_| pending > waiting);
        status.seconds_left = span_ms.map(|span_ms| ((pending - waiting) * span_ms / finished).div_ceil(1000));
        (status.pending, status.waiting) = (pending, waiting);
        status.active = self.active.values().take(SHOWN_REPAIRS).cloned().collect();
        status
    }
}
