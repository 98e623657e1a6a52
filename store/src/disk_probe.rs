//! Trying the disk, to learn whether the store could serve shards if it were asked to.

use std::{
    io::{self, Write},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use regrow_disk::database::{drop_cached_pages, is_full};

use crate::{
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

const PROBE_LEN: usize = 4 << 10;
/// One shard that cannot be read is that shard's fault. This many in a row are the disk's.
const TRIED_SHARDS: usize = 3;
/// When sled opens the index, it begins a segment, and writes a snapshot of up to this part of its file.
const ROOM_TO_OPEN: u64 = 1 << 20;
const FILE_BYTES_A_SNAPSHOT_BYTE: u64 = 8;
const PROBE_RECORD: &str = "trial";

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
        let _timed = self.watchdog.time(Access::Write);
        let spill_dir = Some(self.spill.dir()).filter(|dir| dir.is_dir());
        match [self.space.dir()].into_iter().chain(spill_dir).try_for_each(write_and_read_back) {
            Ok(()) => Ok(WriteProbe::Written),
            Err(error) if is_full(&error) => Ok(WriteProbe::NoRoom),
            Err(error) => Err(error),
        }
    }

    /// Writes to the index. If that fails, the log's `write_failure` says so from then on.
    pub fn try_index(&self) {
        let _timed = self.watchdog.time(Access::Write);
        let _noted_by_the_index =
            self.index.set_node_state(PROBE_RECORD, &rand::random::<u64>(), None).and_then(|()| self.index.sync());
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

    /// Whether the disk has the room that opening the index takes.
    pub fn has_room_to_reopen(&self) -> io::Result<bool> {
        Ok(self.space.available_bytes()? >= ROOM_TO_OPEN + self.index.file_len()? / FILE_BYTES_A_SNAPSHOT_BYTE)
    }
}

fn write_and_read_back(dir: &Path) -> io::Result<()> {
    let written = [rand::random::<u8>(); PROBE_LEN];
    let mut file = tempfile::tempfile_in(dir)?;
    file.write_all(&written)?;
    file.sync_data()?;
    drop_cached_pages(&file);
    let mut read = [0; PROBE_LEN];
    file.read_exact_at(&mut read, 0)?;
    if read == written { Ok(()) } else { Err(io::Error::other("it gives back other bytes than it was given")) }
}
