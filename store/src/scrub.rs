//! The scrub: reading every shard and label in the order of the disk, to find damage before a repair needs them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use parking_lot::{Mutex, MutexGuard};
use regrow_proto::v1::ScrubProgress;

use crate::{
    error::{Error, Result},
    file::LazyFile,
    index::Index,
    key::Key,
    reads::{Reads, Report},
    record::{HOLE, Place, Record, SCRUB, ScrubState},
    volume::Volumes,
    watchdog::{Access, IoWatchdog},
};

/// A step covers about this much of one volume, or of spill files, and at most this many entries.
const STEP_BYTES: u64 = 4 << 20;
const STEP_ENTRIES: usize = 512;
/// What looking up one entry counts as, however small it is.
const ENTRY_COST: u64 = 4 << 10;

/// Checks all that the store held when the scrub began.
pub struct Scrub {
    reads: Arc<Reads>,
    index: Arc<Index>,
    volumes: Arc<Volumes>,
    watchdog: Arc<IoWatchdog>,
    /// Never held across disk work, so that it can be read while the disk hangs.
    state: Mutex<ScrubState>,
    /// Held to change `state`.
    stepping: Mutex<()>,
    had_hole: AtomicBool,
}

/// Whether a scrub keeps to the rate for background work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// It does not.
    Full,
    /// It does.
    Throttled,
}

fn cost(record: &Record) -> u64 {
    u64::from(record.summary.len) + ENTRY_COST
}

impl Scrub {
    pub(crate) fn load(
        reads: Arc<Reads>,
        index: Arc<Index>,
        volumes: Arc<Volumes>,
        watchdog: Arc<IoWatchdog>,
    ) -> Result<Self> {
        let state = Mutex::new(index.node_state(SCRUB)?.unwrap_or_default());
        let had_hole = AtomicBool::new(index.node_state::<()>(HOLE)?.is_some());
        Ok(Self { reads, index, volumes, watchdog, state, stepping: Mutex::new(()), had_hole })
    }

    /// Dates a new store, and begins the scrub that a rebuilt index calls for.
    pub fn resume(&self, now_ms: u64) -> Result<()> {
        let state = self.state();
        let is_under_way = state.progress.running && state.on_demand;
        if state.finished_ms == 0 {
            self.save(ScrubState { finished_ms: now_ms, ..state })?;
        }
        // A rebuild reads only the heads of entries, and forgets which shards were damaged.
        if self.had_hole() && !is_under_way { self.start(Pace::Full) } else { Ok(()) }
    }

    /// This does not touch the disk.
    pub fn state(&self) -> ScrubState {
        self.state.lock().clone()
    }

    /// Whether the index had to be rebuilt, and the shards have not all been checked since.
    pub fn had_hole(&self) -> bool {
        self.had_hole.load(Ordering::Relaxed)
    }

    /// Starts from the first entry, in place of any scrub under way.
    pub fn start(&self, pace: Pace) -> Result<()> {
        let _stepping = self.stepping.lock();
        self.save(ScrubState {
            progress: ScrubProgress { running: true, ..ScrubProgress::default() },
            on_demand: pace == Pace::Full,
            finished_ms: self.state().finished_ms,
            next: Place::default(),
            end: self.index.applied().next(),
        })
    }

    /// Checks some more entries, or ends the scrub. Returns the bytes that this counts as.
    pub fn step(&self, now_ms: u64, report: Report) -> Result<u64> {
        let _stepping = self.stepping.lock();
        let mut state = self.state();
        let entries = self.next_entries(&state)?;
        let (Some((_, first)), Some((_, last))) = (entries.first(), entries.last()) else {
            return self.finish(state, now_ms).map(|()| 0);
        };
        let mut file = LazyFile::new(self.volumes.file(first.volume()));
        let (offset, len) = (first.place.offset, (last.end() - first.place.offset) as usize);
        let timed = self.watchdog.time(Access::Read);
        file.prefetch(offset, len);
        drop(timed);
        for (key, record) in &entries {
            self.check(*key, record, &mut state.progress, report)?;
        }
        // What clients read should keep the cache, and the next scrub should meet the disk.
        file.evict(offset, len);
        state.next = last.place.next();
        self.save(state)?;
        Ok(entries.iter().map(|(_, record)| cost(record)).sum())
    }

    /// They are looked up together, so that the disk need not go back and forth between the index and the volume.
    fn next_entries(&self, state: &ScrubState) -> Result<Vec<(Key, Record)>> {
        let _timed = self.watchdog.time(Access::Read);
        let mut entries: Vec<(Key, Record)> = Vec::new();
        let mut bytes = 0;
        for entry in self.index.entries_within(state.next..state.end).take(STEP_ENTRIES) {
            let (key, record) = entry?;
            let start = entries.first().map_or(record.place, |(_, first)| first.place);
            if record.place.volume != start.volume || (record.place.offset - start.offset).max(bytes) >= STEP_BYTES {
                break;
            }
            bytes += cost(&record);
            entries.push((key, record));
        }
        Ok(entries)
    }

    fn check(&self, key: Key, record: &Record, progress: &mut ScrubProgress, report: Report) -> Result<()> {
        let outcome = match self.reads.read_whole(key, record.clone()) {
            Err(Error::Missing) => return Ok(()),
            Err(error) if !matches!(error, Error::Damaged | Error::ReadFailed(_)) => return Err(error),
            outcome => outcome,
        };
        let Key::Shard(shard) = key else { return Ok(()) };
        progress.shards_checked += 1;
        match &outcome {
            Ok(whole) => progress.bytes_checked += whole.bytes.len() as u64,
            Err(Error::Damaged) => progress.shards_damaged += 1,
            Err(_) => progress.shards_unreadable += 1,
        }
        if let Err(error) = outcome {
            report(shard, &error);
        }
        Ok(())
    }

    /// Checks those of these entries that the scrub has yet to reach, as the vacuum is about to move them out of its
    /// way. Any that fail stay where they are. The scrub stands still until what this returns is dropped.
    pub(crate) fn check_before_moving(&self, entries: &[(Key, Record)]) -> MutexGuard<'_, ()> {
        let stepping = self.stepping.lock();
        let mut state = self.state();
        let ahead = state.next..state.end;
        for (key, record) in entries.iter().filter(|(_, record)| record.is_sound() && ahead.contains(&record.place)) {
            if let (Key::Shard(_), Ok(whole)) = (key, self.reads.read_whole(*key, record.clone())) {
                state.progress.shards_checked += 1;
                state.progress.bytes_checked += whole.bytes.len() as u64;
            }
        }
        *self.state.lock() = state;
        stepping
    }

    fn finish(&self, state: ScrubState, now_ms: u64) -> Result<()> {
        let ScrubProgress { shards_checked, shards_damaged, shards_unreadable, .. } = state.progress;
        tracing::info!(shards_checked, shards_damaged, shards_unreadable, "the scrub has finished");
        self.index.transact(|index| {
            index.remove_node_state(HOLE);
            Ok(())
        })?;
        self.had_hole.store(false, Ordering::Relaxed);
        let progress = ScrubProgress { running: false, ..state.progress };
        self.save(ScrubState { progress, finished_ms: now_ms, ..ScrubState::default() })
    }

    fn save(&self, state: ScrubState) -> Result<()> {
        let _timed = self.watchdog.time(Access::Write);
        self.index.transact(|index| {
            index.set_node_state(SCRUB, &state);
            let has_begun_or_ended = state.next == Place::default();
            if has_begun_or_ended {
                index.flush_soon();
            }
            Ok(())
        })?;
        *self.state.lock() = state;
        Ok(())
    }
}
