//! The shard store of a Regrow node. It knows nothing of the network. All of it blocks, so callers stay off the
//! async threads.
//!
//! Every change is an *entry* in a log, which is cut into *volumes*. The *index* says where the
//! entry of each shard and label is. A deletion is one more small entry, and the *vacuum* gives
//! space back by copying what is live out of a volume and removing it. docs/storage.md has the reasons.
//!
//! This crate serves the `regrow` program and may change with it.

mod bucket_pages;
mod config;
mod deletion_marks;
mod disk_probe;
mod error;
mod failure;
mod fence;
mod file;
mod housekeeping;
mod index;
mod inventory;
mod key;
mod labels;
#[cfg(test)]
mod layers;
mod locks;
mod log;
mod node_state;
mod old;
mod pieces;
mod reads;
mod record;
mod replay;
mod shards;
mod space;
mod spill;
#[cfg(test)]
mod tests;
mod vacuum;
mod volume;
mod watchdog;

use std::sync::Arc;

pub use crate::{
    bucket_pages::BucketPages,
    config::{Config, MAX_VOLUME_SIZE, MIN_VOLUME_SIZE},
    deletion_marks::StoredMarks,
    disk_probe::{DiskProbe, WriteProbe},
    error::{Error, Result},
    fence::Fence,
    housekeeping::{Housekeeping, Report, Strays},
    index::Usage,
    inventory::{Detail, Inventory},
    key::{Key, ShardKey},
    log::Log,
    node_state::NodeState,
    reads::{Opened, Reader, Reads},
    record::ScrubState,
    shards::{Existing, Shards, Staged},
    space::Space,
    vacuum::{Step, Urgency, Vacuum},
    watchdog::{Access, IoWatchdog, Wait},
};
use crate::{
    index::Index, inventory::FailedListing, labels::Labels, locks::KeyLocks, record::MARK, replay::Recovered,
    spill::Spill, volume::Volumes,
};

/// An open store, which is its parts. Each uses only parts that come after it here.
#[allow(missing_docs, reason = "each part's type says what it is for")]
pub struct Store {
    pub disk_probe: DiskProbe,
    pub inventory: Arc<Inventory>,
    pub shards: Shards,
    pub housekeeping: Arc<Housekeeping>,
    pub deletion_marks: Arc<StoredMarks>,
    pub node_state: Arc<NodeState>,
    pub reads: Arc<Reads>,
    pub log: Arc<Log>,
    pub space: Arc<Space>,
    pub bucket_pages: BucketPages,
    pub fence: Arc<Fence>,
    pub watchdog: Arc<IoWatchdog>,
    index: Arc<Index>,
    volumes: Arc<Volumes>,
    locks: Arc<KeyLocks>,
}

impl Store {
    /// A directory of format 1 may have an index from a conversion that was cut short, and may have been used since.
    pub fn remove_stale_index(config: &Config) -> Result<()> {
        Ok(Index::remove(&config.dir)?)
    }

    /// Opens the store in a directory, and has its index take in what a crash left out.
    pub fn open(config: &Config) -> Result<Self> {
        let volumes = Volumes::open(&config.dir)?;
        let recovered = replay::recover(&config.dir, &volumes)?;
        let store = Self::assemble(config, Arc::new(volumes), recovered)?;
        store.housekeeping.remove_obsolete_volumes()?;
        store.housekeeping.measure_volumes()?;
        store.space.free_bytes()?;
        Ok(store)
    }

    fn assemble(config: &Config, volumes: Arc<Volumes>, Recovered { index, old_layout }: Recovered) -> Result<Self> {
        let index = Arc::new(index);
        let watchdog = Arc::new(IoWatchdog::default());
        let locks = Arc::new(KeyLocks::default());
        let fence = Arc::new(Fence::new(index.node_state(MARK)?.unwrap_or_default()));
        let spill = Arc::new(Spill::new(&config.dir, index.ledger.highest_spill_file()));
        let space = Arc::new(Space::new(config, index.clone(), watchdog.clone())?);
        let log =
            Arc::new(Log::open(volumes.clone(), index.clone(), fence.clone(), watchdog.clone(), space.volume_size())?);
        let reads = Arc::new(Reads::new(volumes.clone(), spill.clone(), index.clone(), watchdog.clone(), old_layout));
        let node_state = Arc::new(NodeState::load(index.clone(), space.clone(), watchdog.clone())?);
        let deletion_marks = Arc::new(StoredMarks::load(node_state.clone())?);
        let labels = Arc::new(Labels { reads: reads.clone(), log: log.clone(), locks: locks.clone() });
        let housekeeping = Arc::new(Housekeeping {
            reads: reads.clone(),
            log: log.clone(),
            index: index.clone(),
            volumes: volumes.clone(),
            spill: spill.clone(),
            watchdog: watchdog.clone(),
        });
        let shards = Shards {
            labels: labels.clone(),
            reads: reads.clone(),
            log: log.clone(),
            space: space.clone(),
            index: index.clone(),
            spill: spill.clone(),
            locks: locks.clone(),
            watchdog: watchdog.clone(),
            spill_above: config.spill_above,
        };
        let inventory = Arc::new(Inventory {
            labels,
            deletion_marks: deletion_marks.clone(),
            reads: reads.clone(),
            index: index.clone(),
            watchdog: watchdog.clone(),
            failed_listing: FailedListing::default(),
        });
        let disk_probe = DiskProbe {
            inventory: inventory.clone(),
            reads: reads.clone(),
            space: space.clone(),
            index: index.clone(),
            spill,
            watchdog: watchdog.clone(),
        };
        let bucket_pages = BucketPages::open(&config.dir, watchdog.clone());
        Ok(Self {
            disk_probe,
            inventory,
            shards,
            housekeeping,
            deletion_marks,
            node_state,
            reads,
            log,
            space,
            bucket_pages,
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
            housekeeping: self.housekeeping.clone(),
            reads: self.reads.clone(),
            log: self.log.clone(),
            space: self.space.clone(),
            index: self.index.clone(),
            volumes: self.volumes.clone(),
            fence: self.fence.clone(),
            locks: self.locks.clone(),
            watchdog: self.watchdog.clone(),
        })
    }

    /// The room for shards as it was last measured, or 0 if nothing can be written. This does not touch the disk.
    pub fn last_free_bytes(&self) -> u64 {
        if self.log.write_failure().is_some() { 0 } else { self.space.last_free_bytes() }
    }

    /// Refuses further changes, and leaves the next start nothing to replay.
    pub fn close(&self) -> Result<()> {
        let synced = self.log.sync();
        self.log.close();
        let _timed = self.watchdog.time(Access::Write);
        synced.and(self.index.sync())
    }
}
