//! The shard store. All of it blocks, so callers stay off the async threads.
//!
//! A shard is a record, and a body that the record points to. A body is written before its record
//! and freed after it, and while a body may lack a record an intent names it, so that a crash
//! leaves nothing behind. sled recovers a prefix of its log, which keeps that order.

mod body;
mod bucket_pages;
mod checks;
mod index;
mod inventory;
mod labels;
mod pieces;
mod record;
mod soundness;
mod space;
#[cfg(test)]
mod tests;
mod watch;

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering},
};

use parking_lot::Mutex;
use prost::Message;
use regrow_daemon::{
    database::{Database, Failure},
    record::{Unreadable, decode, encode},
};
use regrow_proto::{check, codes::CheckedStripe, id::UploadId, v1::Mark};

use self::{
    body::Bodies,
    bucket_pages::BucketPages,
    index::Index,
    inventory::Listings,
    record::{ShardRecord, Soundness},
    space::Space,
    watch::{Wait, Watch},
};
pub(crate) use self::{body::Reader, checks::Trial, record::ShardKey, soundness::Opened, space::Usage, watch::Access};
use crate::Config;

const SEGMENT_SIZE: usize = 2 << 20;
const CACHE_CAPACITY: u64 = 8 << 20;
const MARK: &str = "mark";
/// Present from when a hole is found in the index until every shard has been checked.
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

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) struct Store {
    database: Database,
    index: Index,
    labels: sled::Tree,
    bodies: Bodies,
    bucket_pages: BucketPages,
    space: Space,
    watch: Watch,
    /// Held while a shard's record or a label is read and then changed. False once closed.
    open: Mutex<bool>,
    /// Never held across disk work, as heartbeats read it.
    mark: Mutex<Mark>,
    raising_mark: Mutex<()>,
    listings: Listings,
    had_hole: AtomicBool,
}

/// What storing a shard does to one of that name that is already there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Existing {
    /// It stays, unless it is a damaged or unreadable copy of the same bytes.
    Keep,
    Replace,
}

/// A shard that is written, and durable only once it is committed.
#[must_use]
pub(crate) struct Staged {
    kept: Option<ShardRecord>,
    unneeded: Option<ShardRecord>,
}

impl Store {
    pub fn open(config: &Config) -> Result<Self> {
        let database = Database::open(&config.dir.join("sled"), SEGMENT_SIZE, CACHE_CAPACITY)?;
        let db = database.sled();
        let (index, contents) = Index::open(db)?;
        let store = Self {
            index,
            labels: db.open_tree("labels")?,
            bodies: Bodies::open(db, config, contents.highest_id)?,
            bucket_pages: BucketPages::open(&config.dir),
            space: Space::new(config, contents.usage),
            watch: Watch::default(),
            open: Mutex::new(true),
            mark: Mutex::default(),
            raising_mark: Mutex::new(()),
            listings: Listings::default(),
            had_hole: AtomicBool::new(contents.has_hole || db.contains_key(HOLE)?),
            database,
        };
        *store.mark.lock() = store.note(MARK)?.unwrap_or_default();
        if contents.has_hole {
            // A body without a record may be one whose record fell into the hole.
            store.bodies.forget_intents()?;
            store.set_note(HOLE, &())?;
        } else {
            store.bodies.settle_intents(|key| Ok(store.record(key)?.map(|record| record.body)))?;
        }
        store.index.accept()?;
        store.free_bytes()?;
        store.sync()?;
        Ok(store)
    }

    /// Refuses further changes, and makes those so far durable.
    pub fn close(&self) -> Result<()> {
        *self.open.lock() = false;
        self.sync()
    }

    /// Why the store can make nothing durable until it is opened again, if that is so.
    pub fn write_failure(&self) -> Option<Failure> {
        self.database.failure()
    }

    /// The disk operation that has been under way the longest, if any is.
    pub fn longest_wait(&self) -> Option<Wait> {
        self.watch.longest_wait()
    }

    /// Whether the index was found with a hole, and the shards have not all been checked since.
    pub fn had_hole(&self) -> bool {
        self.had_hole.load(Ordering::Relaxed)
    }

