//! When the index's changes go from memory to the disk, and what a failure of its files leads to.

use std::{io, mem, sync::atomic::Ordering, time::Instant};

use regrow_disk::{
    database::Failure,
    record::encode,
    tree::{self, Footprint},
};

use super::{Index, rows, transaction::Outcome};
use crate::{
    device,
    error::{Error, Result},
    failure::is_bad_sector,
};

/// A flush is due once a start would have this much to replay, or the changes take this much memory.
const DUE_LOG_BYTES: u64 = 128 << 20;
const DUE_VOLUMES: u64 = 8;
const DUE_MEMORY_BYTES: u64 = 4 << 20;
/// Writers flush by themselves at these limits, if the background has fallen behind. A start looks for as many volumes.
pub(crate) const MAX_UNFLUSHED_VOLUMES: u64 = 16;
const MAX_MEMORY_BYTES: u64 = 16 << 20;
/// What a row takes in memory beside its key and its value.
const ROW_OVERHEAD: usize = 64;
/// For a table's own figures and a new manifest.
const SUNDRY_BYTES: u64 = 128 << 10;

/// The changes since the last flush began.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    /// `None` if there are none.
    due: Option<Instant>,
    memory_bytes: u64,
    log_bytes: u64,
}

impl Backlog {
    pub fn add(&mut self, outcome: &Outcome) {
        let due = Instant::now() + outcome.flush_within;
        self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
        let memory =
            outcome.rows.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len) + ROW_OVERHEAD);
        self.memory_bytes += memory.sum::<usize>() as u64;
        self.log_bytes += outcome.log_bytes;
    }

    pub fn is_over_limit(&self) -> bool {
        self.memory_bytes >= MAX_MEMORY_BYTES
    }
}

impl Index {
    /// The volumes that the index on the disk does not list yet.
    pub fn unflushed_volumes(&self) -> u64 {
        let memory = self.memory.lock();
        memory.state.next_volume.number.saturating_sub(memory.first_unflushed_volume)
    }

    /// This does not touch the disk.
    pub fn is_flush_due(&self) -> bool {
        let Backlog { due, memory_bytes, log_bytes } = self.memory.lock().backlog;
        let is_large = memory_bytes >= DUE_MEMORY_BYTES || log_bytes >= DUE_LOG_BYTES;
        is_large || self.unflushed_volumes() >= DUE_VOLUMES || due.is_some_and(|due| due <= Instant::now())
    }

    pub fn room_to_flush(&self) -> u64 {
        self.memory.lock().backlog.memory_bytes + SUNDRY_BYTES
    }

    /// Makes all changes so far durable.
    pub fn flush(&self) -> Result<()> {
        let _flushing = self.flushing.lock();
        self.check_is_writable()?;
        let writing = self.writing.lock();
        let (state, backlog) = {
            let mut memory = self.memory.lock();
            (memory.state.clone(), mem::take(&mut memory.backlog))
        };
        if backlog.due.is_none() {
            return Ok(());
        }
        self.tree.write([(rows::STATE.to_vec(), Some(encode(&state)))].into());
        self.tree.seal();
        drop(writing);
        self.tree.flush().map_err(|error| self.fail(error))?;
        self.memory.lock().first_unflushed_volume = state.next_volume.number;
        Ok(())
    }

    /// The most that the compaction which is due may write, if one is.
    pub fn room_to_compact(&self) -> Option<u64> {
        self.tree.needs_compaction().then(|| self.footprint().bytes + SUNDRY_BYTES)
    }

    /// For a conversion or a rebuild, which no background job looks after.
    pub fn compact_if_due(&self) -> Result<()> {
        if self.tree.needs_compaction() { self.compact() } else { Ok(()) }
    }

    pub fn compact(&self) -> Result<()> {
        self.check_is_writable()?;
        Ok(self.tree.compact().map_err(|error| self.fail(error))?)
    }

    pub fn footprint(&self) -> Footprint {
        self.tree.footprint()
    }

    /// Why nothing more is flushed until the index is opened again, if that is so.
    pub fn failure(&self) -> Option<Failure> {
        self.failure.get().cloned()
    }

    /// Has no further flush or compaction begin, as the files are about to be another's.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
    }

    fn check_is_writable(&self) -> Result<()> {
        if self.is_closed.load(Ordering::Relaxed) {
            return Err(Error::Closed);
        }
        self.failure.get().map_or(Ok(()), |failure| Err(failure.to_error().into()))
    }

    /// Notes an error of the tree.
    pub(super) fn fail(&self, error: io::Error) -> io::Error {
        if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof) {
            self.damage.get_or_init(|| error.to_string());
        }
        self.failure.get_or_init(|| Failure::from(&error));
        error
    }

    /// Has the next opening rebuild the index, if it has given wrong bytes or lies on a bad sector. A disk that has
    /// failed only for a while must not cost that. Nothing may be using the index. Returns whether it was damaged.
    pub fn discard_if_damaged(&self) -> Result<bool> {
        let bad_sector = || {
            self.tree
                .read_tables()
                .err()
                .filter(|error| is_bad_sector(error) && device::works(&self.dir))
                .map(|error| error.to_string())
        };
        let may_be_damaged = self.failure.get().is_some_and(|failure| !failure.is_full());
        if may_be_damaged && let Some(cause) = self.damage.get().cloned().or_else(bad_sector) {
            tracing::error!(cause, "the index of shards is damaged");
            tree::discard(&self.dir)?;
            return Ok(true);
        }
        Ok(false)
    }
}
