//! Sums over the index's records, for the whole store and for each volume.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::Listing;
use crate::{
    key::Key,
    record::{Place, Record},
    volume::{self, Name, OLD_LAYOUT},
};

/// Of a volume's bytes, this part goes to sled's own messages, so that even a new copy would have it.
const UNAVOIDABLE_PART: u64 = 64;

/// The shards that the store holds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    /// Without the stubs.
    pub shards: u64,
    /// Shards that have given up their bytes.
    pub stubs: u64,
    /// Of all shards.
    pub bytes: u64,
    /// Of `bytes`, those in files.
    pub spilled_bytes: u64,
}

/// What is known of one volume. An entry is *live* while a record points to it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Account {
    pub name: Name,
    pub is_partly_read: bool,
    /// The length of its file; 0 if that is missing.
    pub file_len: u64,
    pub live_bytes: u64,
    pub live_entries: u64,
    /// Of the live entries, those that are damaged or unreadable.
    pub unsound_entries: u64,
    /// Of those, the shards. The others are labels.
    pub unsound_shards: u64,
    /// How long its file must be to hold every entry that was live since the start.
    pub end: u64,
    /// Its file is missing, is cut short, or has given wrong bytes.
    pub is_damaged: bool,
}

impl Account {
    pub fn is_old_layout(&self) -> bool {
        self.name.number == OLD_LAYOUT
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

    /// Whether the vacuum can move anything out of the volume, or remove it.
    pub fn can_be_worked_on(&self) -> bool {
        self.has_sound_entries() || !self.awaits_repair()
    }

    /// The most that copies of its live entries take, if each adds `overhead` bytes to the index and the log.
    pub fn room_to_copy(&self, overhead: u64) -> u64 {
        self.live_bytes + 2 * (self.live_bytes / UNAVOIDABLE_PART) + self.live_entries * overhead
    }
}

/// Never locked across disk work, as heartbeats read it.
#[derive(Default)]
pub(crate) struct Ledger(Mutex<Sums>);

#[derive(Default)]
struct Sums {
    usage: Usage,
    live_entries: u64,
    highest_spill_file: u64,
    largest_volume_len: u64,
    log_end: Place,
    accounts: BTreeMap<u64, Account>,
}

impl Sums {
    fn count(&mut self, key: Key, record: &Record, change: fn(u64, u64) -> u64) {
        self.live_entries = change(self.live_entries, 1);
        if let Key::Shard(_) = key {
            let len = record.summary.len.into();
            let count = if record.summary.is_stub { &mut self.usage.stubs } else { &mut self.usage.shards };
            *count = change(*count, 1);
            self.usage.bytes = change(self.usage.bytes, len);
            if let Some(file) = record.summary.file {
                self.usage.spilled_bytes = change(self.usage.spilled_bytes, len);
                self.highest_spill_file = self.highest_spill_file.max(file);
            }
        }
        let account = self.accounts.entry(record.place.volume).or_default();
        account.live_bytes = change(account.live_bytes, record.span());
        account.live_entries = change(account.live_entries, 1);
        account.unsound_entries = change(account.unsound_entries, (!record.is_sound()).into());
        let is_an_unsound_shard = matches!(key, Key::Shard(_)) && !record.is_sound();
        account.unsound_shards = change(account.unsound_shards, is_an_unsound_shard.into());
        account.end = account.end.max(record.end());
    }
}

impl Ledger {
    pub(super) fn replace(&self, key: Key, old: Option<&Record>, new: Option<&Record>) {
        let mut sums = self.0.lock();
        if let Some(old) = old {
            sums.count(key, old, u64::saturating_sub);
        }
        if let Some(new) = new {
            sums.count(key, new, u64::saturating_add);
        }
    }

    pub(super) fn note_applied(&self, place: Place) {
        self.0.lock().log_end = place;
    }

    /// The last entry that has changed the index.
    pub fn log_end(&self) -> Place {
        self.0.lock().log_end
    }

    pub(super) fn open_account(&self, listing: Listing) {
        let mut sums = self.0.lock();
        let account = sums.accounts.entry(listing.name.number).or_default();
        account.name = listing.name;
        account.is_partly_read = listing.is_partly_read;
    }

    pub(super) fn close_account(&self, volume: u64) {
        self.0.lock().accounts.remove(&volume);
    }

    pub fn note_file_len(&self, volume: u64, file_len: u64) {
        let mut sums = self.0.lock();
        if let Some(account) = sums.accounts.get_mut(&volume) {
            account.file_len = file_len;
        }
        if volume != OLD_LAYOUT {
            sums.largest_volume_len = sums.largest_volume_len.max(file_len);
        }
    }

    /// Returns whether that is news.
    pub fn note_damage(&self, volume: u64) -> bool {
        let mut sums = self.0.lock();
        sums.accounts.get_mut(&volume).is_some_and(|account| !std::mem::replace(&mut account.is_damaged, true))
    }

    pub fn usage(&self) -> Usage {
        self.0.lock().usage
    }

    /// Shards and labels.
    pub fn live_entries(&self) -> u64 {
        self.0.lock().live_entries
    }

    pub fn highest_spill_file(&self) -> u64 {
        self.0.lock().highest_spill_file
    }

    pub fn largest_volume_len(&self) -> u64 {
        self.0.lock().largest_volume_len
    }

    pub fn account(&self, volume: u64) -> Option<Account> {
        self.0.lock().accounts.get(&volume).copied()
    }

    /// The oldest first.
    pub fn accounts(&self) -> Vec<Account> {
        self.0.lock().accounts.values().copied().collect()
    }
}