    /// Notes that every shard has been checked.
    pub fn forget_hole(&self) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        self.database.sled().remove(HOLE)?;
        self.had_hole.store(false, Ordering::Relaxed);
        Ok(())
    }

    pub fn usage(&self) -> Usage {
        self.space.usage()
    }

    /// Bytes of shards that there is room for.
    pub fn free_bytes(&self) -> Result<u64> {
        let _timed = self.watch.time(Access::Read);
        Ok(self.space.measure_free_bytes(self.database.file_len()?)?)
    }

    /// What [`Store::free_bytes`] last returned, or 0 if nothing can be written. This does not touch the disk.
    pub fn last_free_bytes(&self) -> u64 {
        if self.write_failure().is_some() { 0 } else { self.space.last_free_bytes() }
    }

    /// A small record of the node's own.
    pub fn note<T: Message + Default>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.database.sled().get(name)?.map(|bytes| decode(&bytes)).transpose()?)
    }

    pub fn set_note(&self, name: &str, note: &impl Message) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        self.database.sled().insert(name, encode(note))?;
        Ok(())
    }

    /// The latest point in the catalog's history that the node has heard of.
    pub fn mark(&self) -> Mark {
        *self.mark.lock()
    }

    /// Notes a mark if it is later than any before.
    pub fn raise_mark(&self, mark: Mark) -> Result<()> {
        let _raising = self.raising_mark.lock();
        if mark.order() > self.mark().order() {
            self.set_note(MARK, &mark)?;
            *self.mark.lock() = mark;
        }
        Ok(())
    }

    /// Refuses an order from a coordinator that has lost the lead.
    pub fn fence(&self, term: u64) -> Result<()> {
        self.raise_mark(Mark { term, revision: 0 })?;
        let current = self.mark().term;
        if term < current { Err(Error::Deposed { given: term, current }) } else { Ok(()) }
    }

    pub fn sync(&self) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        Ok(self.database.sync()?)
    }

    fn lock(&self) -> Result<impl Drop + '_> {
        Some(self.open.lock()).filter(|open| **open).ok_or(Error::Closed)
    }

    fn record(&self, key: ShardKey) -> Result<Option<ShardRecord>> {
        let _timed = self.watch.time(Access::Read);
        self.index.get(key)
    }

    /// Stores a shard durably, if it matches its digest.
    pub fn put(&self, stripe: &CheckedStripe, index: u32, data: &[u8], existing: Existing) -> Result<()> {
        let staged = self.stage(stripe, index, data, existing)?;
        self.commit(vec![staged])
    }

    /// Writes a shard, if it matches its digest.
    pub fn stage(&self, stripe: &CheckedStripe, index: u32, data: &[u8], existing: Existing) -> Result<Staged> {
        let digest = check::digest(data);
        if stripe.info.digests.get(index as usize) != Some(&digest) {
            return Err(Error::WrongDigest);
        }
        let free = self.free_bytes()?;
        if free <= data.len() as u64 {
            return Err(Error::Full(free));
        }
        let _timed = self.watch.time(Access::Write);
        let key = ShardKey { stripe: stripe.id, index };
        let new = self.bodies.write(&self.database, key, stripe.info.clone(), data)?;

        let lock = self.lock()?;
        let old = self.record(key)?;
        if let Some(old) = old.as_ref().filter(|_| existing == Existing::Keep) {
            if old.digest(index) != digest {
                drop(lock);
                self.bodies.free(&new)?;
                return Err(Error::Exists);
            }
            if old.soundness() == Soundness::Sound {
                return Ok(Staged { kept: None, unneeded: Some(new) });
            }
        }
        if let Some(old) = &old {
            self.bodies.intend(key, old)?;
        }
        self.index.set(key, Some(&new))?;
        self.space.replace(old.as_ref(), Some(&new));
        Ok(Staged { kept: Some(new), unneeded: old })
    }

    /// Makes staged shards durable with one sync, and only then frees what they replace.
    pub fn commit(&self, staged: Vec<Staged>) -> Result<()> {
        self.sync()?;
        for Staged { kept, unneeded } in staged {
            let _timed = self.watch.time(Access::Write);
            kept.map(|record| self.bodies.keep(&record)).transpose()?;
            unneeded.map(|record| self.bodies.free(&record)).transpose()?;
        }
        Ok(())
    }

    /// Deletes shards that still have the given serials, and all shards of the given uploads.
    pub fn discard(&self, shards: &[(ShardKey, u64)], uploads: &[UploadId]) -> Result<()> {
        for &(key, serial) in shards {
            self.remove(key, Some(serial))?;
        }
        for upload in uploads {
            for key in self.index.shards.scan_prefix(upload.0).keys() {
                self.remove(ShardKey::parse(&key?)?, None)?;
            }
        }
        let touched = shards.iter().map(|(key, _)| &key.stripe.upload).chain(uploads);
        touched.into_iter().try_for_each(|upload| self.drop_unused_label(*upload))?;
        self.sync()
    }

    fn remove(&self, key: ShardKey, serial: Option<u64>) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        let lock = self.lock()?;
        let Some(record) = self.record(key)?.filter(|record| serial.is_none_or(|serial| serial == record.serial))
        else {
            return Ok(());
        };
        self.bodies.intend(key, &record)?;
        self.index.set(key, None)?;
        self.space.replace(Some(&record), None);
        drop(lock);
        self.bodies.free(&record)
    }

    /// The names of up to `limit` shards that follow `after`.
    pub fn keys_after(&self, after: Option<ShardKey>, limit: usize) -> Result<Vec<ShardKey>> {
        let start = after.map_or_else(Vec::new, |key| [key.to_vec(), vec![0]].concat());
        let _timed = self.watch.time(Access::Read);
        self.index.shards.range(start..).keys().take(limit).map(|key| ShardKey::parse(&key?)).collect()
    }
}
