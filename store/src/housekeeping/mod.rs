//! Keeping the files on the disk in step with the index: noticing volumes that are missing or cut short before anyone
//! asks for their shards, and removing what is no longer needed.

mod strays;

use std::{collections::BTreeMap, sync::Arc};

pub use self::strays::Strays;
use crate::{
    error::{Error, Result},
    failure::is_the_files_fault,
    index::{Account, Index},
    key::{Key, ShardKey},
    log::Log,
    reads::Reads,
    spill::Spill,
    volume::{Name, OLD_LAYOUT, Volumes},
    watchdog::{Access, IoWatchdog},
};

/// Is told of each shard that is found damaged or unreadable.
pub type Report<'a> = &'a dyn Fn(ShardKey, &Error);

/// Compares the files on the disk with the index.
pub struct Housekeeping {
    pub(crate) reads: Arc<Reads>,
    pub(crate) log: Arc<Log>,
    pub(crate) index: Arc<Index>,
    pub(crate) volumes: Arc<Volumes>,
    pub(crate) spill: Arc<Spill>,
    pub(crate) watchdog: Arc<IoWatchdog>,
}

impl Housekeeping {
    /// Notes the length of each volume's file. Returns those that are too short, by volume, if they have sound entries.
    pub(crate) fn measure_volumes(&self) -> Result<BTreeMap<u64, u64>> {
        let ledger = &self.index.ledger;
        let mut too_short = BTreeMap::new();
        for account in ledger.accounts() {
            let _timed = self.watchdog.time(Access::Read);
            let file_len = match self.volumes.file_len(account.name) {
                Ok(_) if account.is_old_layout() && self.reads.old_layout().is_none() => None,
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
    pub fn check_volume_files(&self, report: Report) -> Result<()> {
        let too_short = self.measure_volumes()?;
        if too_short.is_empty() {
            return Ok(());
        }
        for entry in self.index.records_after(None) {
            let (key, record) = entry?;
            let is_lost = too_short.get(&record.place.volume).is_some_and(|&len| len == 0 || len < record.end());
            if is_lost
                && record.is_sound()
                && let (Err(error), Key::Shard(shard)) = (self.reads.read_whole(key, record), key)
            {
                report(shard, &error);
            }
        }
        Ok(())
    }

    /// Removes the volumes that the vacuum was about to remove when the node last stopped.
    pub(crate) fn remove_obsolete_volumes(&self) -> Result<()> {
        for Account { name, .. } in self.index.ledger.accounts() {
            let is_obsolete = self.index.listing(name.number)?.is_some_and(|listing| listing.is_obsolete);
            if is_obsolete && let Err(error) = self.remove_volume(name) {
                tracing::warn!(volume = %name, %error, "an empty volume cannot be removed for now");
            }
        }
        Ok(())
    }

    pub(crate) fn remove_volume(&self, name: Name) -> Result<()> {
        let is_old_layout = name.number == OLD_LAYOUT;
        if is_old_layout {
            self.reads.close_old_layout();
        }
        self.volumes.remove(name)?;
        self.index.unlist(name.number)?;
        if is_old_layout {
            tracing::info!("all shards have moved to volumes, and the database of the old layout is removed");
        }
        Ok(())
    }
}
