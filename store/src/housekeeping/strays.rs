//! Strays: spill files and volumes that no record points to.
//!
//! A crash may have left them, but so may the loss of their records. They are therefore freed
//! only when the coordinator says that every object is whole without them.

use std::fs;

use regrow_disk::directory::if_present;

use super::Housekeeping;
use crate::{
    error::Result,
    volume::{self, Name},
    watchdog::Access,
};

/// The strays that one search has found.
#[derive(Default)]
pub struct Strays {
    files: Vec<u64>,
    volumes: Vec<Name>,
    /// The disk that they take.
    pub bytes: u64,
}

impl Strays {
    /// Files and volumes together.
    pub fn count(&self) -> u64 {
        (self.files.len() + self.volumes.len()) as u64
    }
}

impl Housekeeping {
    /// Nothing that this finds can come to have a record while the store stays open.
    pub fn find_strays(&self) -> Result<Strays> {
        let mut strays = Strays::default();
        // Before the index is read: a file whose write has ended by now has its record by then.
        let mut files = self.spill.settled_files()?;
        if !files.is_empty() {
            for shard in self.index.shards_within(&[]) {
                if let Some(file) = shard?.1.summary.file {
                    files.remove(&file);
                }
            }
        }
        for file in files {
            // One that has gone was being deleted in the ordinary way.
            if let Some(metadata) = if_present(fs::metadata(self.spill.path(file)))? {
                strays.files.push(file);
                strays.bytes += metadata.len();
            }
        }

        let is_listed =
            |name: &Name| self.index.ledger.account(name.number).is_some_and(|account| account.name == *name);
        strays.volumes = self.log.while_still(|| self.volumes.on_disk())?;
        strays.volumes.retain(|name| !is_listed(name));
        for &name in &strays.volumes {
            strays.bytes += volume::disk_bytes(self.volumes.file_len(name).ok().flatten().unwrap_or(0));
        }
        Ok(strays)
    }

    /// Deletes them.
    pub fn free_strays(&self, strays: &Strays) -> Result<()> {
        for &file in &strays.files {
            let _timed = self.watchdog.time(Access::Write);
            self.spill.remove(file)?;
        }
        for &name in &strays.volumes {
            let _timed = self.watchdog.time(Access::Write);
            self.volumes.remove(name)?;
        }
        Ok(())
    }
}
