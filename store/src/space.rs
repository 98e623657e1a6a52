//! How much more the store can hold, and what it keeps free so that it can always delete.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use regrow_proto::v1;

use crate::{
    config::{Config, MIN_VOLUME_SIZE},
    device::{self, Amount},
    error::{Error, Result},
    index::{Index, Usage},
    watchdog::{Access, IoWatchdog},
};

/// A volume takes at most this part of its file system, so that the room to vacuum one is small beside it.
const VOLUMES_A_DISK: u64 = 64;
/// A cautious figure for what deleting or moving a shard or a label adds to the log and the index.
pub(crate) const CHANGE_BYTES: u64 = 256;
/// For folders, lists and manifests.
pub(crate) const SUNDRY_BYTES: u64 = 1 << 20;
/// Its two folders, sled's three files, and its list of ended entries.
pub(crate) const INODES_A_VOLUME: u64 = 6;
/// For the volumes that deleting and vacuuming begin, and the index's new tables.
const SUNDRY_INODES: u64 = 48;
/// With fewer, not even one volume and one flush are sure to succeed.
pub(crate) const LEAST_INODES: u64 = 12;
/// Inodes for less than this count as none, as a stripe is placed only where a shard of any size would fit.
const LEAST_ROOM_BY_INODES: u64 = 8 << 20;
/// What a spill file is taken to hold when the free space is reported, unless all are larger.
const SPILL_FILE_BYTES: u64 = 1 << 20;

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
    /// The bytes of shards that one more inode makes room for.
    bytes_an_inode: u64,
    /// To shards that are being written.
    promised: Mutex<Amount>,
    /// As last measured, for heartbeats, which do not touch the disk.
    room: Mutex<Room>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Room {
    /// What can still be written, the reserve included.
    pub available: u64,
    /// Of that, what is not set aside.
    pub unreserved: u64,
    /// Of that, what new shards may take, given the node's capacity.
    pub for_shards: u64,
    pub unreserved_inodes: u64,
    /// There are bytes to spare, and no inodes.
    pub lacks_inodes: bool,
}

/// Room that no other shard gets until this is dropped.
pub(crate) struct Promise<'a> {
    space: &'a Space,
    amount: Amount,
}

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        let mut promised = self.space.promised.lock();
        promised.bytes -= self.amount.bytes;
        promised.inodes -= self.amount.inodes;
    }
}

/// The size at which a store's volumes are sealed.
pub(crate) fn volume_size(config: &Config) -> io::Result<u64> {
    Ok(config.volume_size.min((device::total_bytes(&config.dir)? / VOLUMES_A_DISK).max(MIN_VOLUME_SIZE)))
}

