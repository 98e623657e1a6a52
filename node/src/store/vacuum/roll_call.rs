//! Noticing volumes that are missing or cut short, before anyone asks for their shards.

use std::collections::BTreeMap;

use super::Report;
use crate::store::{Access, Key, Result, Store, failure::is_the_files_fault};

impl Store {
    /// Notes the length of each volume's file. Returns those that are too short, by volume, if they have sound entries.
    pub(in crate::store) fn measure_volumes(&self) -> Result<BTreeMap<u64, u64>> {
        let ledger = &self.index.ledger;
        let mut too_short = BTreeMap::new();
        for account in ledger.accounts() {
            let _timed = self.watch.time(Access::Read);
            let file_len = match self.volumes.file_len(account.name) {
                Ok(_) if account.is_old_layout() && self.old_layout().is_none() => None,
                Err(error) if is_the_files_fault(&error) => None,
                other => other?,
            };
            ledger.note_file_len(account.name.number, file_len.unwrap_or(0));
            if file_len.is_some_and(|len| len >= account.end) {
                continue;
            }
            if ledger.note_damage(account.name.number) {
                let folder = self.volumes.folder(account.name);
                tracing::error!(volume = %folder.display(), entries = account.live_entries, "a volume is missing or cut short");
            }
            if account.has_sound_entries() {
                too_short.insert(account.name.number, file_len.unwrap_or(0));
            }
        }
        Ok(too_short)
    }

    /// Checks every shard and label that lies beyond the end of its volume's file, so that it stops counting.
    pub fn call_the_roll(&self, report: Report) -> Result<()> {
        let too_short = self.measure_volumes()?;
        if too_short.is_empty() {
            return Ok(());
        }
        for entry in self.index.records_after(None) {
            let (key, record) = entry?;
            let is_lost = too_short.get(&record.place.volume).is_some_and(|&len| len == 0 || len < record.end());
            if is_lost
                && record.is_sound()
                && let (Err(error), Key::Shard(shard)) = (self.read_whole(key, record), key)
            {
                report(shard, &error);
            }
        }
        Ok(())
    }
}
