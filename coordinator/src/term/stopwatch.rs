//! The clock that outlasts a term.
//!
//! `grace` and `lost_after` give clients and nodes time to be heard, so they count only time in
//! which some coordinator was there to hear them. Each term goes on from where the last one got to.
//! This is the clock for `grace`, `upload_expiry` and `remember_deletions`, so no wrong time of day shortens
//! those. The roster keeps one for each node that is away.

use parking_lot::Mutex;

use super::clock::Clock;
use crate::catalog::records::ClocksRecord;

/// A longer gap between two ticks means that the coordinator was frozen.
const LONGEST_TICK_MS: u64 = 1000;

/// Counts the milliseconds for which the cluster has had a leader that was running.
///
/// It starts at the time of day, but only the differences between its readings have a meaning.
pub(crate) struct Stopwatch {
    clock: Clock,
    state: Mutex<State>,
}

struct State {
    /// Its first reading.
    origin_ms: u64,
    /// Its reading at the last tick.
    reading_ms: u64,
    /// The time of the last tick, by the term's own clock.
    ticked_ms: u64,
}

impl State {
    fn reading_at(&self, now_ms: u64) -> u64 {
        self.reading_ms + now_ms.saturating_sub(self.ticked_ms).min(LONGEST_TICK_MS)
    }
}

impl Stopwatch {
    pub(super) fn resume(clocks: &ClocksRecord, clock: Clock) -> Self {
        let state =
            State { origin_ms: clocks.stopwatch_origin_ms, reading_ms: clocks.stopwatch_ms, ticked_ms: clock.now_ms() };
        Self { clock, state: Mutex::new(state) }
    }

    pub fn read(&self) -> u64 {
        self.state.lock().reading_at(self.clock.now_ms())
    }

    pub(super) fn origin_ms(&self) -> u64 {
        self.state.lock().origin_ms
    }

    /// The time since an earlier reading. It may be negative, as a term ends a little after it
    /// last saved the stopwatch.
    pub fn since(&self, reading_ms: u64) -> i64 {
        let state = self.state.lock();
        state.reading_at(self.clock.now_ms()) as i64 - reading_ms.max(state.origin_ms) as i64
    }

    /// Makes every earlier reading count as one of this moment, and so every reading up to `at_least_ms`.
    pub fn restart(&self, at_least_ms: u64) {
        let mut state = self.state.lock();
        let now_ms = self.clock.now_ms();
        let reading_ms = state.reading_at(now_ms).max(at_least_ms);
        *state = State { origin_ms: reading_ms, reading_ms, ticked_ms: now_ms };
    }

    /// Leaves the time since the last tick uncounted.
    pub(super) fn skip_to_now(&self) {
        self.state.lock().ticked_ms = self.clock.now_ms();
    }

    /// Shows that the coordinator is running. To be called more often than once a second.
    pub fn tick(&self) {
        let mut state = self.state.lock();
        let now_ms = self.clock.now_ms();
        state.reading_ms = state.reading_at(now_ms);
        state.ticked_ms = now_ms;
    }
}