impl Space {
    pub(crate) fn new(config: &Config, index: Arc<Index>, watchdog: Arc<IoWatchdog>) -> io::Result<Self> {
        let device = rustix::fs::stat(&config.dir)?.st_dev;
        let volume_size = volume_size(config)?;
        let in_a_spill_file = config.spill_above.map_or(u64::MAX, |limit| limit.max(SPILL_FILE_BYTES));
        Ok(Self {
            index,
            watchdog,
            dir: config.dir.clone(),
            file_system_id: (!config.boot_id.is_empty()).then(|| format!("{}/{device}", config.boot_id)),
            reserve: config.reserve,
            capacity: config.capacity,
            volume_size,
            bytes_an_inode: in_a_spill_file.min(volume_size / INODES_A_VOLUME),
            promised: Mutex::default(),
            room: Mutex::default(),
        })
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(crate) fn volume_size(&self) -> u64 {
        self.volume_size
    }

    /// The shards that the store holds.
    pub fn usage(&self) -> Usage {
        self.index.totals().usage
    }

    pub(crate) fn measure_room(&self) -> Result<Room> {
        let _timed = self.watchdog.time(Access::Read);
        let totals = self.index.totals();
        let index = self.index.footprint();
        let largest_volume = totals.largest_volume_len.max(self.volume_size);
        // For deleting everything, vacuuming and compacting. It is part of the reserve, and kept even if that is less.
        let upkeep = 2 * largest_volume + index.bytes + totals.live_entries * CHANGE_BYTES + SUNDRY_BYTES;
        let limits = Limits {
            set_aside: Amount { bytes: self.reserve.max(upkeep), inodes: totals.volumes + index.files + SUNDRY_INODES },
            bytes_an_inode: self.bytes_an_inode,
            within_capacity: self.capacity.unwrap_or(u64::MAX).saturating_sub(totals.usage.bytes),
        };
        let room = limits.room(device::available(&self.dir)?);
        *self.room.lock() = room;
        Ok(room)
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

    pub(crate) fn promise_room(&self, amount: Amount) -> Result<Promise<'_>> {
        let to_others = {
            let mut promised = self.promised.lock();
            let with_this = Amount { bytes: promised.bytes + amount.bytes, inodes: promised.inodes + amount.inodes };
            std::mem::replace(&mut *promised, with_this)
        };
        let promise = Promise { space: self, amount };
        let room = self.measure_room()?;
        let has_inodes = room.unreserved_inodes >= to_others.inodes + amount.inodes;
        let free = if has_inodes { room.for_shards.min(room.unreserved.saturating_sub(to_others.bytes)) } else { 0 };
        if free <= amount.bytes { Err(Error::Full(free)) } else { Ok(promise) }
    }

    /// What the vacuum has yet to do, but for strays. This does not touch the disk.
    pub fn upkeep(&self) -> v1::Upkeep {
        let totals = self.index.totals();
        v1::Upkeep {
            reclaimable_bytes: totals.reclaimable_bytes,
            volumes: totals.volumes,
            damaged_volumes: totals.damaged_volumes,
            stubs: totals.usage.stubs,
            lacks_inodes: self.room.lock().lacks_inodes,
            ..v1::Upkeep::default()
        }
    }
}

/// What stands between a disk's free space and new shards.
#[derive(Clone, Copy)]
struct Limits {
    set_aside: Amount,
    bytes_an_inode: u64,
    within_capacity: u64,
}

impl Limits {
    fn room(self, free: Amount) -> Room {
        let unreserved_inodes = free.inodes.saturating_sub(self.set_aside.inodes);
        let by_bytes = free.bytes.saturating_sub(self.set_aside.bytes);
        let by_inodes = unreserved_inodes.saturating_mul(self.bytes_an_inode);
        let lacks_inodes = by_inodes < by_bytes.min(LEAST_ROOM_BY_INODES);
        let unreserved = if lacks_inodes { 0 } else { by_bytes.min(by_inodes) };
        Room {
            available: if free.inodes < LEAST_INODES { 0 } else { free.bytes },
            unreserved,
            for_shards: unreserved.min(self.within_capacity),
            unreserved_inodes,
            lacks_inodes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_full_when_either_its_bytes_or_its_inodes_are_down_to_what_is_set_aside() {
        const MIB: u64 = 1 << 20;
        let set_aside = Amount { bytes: 100 * MIB, inodes: 50 };
        let limits = Limits { set_aside, bytes_an_inode: MIB, within_capacity: 900 * MIB };
        let room = |mib, inodes| {
            let room = limits.room(Amount { bytes: mib * MIB, inodes });
            (room.available / MIB, room.for_shards / MIB, room.lacks_inodes)
        };
        assert_eq!(room(1500, u64::MAX), (1500, 900, false));
        assert_eq!(room(600, 1000), (600, 500, false));
        assert_eq!(room(600, 60), (600, 10, false));
        assert_eq!(room(600, 55), (600, 0, true));
        assert_eq!(room(600, 3), (0, 0, true));
        assert_eq!(room(90, 50), (90, 0, false));
    }
}
