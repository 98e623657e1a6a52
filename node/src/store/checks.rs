//! Trying the disk, to learn whether the store could serve shards if it were asked to.

use std::{
    io::{self, Write},
    os::unix::fs::FileExt,
    path::Path,
};

use regrow_daemon::database::{Failure, drop_cached_pages, is_full};

use super::{Access, Error, Result, ShardKey, Store, body::ReadFailure};

const TRIAL_LEN: usize = 4 << 10;
/// One shard that cannot be read is that shard's fault. This many in a row are the disk's.
const TRIED_SHARDS: usize = 3;
/// When sled opens, it begins a segment, and writes a snapshot of up to this part of its file.
const ROOM_TO_OPEN: u64 = 16 << 20;
const FILE_BYTES_A_SNAPSHOT_BYTE: u64 = 64;
const TRIAL_NOTE: &str = "trial";
const READ_THROUGH_LEN: usize = 1 << 20;

/// How a trial write went that did not fail.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trial {
    Written,
    NoRoom,
}

impl Store {
    /// Writes, syncs and reads back a nameless file wherever shards are kept.
    pub fn try_writing(&self) -> io::Result<Trial> {
        let _timed = self.watch.time(Access::Write);
        let spill_dir = Some(self.bodies.spill_dir()).filter(|dir| dir.is_dir());
        match [self.space.dir()].into_iter().chain(spill_dir).try_for_each(write_and_read_back) {
            Ok(()) => Ok(Trial::Written),
            Err(error) if is_full(&error) => Ok(Trial::NoRoom),
            Err(error) => Err(error),
        }
    }

    /// Writes through sled. If that fails, [`Store::write_failure`] says so from then on.
    pub fn try_sled(&self) {
        let _timed = self.watch.time(Access::Write);
        if let Err(sled::Error::Io(cause)) = self.database.sled().insert(TRIAL_NOTE, &rand::random::<[u8; 8]>()) {
            self.database.fail(&cause);
        }
        let _noted_by_the_database = self.database.sync();
    }

    /// Reads the start of the shards after `cursor` until one can be read, and moves the cursor on.
    /// Whether the bytes are right is left to the scrub.
    pub fn try_reading(&self, cursor: &mut Option<ShardKey>) -> Result<()> {
        self.retry_failed_listing()?;
        let mut keys = self.keys_after(*cursor, TRIED_SHARDS)?;
        if keys.len() < TRIED_SHARDS {
            let from_the_start = self.keys_after(None, TRIED_SHARDS - keys.len())?;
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
        let Some(record) = self.record(key)? else { return Ok(None) };
        let _timed = self.watch.time(Access::Read);
        let mut reader = self.bodies.reader(key, record);
        let first_byte = 0..reader.len().min(1);
        Ok(match reader.read(first_byte, &mut Vec::new()) {
            Err(ReadFailure::Failed(error)) if error.kind() != io::ErrorKind::NotFound => Some(error),
            _ => None,
        })
    }

    /// Whether sled could be opened afresh without harm.
    ///
    /// While it opens, sled takes a read that fails for the end of its log, and erases all that
    /// follows. So after the disk has failed, the whole file is read first.
    pub fn is_safe_to_reopen(&self, after: &Failure) -> io::Result<bool> {
        let needed = ROOM_TO_OPEN + self.database.file_len()? / FILE_BYTES_A_SNAPSHOT_BYTE;
        if self.space.available_bytes()? < needed {
            return Ok(false);
        }
        if !after.is_full {
            self.read_through()?;
        }
        Ok(true)
    }

    fn read_through(&self) -> io::Result<()> {
        let mut buffer = vec![0; READ_THROUGH_LEN];
        let mut offset = 0;
        loop {
            let _timed = self.watch.time(Access::Read);
            match self.database.read_raw(&mut buffer, offset)? {
                0 => return Ok(()),
                len => offset += len as u64,
            }
        }
    }
}

fn write_and_read_back(dir: &Path) -> io::Result<()> {
    let written = [rand::random::<u8>(); TRIAL_LEN];
    let mut file = tempfile::tempfile_in(dir)?;
    file.write_all(&written)?;
    file.sync_data()?;
    drop_cached_pages(&file);
    let mut read = [0; TRIAL_LEN];
    file.read_exact_at(&mut read, 0)?;
    if read == written { Ok(()) } else { Err(io::Error::other("it gives back other bytes than it was given")) }
}
