//! The shard store. All of it blocks, so callers stay off the async threads.
//!
//! A shard is a record, and a body that the record points to. A body is written before its record
//! and freed after it, and while a body may lack a record an intent names it, so that a crash
//! leaves nothing behind. sled recovers a prefix of its log, which keeps that order.

mod body;
mod inventory;
mod labels;
mod pieces;
mod record;
mod space;
#[cfg(test)]
mod tests;

use std::{io, sync::OnceLock};

use parking_lot::Mutex;
use prost::Message;
use regrow_daemon::{
    database::Database,
    record::{Unreadable, decode, encode},
};
use regrow_proto::{
    check,
    codes::CheckedStripe,
    id::{StripeId, UploadId},
    v1::Mark,
};

use self::{body::Bodies, record::ShardRecord, space::Space};
pub(crate) use self::{body::Reader, record::ShardKey, space::Usage};
use crate::Config;

const SEGMENT_SIZE: usize = 2 << 20;
const CACHE_CAPACITY: u64 = 8 << 20;
const MARK: &str = "mark";
/// Present only between a clean shutdown and the next start.
const USAGE: &str = "usage";

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("the node has no such shard")]
    Missing,
    #[error("the shard is damaged")]
    Damaged,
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
    shards: sled::Tree,
    labels: sled::Tree,
    bodies: Bodies,
    space: Space,
    /// Held while a shard's record or a label is read and then changed. False once closed.
    open: Mutex<bool>,
    mark: Mutex<Mark>,
    /// Why the shards can no longer be listed, if that is so.
    unlistable: OnceLock<String>,
}

