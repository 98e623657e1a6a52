//! The shard store of a Regrow node. It knows nothing of the network. All of it blocks, so callers stay off the
//! async threads.
//!
//! Every change is an *entry* in a log, which is cut into *volumes*. The *index* says where the
//! entry of each shard and label is. A deletion is one more small entry, and the *vacuum* gives
//! space back by copying what is live out of a volume and removing it. docs/storage.md has the reasons.
//!
//! This crate serves the `regrow` program and may change with it.

mod bucket_pages;
mod clean_restart;
mod config;
mod convert;
mod deletion_marks;
mod device;
mod disk_probe;
mod error;
mod failure;
mod fence;
mod file;
mod file_check;
mod folders;
mod index;
mod index_upkeep;
mod inventory;
mod key;
mod labels;
#[cfg(test)]
mod layers;
mod locks;
mod log;
#[cfg(feature = "made-up")]
pub mod made_up;
mod opening;
mod pieces;
mod reads;
mod record;
mod replay;
mod scrub;
mod shards;
mod space;
mod spill;
mod strays;
#[cfg(test)]
mod tests;
mod vacuum;
mod volume;
mod watchdog;

use std::sync::Arc;

pub use crate::{
    bucket_pages::BucketPages,
    clean_restart::CleanRestart,
    config::{Config, MAX_VOLUME_SIZE, MIN_VOLUME_SIZE},
    convert::{begin_relocation, convert},
    deletion_marks::StoredMarks,
    disk_probe::{DiskProbe, WriteProbe, try_writing_in},
    error::{Error, Result},
    fence::Fence,
    file_check::FileCheck,
    index::Usage,
    index_upkeep::IndexUpkeep,
    inventory::{Detail, Inventory},
    key::{Key, ShardKey},
    log::Log,
    opening::{Opening, Progress},
    reads::{Opened, Reader, Reads, Report},
    record::ScrubState,
    scrub::{Pace, Scrub},
    shards::{Existing, Shards, Staged},
    space::Space,
    strays::{Search, StrayFinder, Strays},
    vacuum::{Step, Urgency, Vacuum},
    watchdog::{Access, IoWatchdog, Timed, Wait},
};
use crate::{
    index::Index, inventory::FailedListing, labels::Labels, locks::KeyLocks, record::MARK, spill::Spill,
    volume::Volumes,
};

/// An open store, which is its parts. Each uses only parts that come after it here.
#[allow(missing_docs, reason = "each part's type says what it is for")]
pub struct Store {
    pub disk_probe: DiskProbe,
    pub inventory: Arc<Inventory>,
    pub shards: Shards,
    pub scrub: Arc<Scrub>,
    pub strays: StrayFinder,
    pub deletion_marks: Arc<StoredMarks>,
    pub clean_restart: CleanRestart,
    pub reads: Arc<Reads>,
    pub log: Arc<Log>,
    pub index_upkeep: Arc<IndexUpkeep>,
    pub space: Arc<Space>,
    pub bucket_pages: BucketPages,
    pub fence: Arc<Fence>,
    pub watchdog: Arc<IoWatchdog>,
    index: Arc<Index>,
    volumes: Arc<Volumes>,
    locks: Arc<KeyLocks>,
}

impl Store {
    /// Opens the store in a directory that has nothing to [`convert`], and has its index take in what a crash left out.
    pub fn open(config: &Config, opening: &Opening) -> Result<Self> {
        let watchdog = opening.watchdog.clone();
        let volumes = Arc::new(Volumes::open(&config.dir)?);
        let index = Arc::new(replay::recover(&config.dir, &volumes, opening)?);
        let store = Self::assemble(config, volumes, index.clone(), watchdog);
        store.or_else(|error| index.discard_if_damaged().and(Err(error)))
    }

