//! The shard store. All of it blocks, so callers stay off the async threads.
//!
//! Every change is an *entry* in a log, which is cut into *volumes*. The *index* says where the
//! entry of each shard and label is. A deletion is one more small entry, and the *vacuum* gives
//! space back by copying what is live out of a volume and removing it. docs/storage.md has the reasons.

mod bucket_pages;
mod checks;
mod deletion_marks;
mod failure;
mod file;
mod index;
mod inventory;
mod key;
mod labels;
mod locks;
mod log;
mod old;
mod pieces;
mod reader;
mod record;
mod replay;
mod shards;
mod soundness;
mod space;
mod spill;
mod stubs;
mod succession;
#[cfg(test)]
mod tests;
mod vacuum;
mod volume;
mod watch;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use parking_lot::{Mutex, RwLock};
use prost::Message;
use regrow_daemon::{
    database::{Failure, is_full},
    record::Unreadable,
};
use regrow_proto::v1::Mark;

use self::{
    bucket_pages::BucketPages,
    deletion_marks::StoredMarks,
    index::Index,
    inventory::FailedListing,
    locks::KeyLocks,
    log::Log,
    old::OldLayout,
    record::Record,
    replay::Recovered,
    space::Space,
    spill::Spill,
    volume::Volumes,
    watch::{Wait, Watch},
};
pub(crate) use self::{
    checks::Trial,
    index::Usage,
    inventory::Detail,
    key::{Key, ShardKey},
    reader::Reader,
    shards::{Existing, Staged},
    soundness::Opened,
    vacuum::{Step, Strays, Urgency, Vacuum},
    watch::Access,
};
use crate::Config;

/// The names of notes, which are small records of the node's own.
const MARK: &str = "mark";
pub(crate) const SCRUB: &str = "scrub";
/// Present from when the index has been rebuilt until every shard has been checked.
const HOLE: &str = "hole";

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("the node has no such shard")]
    Missing,
    #[error("the shard is damaged")]
    Damaged,
    #[error("the shard cannot be read for now: {0}")]
    ReadFailed(io::Error),
    #[error("its list of shards is damaged ({0})")]
    Unlistable(String),
    #[error("the node has no page {0} of the list of buckets")]
    NoBucketPage(u32),
    #[error("the node holds other bytes under that shard's name")]
    Exists,
    #[error("the bytes do not match the shard's digest")]
    WrongDigest,
    #[error("the node has no room: {0} bytes are free")]
    Full(u64),
    #[error("the order is from term {given}, and a coordinator of term {current} has taken the lead since")]
    Deposed { given: u64, current: u64 },
    #[error("the node is shutting down")]
    Closed,
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Sled(#[from] sled::Error),
}

impl Error {
    /// Whether the file system has refused a write for lack of room.
    pub fn is_disk_full(&self) -> bool {
        matches!(self, Self::Io(error) | Self::Sled(sled::Error::Io(error)) if is_full(error))
    }

    /// Whether a database that cannot be opened is at fault itself, so that trying again would not help.
    fn shows_damage(&self) -> bool {
        let is_from_its_contents = |error: &io::Error| error.raw_os_error().is_none() && !is_full(error);
        match self {
            Self::Io(error) | Self::Sled(sled::Error::Io(error)) => {
                is_from_its_contents(error) || failure::is_the_files_fault(error)
            }
            Self::Unreadable(Unreadable::Newer(_)) => false,
            _ => true,
        }
    }

    /// Whether a read has failed for a cause in the file, so that trying again soon would not help.
    fn is_lasting(&self) -> bool {
        match self {
            Self::Damaged => true,
            Self::ReadFailed(error) => failure::is_the_files_fault(error),
            _ => false,
        }
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) struct Store {
    volumes: Volumes,
    log: Log,
    index: Index,
    locks: KeyLocks,
    spill: Spill,
    spill_above: Option<u64>,
    /// `None` once it has been converted, if the directory never had one, or if it is too damaged to open.
    old_layout: RwLock<Option<Arc<OldLayout>>>,
    bucket_pages: BucketPages,
    space: Space,
    watch: Watch,
    /// Never held across disk work, as heartbeats read it.
    mark: Mutex<Mark>,
    deletion_marks: StoredMarks,
    failed_listing: FailedListing,
    had_hole: AtomicBool,
    lost_labels: AtomicU64,
}

impl Store {
    /// A directory of format 1 may have an index from a conversion that was cut short, and may have been used since.
    pub fn remove_stale_index(config: &Config) -> Result<()> {
        Ok(Index::remove(&config.dir)?)
    }