/// What storing a shard does to one of that name that is already there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Existing {
    /// It stays, unless it is a damaged copy of the same bytes.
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
        let store = Self {
            shards: db.open_tree("shards")?,
            labels: db.open_tree("labels")?,
            bodies: Bodies::open(db, config)?,
            space: Space::new(config),
            open: Mutex::new(true),
            mark: Mutex::default(),
            unlistable: OnceLock::new(),
            database,
        };
        *store.mark.lock() = store.note(MARK)?.unwrap_or_default();
        store.bodies.settle_intents(|key| Ok(store.record(key)?.map(|record| record.body)))?;
        store.space.set(match store.note(USAGE)? {
            Some(usage) => usage,
            None => store.count()?,
        });
        store.database.sled().remove(USAGE)?;
        store.database.sync()?;
        Ok(store)
    }

    /// Refuses further changes, and saves what spares the next start a scan.
    pub fn close(&self) -> Result<()> {
        *self.open.lock() = false;
        self.set_note(USAGE, &self.usage())?;
        Ok(self.database.sync()?)
    }

    fn count(&self) -> Result<Usage> {
        let mut usage = Usage::default();
        for value in self.shards.iter().values() {
            usage.add(&ShardRecord::read(&value?)?);
        }
        Ok(usage)
    }

    /// Why the store can no longer make anything durable or say what it holds, if that is so.
    pub fn failure(&self) -> Option<String> {
        self.database.failure().or_else(|| self.unlistable.get().cloned())
    }

    pub fn usage(&self) -> Usage {
        self.space.usage()
    }

    /// Bytes of shards that there is room for.
    pub fn free_bytes(&self) -> Result<u64> {
        Ok(self.space.free_bytes(self.database.file_len()?)?)
    }

    /// A small record of the node's own.
    pub fn note<T: Message + Default>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.database.sled().get(name)?.map(|bytes| decode(&bytes)).transpose()?)
    }

    pub fn set_note(&self, name: &str, note: &impl Message) -> Result<()> {
        self.database.sled().insert(name, encode(note))?;
        Ok(())
    }

    /// The latest point in the catalog's history that the node has heard of.
    pub fn mark(&self) -> Mark {
        *self.mark.lock()
    }

    /// Notes a mark if it is later than any before.
    pub fn raise_mark(&self, mark: Mark) -> Result<()> {
        let mut current = self.mark.lock();
        if mark.order() > current.order() {
            self.set_note(MARK, &mark)?;
            *current = mark;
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
        Ok(self.database.sync()?)
    }

    fn lock(&self) -> Result<impl Drop + '_> {
        Some(self.open.lock()).filter(|open| **open).ok_or(Error::Closed)
    }

    fn record(&self, key: ShardKey) -> Result<Option<ShardRecord>> {
        self.shards.get(key.to_vec())?.map(|bytes| ShardRecord::read(&bytes)).transpose()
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
            if !old.damaged {
                return Ok(Staged { kept: None, unneeded: Some(new) });
            }
        }
        if let Some(old) = &old {
            self.bodies.intend(key, old)?;
        }
        self.shards.insert(key.to_vec(), encode(&new))?;
        self.space.replace(old.as_ref(), Some(&new));
        Ok(Staged { kept: Some(new), unneeded: old })
    }

    /// Makes staged shards durable with one sync, and only then frees what they replace.
    pub fn commit(&self, staged: Vec<Staged>) -> Result<()> {
        self.database.sync()?;
        for Staged { kept, unneeded } in staged {
            kept.map(|record| self.bodies.keep(&record)).transpose()?;
            unneeded.map(|record| self.bodies.free(&record)).transpose()?;
        }
        Ok(())
    }

    /// Opens a shard that has this digest.
    pub fn reader(&self, key: ShardKey, digest: &[u8]) -> Result<Reader> {
        match self.record(key)? {
            Some(record) if record.damaged => Err(Error::Damaged),
            Some(record) if record.digest(key.index) == digest => Ok(self.bodies.reader(key, record)),
            _ => Err(Error::Missing),
        }
    }

    /// Appends checked bytes of a shard to `out`. A shard that fails is marked as damaged.
    pub fn read(&self, reader: &mut Reader, range: std::ops::Range<usize>, out: &mut Vec<u8>) -> Result<()> {
        reader.read(range, out).map_err(|cause| self.condemn(reader, &cause.to_string()))
    }

    /// Reads a whole shard and checks it against its digest. Returns its length.
    pub fn verify(&self, key: ShardKey) -> Result<u64> {
        let digest = self.record(key)?.ok_or(Error::Missing)?.digest(key.index).to_vec();
        let mut reader = self.reader(key, &digest)?;
        let mut shard = Vec::with_capacity(reader.len());
        let whole = 0..reader.len();
        self.read(&mut reader, whole, &mut shard)?;
        if check::digest(&shard) != digest {
            return Err(self.condemn(&reader, "it does not match its digest"));
        }
        Ok(shard.len() as u64)
    }

    fn condemn(&self, reader: &Reader, cause: &str) -> Error {
        let same_body = |record: &ShardRecord| record.body == reader.body();
        match self.amend(reader.key(), same_body, |record| record.damaged = true) {
            Ok(()) => {
                tracing::warn!(shard = %reader.key(), cause, "a shard is damaged");
                Error::Damaged
            }
            // `Missing` if it was deleted or replaced under the reader, which is no damage.
            Err(error) => error,
        }
    }

    /// Checks a shard that the catalog does not count on, so that it can. The new serial voids
    /// any order to discard it that is still on its way.
    pub fn adopt(&self, key: ShardKey, digest: &[u8]) -> Result<()> {
        let body = self.reader(key, digest)?.body();
        self.verify(key)?;
        let serial = self.database.sled().generate_id()? + 1;
        self.amend(key, |record| record.body == body, |record| record.serial = serial)?;
        self.sync()
    }

    fn amend(
        &self,
        key: ShardKey,
        applies: impl Fn(&ShardRecord) -> bool,
        change: impl Fn(&mut ShardRecord),
    ) -> Result<()> {
        let _lock = self.lock()?;
        let mut record = self.record(key)?.filter(applies).ok_or(Error::Missing)?;
        change(&mut record);
        self.shards.insert(key.to_vec(), encode(&record))?;
        Ok(())
    }

    /// Deletes shards that still have the given serials, and all shards of the given uploads.
    pub fn discard(&self, shards: &[(ShardKey, u64)], uploads: &[UploadId]) -> Result<()> {
        for &(key, serial) in shards {
            self.remove(key, Some(serial))?;
        }
        for upload in uploads {
            for key in self.shards.scan_prefix(upload.0).keys() {
                self.remove(ShardKey::parse(&key?)?, None)?;
            }
        }
        let touched = shards.iter().map(|(key, _)| &key.stripe.upload).chain(uploads);
        touched.into_iter().try_for_each(|upload| self.drop_unused_label(*upload))?;
        self.sync()
    }

    fn remove(&self, key: ShardKey, serial: Option<u64>) -> Result<()> {
        let lock = self.lock()?;
        let Some(record) = self.record(key)?.filter(|record| serial.is_none_or(|serial| serial == record.serial))
        else {
            return Ok(());
        };
        self.bodies.intend(key, &record)?;
        self.shards.remove(key.to_vec())?;
        self.space.replace(Some(&record), None);
        drop(lock);
        self.bodies.free(&record)
    }

    /// The names of up to `limit` shards that follow `after`.
    pub fn keys_after(&self, after: Option<ShardKey>, limit: usize) -> Result<Vec<ShardKey>> {
        let start = after.map_or_else(Vec::new, |key| [key.to_vec(), vec![0]].concat());
        self.shards.range(start..).keys().take(limit).map(|key| ShardKey::parse(&key?)).collect()
    }

    /// The names of the shards held of one stripe.
    pub fn keys_of(&self, stripe: StripeId) -> Result<Vec<ShardKey>> {
        self.shards.scan_prefix(stripe.to_vec()).keys().map(|key| ShardKey::parse(&key?)).collect()
    }
}
