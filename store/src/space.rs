//! How much more the store can hold, and what it keeps free so that it can always delete.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use regrow_proto::v1;

use crate::{
    config::{Config, MIN_VOLUME_SIZE},
    error::{Error, Result},
    index::{Account, Index, Usage},
    volume::OLD_LAYOUT,
    watchdog::{Access, IoWatchdog},
};

/// A volume takes at most this part of its file system, so that the room to vacuum one is small beside it.
const VOLUMES_A_DISK: u64 = 64;
/// A cautious figure for what deleting or moving a shard or a label adds to the log and the index.
pub(crate) const CHANGE_BYTES: u64 = 256;
/// The same for converting one, whose head is not yet counted among its bytes.
const CONVERSION_BYTES: u64 = 1024;
/// For folders, lists and the index's snapshot at the next start.
const SUNDRY_BYTES: u64 = 1 << 20;

/// The store's room on its disk.
pub struct Space {
    index: Arc<Index>,
    watchdog: Arc<IoWatchdog>,
    dir: PathBuf,
    /// The same for all nodes on one file system, even in different containers.
    file_system_id: Option<String>,
    reserve: u64,
    capacity: Option<u64>,
    volume_size: u64,
    /// To shards that are being written.
    promised_bytes: AtomicU64,
    /// As last measured, for heartbeats, which do not touch the disk.
    room: Mutex<Room>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Room {
    /// What the file system has left, the reserve included.
    pub available: u64,
    /// Of that, what is not set aside.
    pub unreserved: u64,
    /// Of that, what new shards may take, given the node's capacity.
    pub for_shards: u64,
    /// What must be freed before the old layout can be converted; 0 if it can, or if there is none.
    pub lacking_for_conversion: u64,
    pub reclaimable_in_index: u64,
}

/// Room that no other shard gets until this is dropped.
pub(crate) struct Promise<'a> {
    space: &'a Space,
    bytes: u64,
}

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        self.space.promised_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl Space {
    pub(crate) fn new(config: &Config, index: Arc<Index>, watchdog: Arc<IoWatchdog>) -> io::Result<Self> {
        let disk = rustix::fs::statvfs(&config.dir)?;
        let fits_the_disk = (disk.f_blocks * disk.f_frsize / VOLUMES_A_DISK).max(MIN_VOLUME_SIZE);
        let device = rustix::fs::stat(&config.dir)?.st_dev;
        Ok(Self {
            index,
            watchdog,
            dir: config.dir.clone(),
            file_system_id: (!config.boot_id.is_empty()).then(|| format!("{}/{device}", config.boot_id)),
            reserve: config.reserve,
            capacity: config.capacity,
            volume_size: config.volume_size.min(fits_the_disk),
            promised_bytes: AtomicU64::new(0),
            room: Mutex::default(),
        })
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(crate) fn volume_size(&self) -> u64 {
        self.volume_size
    }

    /// What the file system has left, the reserve included.
    pub(crate) fn available_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.dir)?;
        Ok(disk.f_bavail * disk.f_frsize)
    }

    /// The shards that the store holds.
    pub fn usage(&self) -> Usage {
        self.index.ledger.usage()
    }

    pub(crate) fn measure_room(&self) -> Result<Room> {
        let _timed = self.watchdog.time(Access::Read);
        let ledger = &self.index.ledger;
        let largest_volume = ledger.largest_volume_len().max(self.volume_size);
        let claims = Claims {
            reserve: self.reserve,
            upkeep: 2 * largest_volume + self.index.file_len()? + ledger.live_entries() * CHANGE_BYTES + SUNDRY_BYTES,
            conversion: ledger.account(OLD_LAYOUT).map_or(0, |old| old.room_to_copy(CONVERSION_BYTES)),
        };
        let available = self.available_bytes()?;
        let unreserved = claims.unreserved(available);
        let within_capacity = self.capacity.unwrap_or(u64::MAX).saturating_sub(self.usage().bytes);
        let mut room = self.room.lock();
        *room = Room {
            available,
            unreserved,
            for_shards: unreserved.min(within_capacity),
            lacking_for_conversion: claims.lacking_for_conversion(available),
            ..*room
        };
        Ok(*room)
    }

    pub(crate) fn note_reclaimable_in_index(&self, bytes: u64) {
        self.room.lock().reclaimable_in_index = bytes;
    }

    /// Bytes of shards that there is room for.
    pub fn free_bytes(&self) -> Result<u64> {
        Ok(self.measure_room()?.for_shards)
    }

    /// What [`Space::free_bytes`] last returned. This does not touch the disk.
    pub(crate) fn last_free_bytes(&self) -> u64 {
        self.room.lock().for_shards
    }

    /// As last measured. This does not touch the disk.
    pub fn file_system(&self) -> Option<v1::FileSystem> {
        Some(v1::FileSystem { id: self.file_system_id.clone()?, free_bytes: self.room.lock().unreserved })
    }

    pub(crate) fn promise_room(&self, bytes: u64) -> Result<Promise<'_>> {
        let promised_to_others = self.promised_bytes.fetch_add(bytes, Ordering::Relaxed);
        let promise = Promise { space: self, bytes };
        let room = self.measure_room()?;
        let free = room.for_shards.min(room.unreserved.saturating_sub(promised_to_others));
        if free <= bytes { Err(Error::Full(free)) } else { Ok(promise) }
    }

    /// What the vacuum has yet to do, but for strays. This does not touch the disk.
    pub fn upkeep(&self) -> v1::Upkeep {
        let room = *self.room.lock();
        let accounts = self.index.ledger.accounts();
        let old_layout = accounts.iter().find(|account| account.is_old_layout()).map(|old| v1::upkeep::OldLayout {
            live_bytes: old.live_bytes,
            lacking_bytes: room.lacking_for_conversion,
            waits_for_repair: !old.can_be_worked_on(),
        });
        v1::Upkeep {
            reclaimable_bytes: accounts.iter().map(Account::reclaimable_bytes).sum::<u64>() + room.reclaimable_in_index,
            volumes: accounts.iter().filter(|account| !account.is_old_layout()).count() as u64,
            damaged_volumes: accounts.iter().filter(|account| account.is_damaged).count() as u64,
            old_layout,
            stubs: self.usage().stubs,
            ..v1::Upkeep::default()
        }
    }
}

