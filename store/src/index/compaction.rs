//! Giving the index's own space back, which sled never does, by copying it while it is in use.

use std::{io, mem, ops::Bound, sync::Arc};

use regrow_disk::directory;

use super::{
    Index, Writing,
    generation::{self, Generation},
};
use crate::error::Result;

/// Changes wait while this many records are copied.
const RECORDS_A_STEP: usize = 512;
/// A new generation takes less than this many bytes for each live one, and this many besides.
const FILE_BYTES_A_LIVE_BYTE: u64 = 4;
const FILE_BYTES_WHEN_EMPTY: u64 = 768 << 10;
const LIVE_BYTES_A_CHANGE: u64 = 512;

#[derive(Clone, Copy)]
pub(crate) struct Due {
    /// The most that it has yet to write.
    pub needed_bytes: u64,
    pub reclaimable_bytes: u64,
}

/// The next generation, which has the records up to a key.
pub(super) struct Successor {
    generation: Generation,
    copied_up_to: Vec<u8>,
}

impl Writing {
    /// Makes a change in the successor too, if that has its key already.
    pub(super) fn tell_successor(&mut self, key: &[u8], value: Option<&[u8]>) {
        if let Some(successor) = self.successor.as_ref().filter(|successor| key <= &successor.copied_up_to[..]) {
            // A generation that has failed a write cannot be synced, and so never takes over.
            let _noted_by_its_database = successor.generation.set(key, value);
        }
    }

    fn compacted_len(&self) -> u64 {
        FILE_BYTES_WHEN_EMPTY + FILE_BYTES_A_LIVE_BYTE * self.live_bytes
    }
}

impl Index {
    /// The compaction that is under way or would give space back, if there is one.
    pub fn due_compaction(&self) -> io::Result<Option<Due>> {
        let file_len = self.file_len()?;
        let writing = self.writing.lock();
        let compacted_len = writing.compacted_len();
        let needed_bytes = match &writing.successor {
            Some(successor) => compacted_len.saturating_sub(successor.generation.database.file_len()?),
            None if writing.changes_before_compaction == 0 && file_len > compacted_len + compacted_len / 4 => {
                compacted_len
            }
            None => return Ok(None),
        };
        Ok(Some(Due { needed_bytes, reclaimable_bytes: file_len.saturating_sub(compacted_len) }))
    }

    /// Copies some records, and after the last of them puts the copy in the index's place.
    pub fn compact_a_little(&self) -> Result<()> {
        let current = self.generation();
        let outcome = self.try_compacting(&current);
        if outcome.is_err() && Arc::ptr_eq(&current, &self.generation()) {
            self.writing.lock().successor = None;
            let removed = directory::remove_if_present(&generation::folder(&self.dir, current.number + 1));
            // It may have its state already. The next start would then prefer it to later changes.
            removed.and_then(|()| directory::sync(&self.dir)).inspect_err(|error| current.database.fail(error))?;
        }
        outcome
    }

    fn try_compacting(&self, current: &Generation) -> Result<()> {
        if self.writing.lock().successor.is_none() {
            let generation = Generation::create(&self.dir, current.number + 1)?;
            self.writing.lock().successor = Some(Successor { generation, copied_up_to: Vec::new() });
        }
        let mut writing = self.writing.lock();
        let Some(mut successor) = writing.successor.take() else { return Ok(()) };
        let rest = (Bound::Excluded(successor.copied_up_to.clone()), Bound::Unbounded);
        let mut copied = 0;
        for entry in current.records().range(rest).take(RECORDS_A_STEP) {
            let (key, value) = entry.inspect_err(|error| current.fail_if_damaged(error))?;
            successor.generation.set(&key, Some(&value))?;
            successor.copied_up_to = key.to_vec();
            copied += 1;
        }
        if copied == RECORDS_A_STEP {
            writing.successor = Some(successor);
            return Ok(());
        }

        successor.generation.database.sync()?;
        successor.generation.save_state(&writing.state())?;
        successor.generation.database.sync()?;
        let _replaced = mem::replace(&mut *self.current.write(), Arc::new(successor.generation));
        writing.changes_before_compaction = writing.live_bytes / LIVE_BYTES_A_CHANGE;
        drop(writing);
        Ok(directory::remove_if_present(&generation::folder(&self.dir, current.number))?)
    }
}
