//! Timing the disk operations that are under way, so that one which hangs is seen from outside.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// Knows which disk operations are under way.
#[derive(Default)]
pub struct IoWatchdog(Mutex<Running>);

#[derive(Default)]
struct Running {
    begun: u64,
    /// By their number, and so the oldest first.
    operations: BTreeMap<u64, Operation>,
}

struct Operation {
    access: Access,
    began: Instant,
}

/// What a disk operation does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It only reads.
    Read,
    /// It changes something.
    Write,
}

/// The operation that has been under way the longest.
pub struct Wait {
    /// What it does.
    pub access: Access,
    /// Since it began.
    pub time: Duration,
}

/// An operation, which is timed until this is dropped.
pub struct Timed<'a> {
    watchdog: &'a IoWatchdog,
    number: u64,
}

impl IoWatchdog {
    /// An operation must be of bounded size, such as one shard, so that a busy disk does not look hung.
    pub fn time(&self, access: Access) -> Timed<'_> {
        let mut running = self.0.lock();
        running.begun += 1;
        let number = running.begun;
        running.operations.insert(number, Operation { access, began: Instant::now() });
        Timed { watchdog: self, number }
    }

    /// The operation that has been under way the longest, if any is.
    pub fn longest_wait(&self) -> Option<Wait> {
        let running = self.0.lock();
        running.operations.values().next().map(|oldest| Wait { access: oldest.access, time: oldest.began.elapsed() })
    }
}

impl Drop for Timed<'_> {
    fn drop(&mut self) {
        self.watchdog.0.lock().operations.remove(&self.number);
    }
}