/// What lays claim to a disk's free space.
#[derive(Clone, Copy)]
struct Claims {
    reserve: u64,
    /// For deleting everything, vacuuming and restarting. It is part of the reserve, and kept even if that is less.
    upkeep: u64,
    /// For a copy of what is live in the old layout.
    conversion: u64,
}

impl Claims {
    /// A conversion may use the reserve, as it ends by freeing more than it took.
    fn lacking_for_conversion(self, available: u64) -> u64 {
        if self.conversion == 0 { 0 } else { (self.conversion + self.upkeep).saturating_sub(available) }
    }

    fn unreserved(self, available: u64) -> u64 {
        let conversion = if self.lacking_for_conversion(available) == 0 { self.conversion } else { 0 };
        available.saturating_sub(self.reserve.max(self.upkeep)).saturating_sub(conversion)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_for_upkeep_is_kept_whatever_the_reserve() {
        assert_eq!(Claims { reserve: 1000, upkeep: 100, conversion: 0 }.unreserved(1500), 500);
        assert_eq!(Claims { reserve: 0, upkeep: 100, conversion: 0 }.unreserved(1500), 1400);
        assert_eq!(Claims { reserve: 0, upkeep: 100, conversion: 0 }.lacking_for_conversion(50), 0);
    }

    #[test]
    fn a_conversion_that_fits_keeps_its_room_and_one_that_does_not_keeps_none() {
        let claims = Claims { reserve: 300, upkeep: 100, conversion: 1000 };
        let outcome = |available| (claims.lacking_for_conversion(available), claims.unreserved(available));
        assert_eq!(outcome(1500), (0, 200));
        assert_eq!(outcome(1100), (0, 0));
        assert_eq!(outcome(900), (200, 600));
    }
}
