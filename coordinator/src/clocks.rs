//! The clocks that outlast a term.
//!
//! `grace` and `lost_after` give clients and nodes time to be heard, so they count only time in
//! which some coordinator was there to hear them. Each term goes on from where the last one got to.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;

use crate::{
    catalog::{Batch, keys, records::ClocksRecord},
    error::Result,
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
    origin_ms: AtomicU64,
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
        Self { origin_ms: clocks.stopwatch_origin_ms.into(), last_tick }
    }

    pub fn read(&self, now_ms: u64) -> u64 {
        self.last_tick.lock().reading_at(now_ms)
    }

    /// The time since an earlier reading. It may be negative, as a term ends a little after it
    /// last saved the stopwatch.
    pub fn since(&self, reading_ms: u64, now_ms: u64) -> i64 {
        self.read(now_ms) as i64 - reading_ms.max(self.origin_ms.load(Ordering::SeqCst)) as i64
    }

    fn restart(&self, now_ms: u64) {
        let mut last_tick = self.last_tick.lock();
        *last_tick = Tick { reading_ms: last_tick.reading_at(now_ms).max(now_ms), time_ms: now_ms };
        self.origin_ms.store(last_tick.reading_ms, Ordering::SeqCst);
    }

    pub fn tick(&self, now_ms: u64) {
        let mut last_tick = self.last_tick.lock();
        *last_tick = Tick { reading_ms: last_tick.reading_at(now_ms), time_ms: now_ms };
    }
}

/// The clocks for a new term. They start afresh unless the term before it saved them: otherwise
/// the catalog is new, or a coordinator of release 1 has led, which stores no holds.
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
        if leader.save_clocks().await.is_err() {
            return;
        }
    }
}

impl Leader {
    /// Starts every upload's grace time afresh. That is for records which come from another
    /// catalog, and for those whose holds were not stored while this one was in doubt.
    pub async fn restart_stopwatch(&self) -> Result<()> {
        self.stopwatch.restart(self.now_ms());
        self.save_clocks().await
    }

    async fn save_clocks(&self) -> Result<()> {
        let clocks = ClocksRecord {
            term: self.term,
            stopwatch_ms: self.stopwatch.read(self.now_ms()),
            stopwatch_origin_ms: self.stopwatch.origin_ms.load(Ordering::SeqCst),
            absences: self.members.lock().absences(),
            survey_position: self.surveys.position().to_vec(),
        };
        self.catalog.write(Batch::of(keys::CLOCKS.into(), &clocks)).await
    }
}
