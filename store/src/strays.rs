//! Strays: spill files and volumes that no record points to.
//!
//! A crash may have left them, but so may the loss of their records. They are therefore freed
//! only when the coordinator says that every object is whole without them.

use std::{fs, io, sync::Arc};

use regrow_disk::directory::if_present;

use crate::{
    error::Result,
    index::{Index, Status},
    index_upkeep::IndexUpkeep,
    log::Log,
    record::Name,
    spill::Spill,
    volume::{self, Volumes},
    watchdog::{Access, IoWatchdog},
};

const NAMES_A_STEP: usize = 256;
/// A search ends when it has found this many. The next finds more, once these are freed.
const MAX_STRAYS: u64 = 1 << 16;

/// Looks for strays, and frees them.
pub struct StrayFinder {
    pub(crate) log: Arc<Log>,
    pub(crate) index_upkeep: Arc<IndexUpkeep>,
    pub(crate) index: Arc<Index>,
    pub(crate) volumes: Arc<Volumes>,
    pub(crate) spill: Arc<Spill>,
    pub(crate) watchdog: Arc<IoWatchdog>,
}

/// The strays that one search has found. None of them can come to have a record while the store stays open.
#[derive(Default)]
pub struct Strays {
    items: Vec<Item>,
    /// The disk that they take.
    pub bytes: u64,
}

impl Strays {
    /// Files and volumes together.
    pub fn count(&self) -> u64 {
        self.items.len() as u64
    }
}

#[derive(Clone, Copy)]
enum Item {
    SpillFile(u64),
    Volume(Name),
}

/// A search that is under way.
pub struct Search {
    /// `None` stands for a name that is not the store's.
    unseen: Box<dyn Iterator<Item = io::Result<Option<Item>>> + Send>,
    /// What it has found so far.
    pub found: Strays,
}

impl StrayFinder {
    /// Begins a search.
    pub fn search(&self) -> Result<Search> {
        let volumes = self.volumes.walk()?.map(|name| Ok(name?.map(Item::Volume)));
        let files = self.spill.walk().map(|number| Ok(number?.map(Item::SpillFile)));
        Ok(Search { unseen: Box::new(volumes.chain(files)), found: Strays::default() })
    }

    /// Looks at some more names. Returns whether the search has ended.
    pub fn step(&self, search: &mut Search) -> Result<bool> {
        for _ in 0..NAMES_A_STEP {
            let _timed = self.watchdog.time(Access::Read);
            let Some(next) = search.unseen.next() else { return Ok(true) };
            if let Some(item) = next?
                && let Some(bytes) = self.bytes_if_stray(item)?
            {
                search.found.items.push(item);
                search.found.bytes += bytes;
            }
        }
        Ok(search.found.count() >= MAX_STRAYS)
    }

    /// One that has gone by the last check was being deleted in the ordinary way.
    fn bytes_if_stray(&self, item: Item) -> Result<Option<u64>> {
        match item {
            // In this order: a file whose write has ended has its record.
            Item::SpillFile(number) if self.spill.is_settled(number) && !self.index.has_spill_file(number)? => {
                Ok(if_present(fs::metadata(self.spill.path(number)))?.map(|metadata| metadata.len()))
            }
            // A new volume is listed a moment after it has got its name.
            Item::Volume(name)
                if !self.is_in_use(name)?
                    && !self.log.while_still(|| self.is_in_use(name))?
                    && self.volumes.exists(name)? =>
            {
                Ok(Some(volume::disk_bytes(self.volumes.file_len(name).ok().flatten().unwrap_or(0))))
            }
            _ => Ok(None),
        }
    }

    fn is_in_use(&self, name: Name) -> Result<bool> {
        Ok(self
            .index
            .account(name.number)?
            .is_some_and(|account| account.name == name && account.status() != Status::Stray))
    }

    /// Deletes strays.
    pub fn free(&self, strays: &Strays) -> Result<()> {
        // So that a start need not replay one of them.
        self.index_upkeep.flush()?;
        for &item in &strays.items {
            let _timed = self.watchdog.time(Access::Write);
            match item {
                Item::SpillFile(number) => self.spill.remove(number)?,
                Item::Volume(name) => {
                    self.volumes.remove(name)?;
                    if self.index.account(name.number)?.is_some_and(|account| account.name == name) {
                        self.index.transact(|index| index.unlist(name.number))?;
                    }
                }
            }
        }
        Ok(())
    }
}
