//! The clocks that outlast a term.
//!
//! `grace` and `lost_after` give clients and nodes time to be heard, so they count only time in
//! which some coordinator was there to hear them. Each term goes on from where the last one got to.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::{
    catalog::{Batch, keys, records::ClocksRecord},
    leader::Leader,
};

/// A longer gap between two ticks means that the coordinator was frozen.
const LONGEST_TICK_MS: u64 = 1000;
const SAVE_AT_LEAST_EVERY: Duration = Duration::from_secs(30);

/// Counts the milliseconds for which the cluster has had a leader that was running.
///
/// It starts at the time of day and runs no faster, so a new one is ahead of any reading that an
/// imported or recovered record may hold.
pub(crate) struct Stopwatch {
    origin_ms: u64,
    last_tick: Mutex<Tick>,
}

#[derive(Clone, Copy)]
struct Tick {
    reading_ms: u64,
    /// By the term's own clock.
    time_ms: u64,
}

impl Tick {
    fn reading_at(self, now_ms: u64) -> u64 {
        self.reading_ms + now_ms.saturating_sub(self.time_ms).min(LONGEST_TICK_MS)
    }
}

impl Stopwatch {
    pub fn resume(clocks: &ClocksRecord, now_ms: u64) -> Self {
        let last_tick = Mutex::new(Tick { reading_ms: clocks.stopwatch_ms, time_ms: now_ms });
        Self { origin_ms: clocks.stopwatch_origin_ms, last_tick }
    }

    pub fn read(&self, now_ms: u64) -> u64 {
        self.last_tick.lock().reading_at(now_ms)
    }

    /// The time since an earlier reading. It may be negative, as a term ends a little after it
    /// last saved the stopwatch.
    pub fn since(&self, reading_ms: u64, now_ms: u64) -> i64 {
        self.read(now_ms) as i64 - reading_ms.max(self.origin_ms) as i64
    }

    pub fn tick(&self, now_ms: u64) {
        let mut last_tick = self.last_tick.lock();
        *last_tick = Tick { reading_ms: last_tick.reading_at(now_ms), time_ms: now_ms };
    }
}

/// The clocks for a new term. They start afresh unless the term before it saved them: otherwise
/// the catalog is new or imported, or a coordinator of release 1 has led, which stores no holds.
pub(crate) fn inherit(stored: Option<ClocksRecord>, previous_term: u64, term: u64, now_ms: u64) -> ClocksRecord {
    match stored {
        Some(clocks) if clocks.term == previous_term => ClocksRecord { term, ..clocks },
        outdated => {
            let origin_ms = now_ms.max(outdated.map_or(0, |clocks| clocks.stopwatch_ms));
            ClocksRecord { term, stopwatch_ms: origin_ms, stopwatch_origin_ms: origin_ms, ..Default::default() }
        }
    }
}

/// Saves the clocks often while the term is young, so that even a short one hands on most of its time.
pub(crate) async fn save(leader: Arc<Leader>) {
    loop {
        let pause = (leader.age() / 4).clamp(leader.heartbeat_interval(), SAVE_AT_LEAST_EVERY);
        tokio::time::sleep(pause).await;
        let clocks = ClocksRecord {
            term: leader.term,
            stopwatch_ms: leader.stopwatch.read(leader.now_ms()),
            stopwatch_origin_ms: leader.stopwatch.origin_ms,
            absences: leader.members.lock().absences(),
            survey_position: leader.surveys.position().to_vec(),
        };
        if leader.catalog.write(Batch::of(keys::CLOCKS.into(), &clocks)).await.is_err() {
            return;
        }
    }
}
