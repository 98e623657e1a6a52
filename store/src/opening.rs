//! Following an opening of the store from outside, as one that converts or rebuilds can take hours.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;

use crate::{
    error::{Error, Result},
    watchdog::IoWatchdog,
};

/// One attempt to open a store. None of its methods touches the disk.
#[derive(Default)]
pub struct Opening {
    /// Times the disk operations of the opening, and then those of the store.
    pub watchdog: Arc<IoWatchdog>,
    progress: Mutex<Option<Progress>>,
    reports: AtomicU64,
    /// The number of the report at which it ends.
    cancelled_at: OnceLock<u64>,
}

/// How far a long opening has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// A conversion goes through what an earlier release has stored.
    ReadingOldRecords {
        /// So far.
        records: u64,
    },
    /// The index takes in the volumes.
    ReadingVolumes {
        /// Those that it has yet to read; `None` while it lists them.
        left: Option<u64>,
    },
    /// A conversion moves shards from the database of format 1 to volumes.
    MovingShards {
        /// Of those that it has yet to move.
        left_bytes: u64,
    },
}

impl Opening {
    /// `None` unless the opening is a long one.
    pub fn progress(&self) -> Option<Progress> {
        *self.progress.lock()
    }

    /// Has a long opening end soon, with [`Error::Closed`].
    pub fn cancel(&self) {
        self.cancel_at(0);
    }

    pub(crate) fn cancel_at(&self, report: u64) {
        self.cancelled_at.get_or_init(|| report);
    }

    pub(crate) fn report(&self, progress: Progress) -> Result<()> {
        *self.progress.lock() = Some(progress);
        let number = self.reports.fetch_add(1, Ordering::Relaxed);
        if self.cancelled_at.get().is_some_and(|&last| number >= last) { Err(Error::Closed) } else { Ok(()) }
    }
}
