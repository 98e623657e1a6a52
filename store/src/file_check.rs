//! Noticing volumes that are missing or cut short before anyone asks for their shards.

use std::sync::Arc;

use crate::{
    error::Result,
    failure::is_the_files_fault,
    index::{Account, Index, Status},
    key::Key,
    reads::{Reads, Report},
    record::Place,
    volume::Volumes,
    watchdog::{Access, IoWatchdog},
};

/// A start takes one step, and on a cold disk each volume costs a few reads.
const VOLUMES_A_STEP: usize = 64;

/// Compares the length of each volume's file with what the index expects, round after round.
pub struct FileCheck {
    pub(crate) reads: Arc<Reads>,
    pub(crate) index: Arc<Index>,
    pub(crate) volumes: Arc<Volumes>,
    pub(crate) watchdog: Arc<IoWatchdog>,
    pub(crate) next_volume: u64,
}

impl FileCheck {
    /// Checks some volumes. Returns whether the round has ended with them.
    pub fn step(&mut self, report: Report) -> Result<bool> {
        let accounts = self.index.accounts_from(self.next_volume).take(VOLUMES_A_STEP).collect::<Result<Vec<_>>>()?;
        for account in &accounts {
            self.next_volume = account.name.number + 1;
            if account.status() == Status::InUse {
                self.check(account, report)?;
            }
        }
        let has_ended = accounts.len() < VOLUMES_A_STEP;
        if has_ended {
            self.next_volume = 0;
        }
        Ok(has_ended)
    }

    fn check(&self, account: &Account, report: Report) -> Result<()> {
        let timed = self.watchdog.time(Access::Read);
        let file_len = match self.volumes.file_len(account.name) {
            Err(error) if is_the_files_fault(&error) => None,
            other => other?,
        };
        drop(timed);
        let is_incomplete = file_len.is_none_or(|len| len < account.end);
        let file_len = file_len.unwrap_or(0);
        if (file_len, is_incomplete) != (account.file_len, account.is_incomplete) {
            self.note(account, file_len, is_incomplete)?;
        }
        if is_incomplete && account.has_sound_entries() {
            self.check_entries_beyond(account.name.number, file_len, report)?;
        }
        Ok(())
    }

    fn note(&self, before: &Account, file_len: u64, is_incomplete: bool) -> Result<()> {
        self.index.transact(|index| {
            index.change_account(before.name.number, |account| {
                // The log may have written to it meanwhile, or the vacuum removed it.
                if account.status() != Status::InUse || account.file_len != before.file_len {
                    return;
                }
                if is_incomplete && !account.is_incomplete {
                    let folder = self.volumes.folder(account.name);
                    tracing::error!(volume = %folder.display(), entries = account.live_entries, "a volume is missing or cut short");
                }
                account.file_len = file_len;
                account.is_incomplete = is_incomplete;
            })
        })
    }

    /// Reads every shard and label that lies beyond the end of a volume's file, so that it stops counting.
    fn check_entries_beyond(&self, volume: u64, file_len: u64, report: Report) -> Result<()> {
        for entry in self.index.entries_within(Place::all_in(volume)) {
            let (key, record) = entry?;
            if record.end() > file_len
                && record.is_sound()
                && let (Err(error), Key::Shard(shard)) = (self.reads.read_whole(key, record), key)
            {
                report(shard, &error);
            }
        }
        Ok(())
    }
}
