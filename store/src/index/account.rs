//! What the index knows of one volume.
//!
//! The stored totals and the stored queue follow from the methods here, so a change to one is a change of format.

use std::ops::RangeInclusive;

use crate::{
    key::Key,
    record::{Name, Record},
    volume,
};

/// Of a volume's bytes, this part goes to sled's own messages, so that even a new copy would have it.
const UNAVOIDABLE_PART: u64 = 64;
/// Less than this is never worth a copy.
pub(crate) const LEAST_GAIN: u64 = 128 << 10;

/// A volume's *rank* says what the vacuum would gain from it. The lowest is the best.
pub(crate) mod rank {
    pub const OBSOLETE: u8 = 0;
    pub const EMPTY: u8 = 1;
    pub const DAMAGED: u8 = 2;
    /// After those comes one rank for each whole number of these parts of a volume that can be reclaimed.
    pub(super) const PARTS: u8 = 32;
    pub const LAST: u8 = DAMAGED + PARTS;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(crate) enum Status {
    InUse = 0,
    /// The vacuum is done with it, so it is no loss if its folder has gone.
    Obsolete = 1,
    /// It has no live entries, but may hold some that the index never knew.
    Stray = 2,
    /// It has no live entries, and stays until the tombstones that could not be read from it have been made up for.
    Reconciling = 3,
}

/// An entry is *live* while a record points to it.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Account {
    #[prost(message, required, tag = 1)]
    pub name: Name,
    #[prost(enumeration = "Status", tag = 2)]
    pub status: i32,
    /// A later volume has been begun.
    #[prost(bool, tag = 3)]
    pub is_sealed: bool,
    /// The length of its file when it was last written or checked; 0 if that is missing.
    #[prost(uint64, tag = 4)]
    pub file_len: u64,
    /// How long its file must be to hold every entry that was ever live.
    #[prost(uint64, tag = 5)]
    pub end: u64,
    /// The offset of the last entry that the index has taken in.
    #[prost(uint64, tag = 6)]
    pub last_entry: u64,
    #[prost(uint64, tag = 7)]
    pub live_bytes: u64,
    #[prost(uint64, tag = 8)]
    pub live_entries: u64,
    /// Of the live entries, those that are damaged or unreadable.
    #[prost(uint64, tag = 9)]
    pub unsound_entries: u64,
    /// Of those, the shards. The others are labels.
    #[prost(uint64, tag = 10)]
    pub unsound_shards: u64,
    /// A read failed while its entries were taken in, so it may hold some that the index lacks.
    #[prost(bool, tag = 11)]
    pub is_partly_read: bool,
    /// It has given wrong bytes, or the disk's error for a bad sector.
    #[prost(bool, tag = 12)]
    pub has_bad_bytes: bool,
    /// Its file was missing, out of reach or cut short at the last look. Unlike bad bytes, that can pass.
    #[prost(bool, tag = 13)]
    pub is_incomplete: bool,
    /// One of its entries deletes or replaces an entry of another volume.
    #[prost(bool, tag = 14)]
    pub has_tombstones: bool,
    /// The first and the last of the other volumes that have deleted or replaced an entry of this one; 0 for none.
    #[prost(uint64, tag = 15)]
    pub first_ended_by: u64,
    #[prost(uint64, tag = 16)]
    pub last_ended_by: u64,
}

impl Account {
    pub(super) fn count(&mut self, key: Key, record: &Record, change: fn(u64, u64) -> u64) {
        self.live_bytes = change(self.live_bytes, record.span());
        self.live_entries = change(self.live_entries, 1);
        self.unsound_entries = change(self.unsound_entries, (!record.is_sound()).into());
        let is_an_unsound_shard = matches!(key, Key::Shard(_)) && !record.is_sound();
        self.unsound_shards = change(self.unsound_shards, is_an_unsound_shard.into());
        self.end = self.end.max(record.end());
    }

    pub fn note_ended_by(&mut self, volume: u64) {
        if self.first_ended_by == 0 {
            self.first_ended_by = volume;
        }
        self.last_ended_by = volume;
    }

