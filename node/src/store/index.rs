//! The index: a record for each shard, under a checksum that shows a hole in it.

use std::io;

use parking_lot::Mutex;
use regrow_daemon::{
    checksum::{self, Checksum},
    record::{decode, encode},
};

use super::{
    Error, Result, Usage,
    record::{ShardKey, ShardRecord},
};

const NOTE: &str = "index";

/// Written just before each change. A crash may fall between the two, so either checksum is right.
#[derive(Clone, Copy, prost::Message)]
struct Checksums {
    #[prost(fixed64, tag = 1)]
    before: u64,
    #[prost(fixed64, tag = 2)]
    after: u64,
}

pub(super) struct Index {
    /// For reading. Changes go through [`Index::set`].
    pub shards: sled::Tree,
    notes: sled::Tree,
    checksum: Mutex<Checksum>,
}

/// What reading the whole index has shown.
pub(super) struct Contents {
    pub usage: Usage,
    pub has_hole: bool,
    /// Of any body or serial.
    pub highest_id: u64,
}

impl Index {
    pub fn open(db: &sled::Db) -> Result<(Self, Contents)> {
        let shards = db.open_tree("shards")?;
        let mut found = Checksum::default();
        let mut usage = Usage::default();
        let mut highest_id = 0;
        let scanned = checksum::scan(&shards, |key, value| {
            found.replace(key, None, Some(value));
            let record = ShardRecord::read(value).map_err(io::Error::other)?;
            usage.add(&record);
            highest_id = highest_id.max(record.body).max(record.serial);
            Ok(())
        });
        scanned.map_err(|cause| Error::Unlistable(cause.to_string()))?;
        // A store of format 1 has no checksum yet.
        let expected: Option<Checksums> = db.get(NOTE)?.map(|note| decode(&note)).transpose()?;
        let has_hole = expected.is_some_and(|expected| found.0 != expected.before && found.0 != expected.after);
        let index = Self { shards, notes: sled::Tree::clone(db), checksum: Mutex::new(found) };
        Ok((index, Contents { usage, has_hole, highest_id }))
    }

    /// Takes the index as it was found for the true one from now on.
    pub fn accept(&self) -> Result<()> {
        let checksum = self.checksum.lock();
        self.notes.insert(NOTE, encode(&Checksums { before: checksum.0, after: checksum.0 }))?;
        Ok(())
    }

    pub fn get(&self, key: ShardKey) -> Result<Option<ShardRecord>> {
        self.shards.get(key.to_vec())?.map(|bytes| ShardRecord::read(&bytes)).transpose()
    }

    /// Writes a shard's record, or removes it.
    pub fn set(&self, key: ShardKey, record: Option<&ShardRecord>) -> Result<()> {
        let key = key.to_vec();
        let new = record.map(encode);
        let mut checksum = self.checksum.lock();
        let mut after = *checksum;
        after.replace(&key, self.shards.get(&key)?.as_deref(), new.as_deref());
        self.notes.insert(NOTE, encode(&Checksums { before: checksum.0, after: after.0 }))?;
        let written = match &new {
            Some(value) => self.shards.insert(&key, &value[..]),
            None => self.shards.remove(&key),
        };
        // sled may make the change, and then fail at some chore on another page.
        if written.is_err() && self.shards.get(&key)?.as_deref() != new.as_deref() {
            written?;
        }
        *checksum = after;
        Ok(())
    }
}
