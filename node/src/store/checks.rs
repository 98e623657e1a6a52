//! Trying the disk, to learn whether the store could serve shards if it were asked to.

use std::{
    io::{self, Write},
    os::unix::fs::FileExt,
    path::Path,
};

use regrow_daemon::database::drop_cached_pages;

use super::{Access, Error, Result, ShardKey, Store, body::ReadFailure};

const TRIAL_LEN: usize = 4 << 10;
/// One shard that cannot be read is that shard's fault. This many in a row are the disk's.
const TRIED_SHARDS: usize = 3;
/// Room that sled needs to write a snapshot and begin a segment when it opens.
const ROOM_TO_OPEN: u64 = 16 << 20;
const TRIAL_NOTE: &str = "trial";

impl Store {
    /// Writes, syncs and reads back a nameless file wherever shards are kept. A full disk passes.
    pub fn try_writing(&self) -> io::Result<()> {
        let _timed = self.watch.time(Access::Write);
        let spill_dir = Some(self.bodies.spill_dir()).filter(|dir| dir.is_dir());
        for dir in [self.space.dir()].into_iter().chain(spill_dir) {
            match write_and_read_back(dir) {
                Err(error) if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Writes through sled. If that fails, [`Store::write_failure`] says so from then on.
    pub fn try_sled(&self) {
        let _timed = self.watch.time(Access::Write);
        if let Err(cause @ sled::Error::Io(_)) = self.database.sled().insert(TRIAL_NOTE, &rand::random::<[u8; 8]>()) {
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

    /// Whether sled has failed for good, while the disk would now let it start afresh.
    pub fn is_worth_reopening(&self) -> bool {
        let has_room = || self.space.available_bytes().is_ok_and(|bytes| bytes >= ROOM_TO_OPEN);
        self.write_failure().is_some() && has_room() && self.try_writing().is_ok()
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
