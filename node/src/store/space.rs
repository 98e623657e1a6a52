//! How much the store holds, and how much more it can.

use std::{
    io,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;

use super::record::{Place, ShardRecord};
use crate::Config;

/// A cautious figure for the bytes of disk that sled takes for each byte that it holds.
const SLED_COST: u64 = 3;
/// A cautious figure for a shard's record and its share of a label.
const RECORD_LEN: u64 = 1024;

/// Counters, as sled can count only by scanning.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Usage {
    pub shards: u64,
    pub bytes: u64,
    /// Of `bytes`, those in files.
    pub spilled_bytes: u64,
}

impl Usage {
    pub(super) fn add(&mut self, record: &ShardRecord) {
        self.apply(record, u64::saturating_add);
    }

    fn apply(&mut self, record: &ShardRecord, change: fn(u64, u64) -> u64) {
        self.shards = change(self.shards, 1);
        self.bytes = change(self.bytes, record.len.into());
        if record.place() == Place::File {
            self.spilled_bytes = change(self.spilled_bytes, record.len.into());
        }
    }
}

pub(super) struct Space {
    usage: Mutex<Usage>,
    dir: PathBuf,
    reserve: u64,
    capacity: Option<u64>,
    last_free_bytes: AtomicU64,
}

impl Space {
    pub fn new(config: &Config, usage: Usage) -> Self {
        Self {
            usage: Mutex::new(usage),
            dir: config.dir.clone(),
            reserve: config.reserve,
            capacity: config.capacity,
            last_free_bytes: AtomicU64::new(0),
        }
    }

    pub fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn replace(&self, old: Option<&ShardRecord>, new: Option<&ShardRecord>) {
        let mut usage = self.usage.lock();
        old.inspect(|record| usage.apply(record, u64::saturating_sub));
        new.inspect(|record| usage.add(record));
    }

    /// What the file system has left, the reserve included.
    pub fn available_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.dir)?;
        Ok(disk.f_bavail * disk.f_frsize)
    }

    pub fn measure_free_bytes(&self, sled_file_len: u64) -> io::Result<u64> {
        let usage = self.usage();
        let on_disk = room(self.available_bytes()?, self.reserve, sled_file_len, &usage);
        let free_bytes = self.capacity.map_or(on_disk, |capacity| on_disk.min(capacity.saturating_sub(usage.bytes)));
        self.last_free_bytes.store(free_bytes, Ordering::Relaxed);
        Ok(free_bytes)
    }

    pub fn last_free_bytes(&self) -> u64 {
        self.last_free_bytes.load(Ordering::Relaxed)
    }
}

/// Deleting leaves holes in sled's file that the file system cannot see. They count as room while
/// half the reserve is left, so that a full node takes shards again once objects are deleted.
fn room(available: u64, reserve: u64, sled_file_len: u64, usage: &Usage) -> u64 {
    let in_sled = usage.bytes.saturating_sub(usage.spilled_bytes) + usage.shards * RECORD_LEN;
    let holes = if available > reserve / 2 { sled_file_len.saturating_sub(SLED_COST * in_sled) } else { 0 };
    available.saturating_sub(reserve) + holes / SLED_COST
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_in_sled_count_as_room_only_while_half_the_reserve_is_left() {
        let full = Usage { shards: 0, bytes: 450, spilled_bytes: 0 };
        assert_eq!(room(1500, 1000, 900, &full), 500);
        assert_eq!(room(990, 1000, 900, &full), 0);
        assert_eq!(room(990, 1000, 900, &Usage::default()), 300);
        assert_eq!(room(500, 1000, 900, &Usage::default()), 0);
    }
}
