//! Trying the disk, to learn whether the store could serve shards if it were asked to.

use std::{io, path::Path, sync::Arc};

use regrow_disk::database::is_full;

use crate::{
    device::write_and_read_back,
    error::{Error, Result},
    failure::ReadFailure,
    index::Index,
    inventory::Inventory,
    key::{Key, ShardKey},
    reads::{Reader, Reads},
    space::Space,
    spill::Spill,
    watchdog::{Access, IoWatchdog},
};

/// One shard that cannot be read is that shard's fault. This many in a row are the disk's.
const TRIED_SHARDS: usize = 3;
/// For a new volume, and a flush of the index.
const ROOM_TO_WRITE: u64 = 1 << 20;

/// Tries the disk.
pub struct DiskProbe {
    pub(crate) inventory: Arc<Inventory>,
    pub(crate) reads: Arc<Reads>,
    pub(crate) space: Arc<Space>,
    pub(crate) index: Arc<Index>,
    pub(crate) spill: Arc<Spill>,
    pub(crate) watchdog: Arc<IoWatchdog>,
}

/// How a probe of writing went that did not fail.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteProbe {
    /// The disk has taken the bytes, and given them back.
    Written,
    /// It is full.
    NoRoom,
}

impl DiskProbe {
    /// Writes, syncs and reads back a nameless file wherever shards are kept.
    pub fn try_writing(&self) -> io::Result<WriteProbe> {
        match try_writing_in(self.space.dir(), &self.watchdog)? {
            WriteProbe::Written if self.spill.dir().is_dir() => try_writing_in(self.spill.dir(), &self.watchdog),
            outcome => Ok(outcome),
        }
    }

    /// Reads the start of the shards after `cursor` until one can be read, and moves the cursor on.
    /// Whether the bytes are right is left to the scrub.
    pub fn try_reading(&self, cursor: &mut Option<ShardKey>) -> Result<()> {
        self.inventory.retry_failed_listing()?;
        let mut keys = self.inventory.keys_after(*cursor, TRIED_SHARDS)?;
        if keys.len() < TRIED_SHARDS {
            let from_the_start = self.inventory.keys_after(None, TRIED_SHARDS - keys.len())?;
            keys.extend(from_the_start.into_iter().filter(|key| cursor.is_some_and(|cursor| *key <= cursor)));
        }
        let mut failures = Vec::new();
        for key in keys {
            *cursor = Some(key);
            match self.read_first_byte(key)? {
                Some(failure) => failures.push(failure),
                None => return Ok(()),
            }
        }
        failures.into_iter().nth(TRIED_SHARDS - 1).map_or(Ok(()), |failure| Err(Error::Io(failure)))
    }

    /// Returns the disk's error, if it gives one. A missing file is an answer, and not a failure of the disk.
    fn read_first_byte(&self, key: ShardKey) -> Result<Option<io::Error>> {
        let key = Key::Shard(key);
        let Some(record) = self.reads.record(key)? else { return Ok(None) };
        let _timed = self.watchdog.time(Access::Read);
        let mut reader = Reader::new(key, record);
        let first_byte = 0..reader.len().min(1);
        Ok(match self.reads.read_in_place(&mut reader, first_byte, &mut Vec::new()) {
            Err(ReadFailure::Failed(error)) if error.kind() != io::ErrorKind::NotFound => Some(error),
            _ => None,
        })
    }

    /// Whether a store that is opened again would have room for its first writes.
    pub fn has_room_to_reopen(&self) -> Result<bool> {
        Ok(self.space.measure_room()?.available >= ROOM_TO_WRITE + self.index.room_to_flush())
    }
}

/// Writes, syncs and reads back a nameless file in a directory, under the eyes of a watchdog.
pub fn try_writing_in(dir: &Path, watchdog: &IoWatchdog) -> io::Result<WriteProbe> {
    let _timed = watchdog.time(Access::Write);
    match write_and_read_back(dir) {
        Ok(()) => Ok(WriteProbe::Written),
        Err(error) if is_full(&error) => Ok(WriteProbe::NoRoom),
        Err(error) => Err(error),
    }
}
