//! Sums over the whole index. They are stored with it, so that no start has to add them up.

use super::account::{Account, Status, rank};
use crate::{key::Key, record::Record};

/// The shards that the store holds.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Usage {
    /// Without the stubs.
    #[prost(uint64, tag = 1)]
    pub shards: u64,
    /// Shards that have given up their bytes.
    #[prost(uint64, tag = 2)]
    pub stubs: u64,
    /// Of all shards.
    #[prost(uint64, tag = 3)]
    pub bytes: u64,
    /// Of `bytes`, those in files.
    #[prost(uint64, tag = 4)]
    pub spilled_bytes: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Totals {
    #[prost(message, required, tag = 1)]
    pub usage: Usage,
    /// Shards and labels.
    #[prost(uint64, tag = 2)]
    pub live_entries: u64,
    /// What those take in their volumes.
    #[prost(uint64, tag = 3)]
    pub live_bytes: u64,
    #[prost(uint64, tag = 4)]
    pub reclaimable_bytes: u64,
    /// Of those, the ones in volumes that are yet to be evacuated, and await no repair.
    #[prost(uint64, tag = 5)]
    pub removable_bytes: u64,
    #[prost(uint64, tag = 6)]
    pub volumes: u64,
    #[prost(uint64, tag = 7)]
    pub damaged_volumes: u64,
    #[prost(uint64, tag = 8)]
    pub volumes_in_doubt: u64,
    /// How many volumes have each rank.
    #[prost(uint64, repeated, tag = 9)]
    ranked: Vec<u64>,
    #[prost(uint64, tag = 10)]
    pub highest_spill_file: u64,
    #[prost(uint64, tag = 11)]
    pub largest_volume_len: u64,
}

impl Totals {
    pub fn volumes_of_rank(&self, rank: u8) -> u64 {
        self.ranked.get(usize::from(rank)).copied().unwrap_or(0)
    }

    pub(super) fn count_record(&mut self, key: Key, record: &Record, change: fn(u64, u64) -> u64) {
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
    }

    pub(super) fn count_account(&mut self, account: &Account, change: fn(u64, u64) -> u64) {
        if matches!(account.status(), Status::Stray | Status::Reconciling) {
            return;
        }
        let is_removable = account.status() == Status::InUse && !account.awaits_repair();
        let removable_bytes = if is_removable { account.reclaimable_bytes() } else { 0 };
        self.live_bytes = change(self.live_bytes, account.live_bytes);
        self.reclaimable_bytes = change(self.reclaimable_bytes, account.reclaimable_bytes());
        self.removable_bytes = change(self.removable_bytes, removable_bytes);
        self.volumes = change(self.volumes, 1);
        self.damaged_volumes = change(self.damaged_volumes, account.is_damaged().into());
        self.volumes_in_doubt = change(self.volumes_in_doubt, account.is_in_doubt().into());
        self.ranked.resize(usize::from(rank::LAST) + 1, 0);
        if let Some(count) = account.rank().map(|rank| &mut self.ranked[usize::from(rank)]) {
            *count = change(*count, 1);
        }
    }
}