    pub fn open(config: &Config) -> Result<Self> {
        let volumes = Volumes::open(&config.dir)?;
        let Recovered { index, old_layout } = replay::recover(&config.dir, &volumes)?;
        let mark = index.note(MARK)?.unwrap_or_default();
        let listed = index.ledger.accounts().into_iter().map(|account| account.name);
        let highest_volume = listed.chain(volumes.on_disk()?).map(|name| name.number).max().unwrap_or(0);
        let store = Self {
            log: Log::new(highest_volume + 1, mark),
            locks: KeyLocks::default(),
            spill: Spill::new(&config.dir, index.ledger.highest_spill_file()),
            spill_above: config.spill_above,
            old_layout: RwLock::new(old_layout.map(Arc::new)),
            bucket_pages: BucketPages::open(&config.dir),
            space: Space::new(config)?,
            watch: Watch::default(),
            mark: Mutex::new(mark),
            deletion_marks: StoredMarks::load(&index)?,
            failed_listing: FailedListing::default(),
            had_hole: AtomicBool::new(index.note::<()>(HOLE)?.is_some()),
            lost_labels: AtomicU64::new(0),
            volumes,
            index,
        };
        store.remove_obsolete_volumes()?;
        store.measure_volumes()?;
        store.free_bytes()?;
        Ok(store)
    }

    /// Refuses further changes, and leaves the next start nothing to replay.
    pub fn close(&self) -> Result<()> {
        let synced = self.sync();
        self.log.close();
        let _timed = self.watch.time(Access::Write);
        synced.and(self.index.sync())
    }

    /// Why the store can make nothing durable until it is opened again, if that is so.
    pub fn write_failure(&self) -> Option<Failure> {
        self.log.failure().or_else(|| self.index.failure())
    }

    /// The disk operation that has been under way the longest, if any is.
    pub fn longest_wait(&self) -> Option<Wait> {
        self.watch.longest_wait()
    }

    /// Whether the index had to be rebuilt, and the shards have not all been checked since.
    pub fn had_hole(&self) -> bool {
        self.had_hole.load(Ordering::Relaxed)
    }

    /// Notes that every shard has been checked.
    pub fn forget_hole(&self) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        self.index.remove_note(HOLE)?;
        self.had_hole.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// How many labels have turned out damaged or unreadable since the store was opened.
    pub fn lost_labels(&self) -> u64 {
        self.lost_labels.load(Ordering::Relaxed)
    }

    pub fn usage(&self) -> Usage {
        self.index.ledger.usage()
    }

    pub fn note<T: Message + Default>(&self, name: &str) -> Result<Option<T>> {
        self.index.note(name)
    }

    /// A note is only in the index, so a crash may set it back and a rebuild loses it.
    pub fn set_note(&self, name: &str, note: &impl Message) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        self.index.set_note(name, note, None)
    }

    /// The latest point in the catalog's history that the node has heard of.
    pub fn mark(&self) -> Mark {
        *self.mark.lock()
    }

    /// Notes a mark if it is later than any before. It is durable with the next change or sync.
    pub fn raise_mark(&self, mark: Mark) {
        let mut latest = self.mark.lock();
        if mark.order() > latest.order() {
            *latest = mark;
        }
    }

    /// For a node that changes its cluster, as the marks of two cannot be compared.
    pub fn clear_mark(&self) {
        *self.mark.lock() = Mark::default();
    }

    /// Refuses an order from a coordinator that has lost the lead.
    pub fn fence(&self, term: u64) -> Result<()> {
        self.raise_mark(Mark { term, revision: 0 });
        let current = self.mark().term;
        if term < current { Err(Error::Deposed { given: term, current }) } else { Ok(()) }
    }

    /// Makes the mark durable.
    pub fn sync(&self) -> Result<()> {
        self.commit(Vec::new())
    }

    fn record(&self, key: Key) -> Result<Option<Record>> {
        let _timed = self.watch.time(Access::Read);
        self.index.get(key)
    }

    fn old_layout(&self) -> Option<Arc<OldLayout>> {
        self.old_layout.read().clone()
    }
}