    /// Whether any of these volumes may have deleted or replaced one of its entries.
    pub fn may_be_ended_by(&self, volumes: &RangeInclusive<u64>) -> bool {
        self.first_ended_by <= *volumes.end() && self.last_ended_by >= *volumes.start()
    }

    pub fn is_damaged(&self) -> bool {
        self.has_bad_bytes || self.is_incomplete
    }

    /// Whether the store may lack something of it that the coordinator counts on.
    pub fn is_in_doubt(&self) -> bool {
        self.is_damaged() || self.is_partly_read || self.unsound_entries > 0
    }

    pub fn disk_bytes(&self) -> u64 {
        if self.file_len == 0 { 0 } else { volume::disk_bytes(self.file_len) }
    }

    /// What the vacuum would gain by moving its live entries and removing it.
    pub fn reclaimable_bytes(&self) -> u64 {
        self.disk_bytes().saturating_sub(self.live_bytes + self.live_bytes / UNAVOIDABLE_PART)
    }

    pub fn has_sound_entries(&self) -> bool {
        self.live_entries > self.unsound_entries
    }

    /// Whether the volume has to stay until a shard in it has been rebuilt or deleted.
    pub fn awaits_repair(&self) -> bool {
        self.unsound_shards > 0
    }

    /// The most that copies of its live entries take, if each adds `overhead` bytes to the index and the log.
    pub fn room_to_copy(&self, overhead: u64) -> u64 {
        self.live_bytes + 2 * (self.live_bytes / UNAVOIDABLE_PART) + self.live_entries * overhead
    }

    /// `None` if the vacuum has nothing to gain from it.
    pub fn rank(&self) -> Option<u8> {
        // Removing the newest volume begins another, which has nothing live either.
        let is_removable = !self.awaits_repair() && (self.is_sealed || self.reclaimable_bytes() >= LEAST_GAIN);
        let reclaimable_parts = (self.reclaimable_bytes() * u64::from(rank::PARTS) / self.disk_bytes().max(1)) as u8;
        match self.status() {
            Status::Obsolete => Some(rank::OBSOLETE),
            Status::Stray | Status::Reconciling => None,
            Status::InUse if is_removable && self.live_entries == 0 => Some(rank::EMPTY),
            Status::InUse if self.is_damaged() && (self.has_sound_entries() || !self.awaits_repair()) => {
                Some(rank::DAMAGED)
            }
            Status::InUse => (is_removable && reclaimable_parts > 0).then(|| rank::LAST + 1 - reclaimable_parts),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// A volume of 100 MiB.
    fn with_live_mib(live: u64) -> Account {
        Account {
            is_sealed: true,
            file_len: 100 * MIB,
            live_bytes: live * MIB,
            live_entries: live,
            ..Account::default()
        }
    }

    #[test]
    fn an_emptier_volume_comes_first_and_one_that_is_nearly_full_is_never_copied() {
        let ranks = [0, 1, 70, 85, 94].map(|live| with_live_mib(live).rank().unwrap());
        assert!(ranks.is_sorted_by(|better, worse| better < worse), "{ranks:?}");
        assert!(ranks[0] == rank::EMPTY && ranks[1] > rank::DAMAGED && ranks[4] <= rank::LAST);
        assert_eq!(with_live_mib(98).rank(), None);
    }

    #[test]
    fn an_empty_volume_goes_at_once_unless_it_is_the_newest_and_tiny() {
        let newest = Account { is_sealed: false, ..with_live_mib(0) };
        assert_eq!(newest.rank(), Some(rank::EMPTY));
        assert_eq!(Account { file_len: 100, ..newest }.rank(), None);
    }

    #[test]
    fn a_damaged_volume_is_emptied_of_what_is_sound_and_then_waits_for_repair() {
        let damaged = Account { has_bad_bytes: true, unsound_entries: 1, unsound_shards: 1, ..with_live_mib(99) };
        assert_eq!(damaged.rank(), Some(rank::DAMAGED));
        assert_eq!(Account { live_entries: 1, live_bytes: MIB, ..damaged }.rank(), None);
    }
}