    fn assemble(config: &Config, volumes: Arc<Volumes>, index: Arc<Index>, watchdog: Arc<IoWatchdog>) -> Result<Self> {
        let locks = Arc::new(KeyLocks::default());
        let fence = Arc::new(Fence::new(index.node_state(MARK)?.unwrap_or_default()));
        let spill = Arc::new(Spill::new(&config.dir, index.totals().highest_spill_file));
        let space = Arc::new(Space::new(config, index.clone(), watchdog.clone())?);
        space.measure_room()?;
        let index_upkeep =
            Arc::new(IndexUpkeep { space: space.clone(), index: index.clone(), watchdog: watchdog.clone() });
        let log =
            Arc::new(Log::new(volumes.clone(), index.clone(), fence.clone(), watchdog.clone(), space.volume_size()));
        let is_rotational = config.rotational.map_or_else(|| device::is_rotational(&config.dir), Ok)?;
        let reads =
            Arc::new(Reads::new(volumes.clone(), spill.clone(), index.clone(), watchdog.clone(), is_rotational));
        let deletion_marks = Arc::new(StoredMarks::load(log.clone(), space.clone(), &index)?);
        let labels = Arc::new(Labels { reads: reads.clone(), log: log.clone(), locks: locks.clone() });
        let inventory = Arc::new(Inventory {
            labels: labels.clone(),
            deletion_marks: deletion_marks.clone(),
            reads: reads.clone(),
            index: index.clone(),
            watchdog: watchdog.clone(),
            failed_listing: FailedListing::default(),
        });
        Ok(Self {
            disk_probe: DiskProbe {
                inventory: inventory.clone(),
                reads: reads.clone(),
                space: space.clone(),
                index: index.clone(),
                spill: spill.clone(),
                watchdog: watchdog.clone(),
            },
            inventory,
            shards: Shards {
                labels,
                reads: reads.clone(),
                log: log.clone(),
                space: space.clone(),
                index: index.clone(),
                spill: spill.clone(),
                locks: locks.clone(),
                watchdog: watchdog.clone(),
                spill_above: config.spill_above,
            },
            scrub: Arc::new(Scrub::load(reads.clone(), index.clone(), volumes.clone(), watchdog.clone())?),
            strays: StrayFinder {
                log: log.clone(),
                index_upkeep: index_upkeep.clone(),
                index: index.clone(),
                volumes: volumes.clone(),
                spill,
                watchdog: watchdog.clone(),
            },
            deletion_marks,
            clean_restart: CleanRestart { index_upkeep: index_upkeep.clone(), index: index.clone() },
            reads,
            log,
            index_upkeep,
            space,
            bucket_pages: BucketPages::open(&config.dir, watchdog.clone()),
            fence,
            watchdog,
            index,
            volumes,
            locks,
        })
    }

    /// A vacuum that has yet to take its first step.
    pub fn vacuum(&self) -> Vacuum {
        Vacuum::new(vacuum::Context {
            scrub: self.scrub.clone(),
            reads: self.reads.clone(),
            log: self.log.clone(),
            index_upkeep: self.index_upkeep.clone(),
            space: self.space.clone(),
            index: self.index.clone(),
            volumes: self.volumes.clone(),
            fence: self.fence.clone(),
            locks: self.locks.clone(),
            watchdog: self.watchdog.clone(),
        })
    }

    /// A check of the volumes' files that has yet to take its first step.
    pub fn file_check(&self) -> FileCheck {
        FileCheck {
            reads: self.reads.clone(),
            index: self.index.clone(),
            volumes: self.volumes.clone(),
            watchdog: self.watchdog.clone(),
            next_volume: 0,
        }
    }

    /// The room for shards as it was last measured, or 0 if nothing can be written. This does not touch the disk.
    pub fn last_free_bytes(&self) -> u64 {
        if self.log.write_failure().is_some() { 0 } else { self.space.last_free_bytes() }
    }

    /// Refuses further changes, and leaves the next opening nothing to replay.
    pub fn close(&self) -> Result<()> {
        let synced = self.log.sync();
        self.log.close();
        self.bucket_pages.close();
        let flushed = self.index_upkeep.flush();
        self.index.close();
        synced.and(flushed.map(drop))
    }

    /// Refuses further changes, and writes nothing more. The next opening replays what the index lacks.
    pub fn abandon(&self) {
        self.log.close();
        self.bucket_pages.close();
        self.index.close();
    }

    /// Has the next opening rebuild the index, if the store has failed because that is damaged. It must have been
    /// closed, and no call may be under way.
    pub fn discard_index_if_damaged(&self) -> Result<bool> {
        self.index.discard_if_damaged()
    }
}
