//! The index: a sled database with a record for each shard, label and volume.
//!
//! It holds nothing that the volumes do not, apart from serials, soundness and the scrub's place.
//! So a write need not wait for it to be synced, and it can be rebuilt. sled recovers a prefix of
//! its log, and the index knows the last entry that it has taken in.

mod compaction;
mod generation;
mod ledger;

use std::{
    io,
    ops::Bound,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::{Mutex, RwLock};
use prost::Message;
use regrow_disk::{
    checksum::{self, Checksum},
    database::{Failure, without_panicking},
    directory,
    record::{decode, encode},
};

pub use self::ledger::Usage;
pub(crate) use self::ledger::{Account, Ledger};
use self::{
    compaction::Successor,
    generation::{Generation, State},
};
use crate::{
    error::Result,
    key::{Key, ShardKey},
    record::{Place, Record},
    volume::Name,
};

/// The first bytes of the keys that are no [`Key`].
const NODE_STATE: u8 = b'n';
const VOLUME: u8 = b'v';

pub(crate) struct Index {
    dir: PathBuf,
    current: RwLock<Arc<Generation>>,
    /// Held for each change.
    writing: Mutex<Writing>,
    pub ledger: Ledger,
}

#[derive(Default)]
struct Writing {
    checksum: Checksum,
    /// The last entry that has changed the index.
    applied: Place,
    /// False while the index is being built, so that a crash does not leave it looking whole.
    is_whole: bool,
    /// Of all keys and values.
    live_bytes: u64,
    /// Changes that must come before the next compaction, so that compactions cost little in all.
    changes_before_compaction: u64,
    successor: Option<Successor>,
}

/// The record of a volume.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Listing {
    #[prost(message, required, tag = 1)]
    pub name: Name,
    /// A read failed while its entries were taken in, so it may hold some that the index lacks.
    #[prost(bool, tag = 2)]
    pub is_partly_read: bool,
    /// The offset of its last entry that changed the index. It is set when the next volume is listed.
    #[prost(uint64, tag = 3)]
    pub last_entry: u64,
    /// The vacuum is done with it, so it is no loss if its folder has gone.
    #[prost(bool, tag = 4)]
    pub is_obsolete: bool,
}

/// What is in the index's folder.
pub(crate) enum Loaded {
    Whole(Box<Index>),
    Absent,
    Damaged { cause: String },
}

fn node_state_key(name: &str) -> Vec<u8> {
    [&[NODE_STATE], name.as_bytes()].concat()
}

fn volume_key(number: u64) -> Vec<u8> {
    [&[VOLUME][..], &number.to_be_bytes()].concat()
}

fn shard_key(name: &[u8]) -> Vec<u8> {
    [&[Key::SHARD], name].concat()
}

fn parse_shard_key(key: &[u8]) -> Result<ShardKey> {
    ShardKey::parse(key.get(1..).unwrap_or_default())
}

fn folder(node_dir: &Path) -> PathBuf {
    node_dir.join("index")
}

impl Index {
    /// Reads the whole index, to check it and to add it up.
    pub fn open(node_dir: &Path) -> Result<Loaded> {
        let load = || match Generation::open_latest(&folder(node_dir))? {
            Some((generation, state)) => Self::new(node_dir, generation).load(state),
            None => Ok(Loaded::Absent),
        };
        match without_panicking(load).unwrap_or_else(|error| Err(error.into())) {
            Err(error) if error.shows_damage() => Ok(Loaded::Damaged { cause: error.to_string() }),
            other => other,
        }
    }

    /// Makes an empty index in place of any other. It counts only after [`Index::declare_whole`].
    pub fn create(node_dir: &Path) -> Result<Self> {
        Ok(Self::new(node_dir, Generation::replace_all(&folder(node_dir))?))
    }

    pub fn remove(node_dir: &Path) -> io::Result<()> {
        directory::remove_if_present(&folder(node_dir))
    }

    fn new(node_dir: &Path, generation: Generation) -> Self {
        let current = RwLock::new(Arc::new(generation));
        Self { dir: folder(node_dir), current, writing: Mutex::default(), ledger: Ledger::default() }
    }

    fn load(mut self, state: State) -> Result<Loaded> {
        let generation = self.generation();
        let writing = self.writing.get_mut();
        let mut undecodable = None;
        checksum::scan(generation.records(), |key, value| {
            writing.checksum.replace(key, None, Some(value));
            writing.live_bytes += (key.len() + value.len()) as u64;
            undecodable = undecodable.take().or(add_up(&self.ledger, key, value).err());
            Ok(())
        })?;
        if ![state.checksum_before, state.checksum_after].contains(&writing.checksum.0) {
            return Ok(Loaded::Damaged { cause: "it has a hole".into() });
        }
        if let Some(error) = undecodable {
            return Err(error);
        }
        writing.applied = state.applied;
        self.ledger.note_applied(state.applied);
        writing.is_whole = true;
        Ok(Loaded::Whole(Box::new(self)))
    }

    pub fn declare_whole(&self) -> Result<()> {
        let mut writing = self.writing.lock();
        writing.is_whole = true;
        self.generation().save_state(&writing.state())?;
        self.sync()
    }

    fn generation(&self) -> Arc<Generation> {
        self.current.read().clone()
    }

    /// Where replay begins after a crash. Taking that entry in a second time changes nothing.
    pub fn applied(&self) -> Place {
        self.writing.lock().applied
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.generation().database.sync()?)
    }

    /// Why the index takes no more changes until it is opened again, if that is so.
    pub fn failure(&self) -> Option<Failure> {
        self.generation().database.failure()
    }

    pub fn file_len(&self) -> io::Result<u64> {
        self.generation().database.file_len()
    }

    pub fn get(&self, key: Key) -> Result<Option<Record>> {
        self.read(&key.to_vec())
    }

    /// One of the node's own small records.
    pub fn node_state<T: Message + Default>(&self, name: &str) -> Result<Option<T>> {
        self.read(&node_state_key(name))
    }

    pub fn listing(&self, volume: u64) -> Result<Option<Listing>> {
        self.read(&volume_key(volume))
    }

    fn read<T: Message + Default>(&self, key: &[u8]) -> Result<Option<T>> {
        Ok(self.generation().get(key)?.map(|value| decode(&value)).transpose()?)
    }

    /// The records of the shards whose names begin with `prefix`, in order.
    pub fn shards_within(&self, prefix: &[u8]) -> impl Iterator<Item = Result<(ShardKey, Record)>> + use<> {
        let generation = self.generation();
        let entries = generation.records().scan_prefix(shard_key(prefix));
        parsed(generation, entries, parse_shard_key)
    }

    /// The records of the shards whose names come after `start`, in order.
    pub fn shards_after(&self, start: &[u8]) -> impl Iterator<Item = Result<(ShardKey, Record)>> + use<> {
        let generation = self.generation();
        let keys = (Bound::Excluded(shard_key(start)), Bound::Excluded(vec![Key::SHARD + 1]));
        let entries = generation.records().range(keys);
        parsed(generation, entries, parse_shard_key)
    }

    /// The records of labels and then of shards that come after a key, or all of them.
    pub fn records_after(&self, key: Option<Key>) -> impl Iterator<Item = Result<(Key, Record)>> + use<> {
        let generation = self.generation();
        let start = key.map_or(Bound::Unbounded, |key| Bound::Excluded(key.to_vec()));
        let entries = generation.records().range((start, Bound::Unbounded));
        let is_a_record = |entry: &sled::Result<(sled::IVec, sled::IVec)>| {
            !entry.as_ref().is_ok_and(|(key, _)| matches!(key.first(), Some(&NODE_STATE | &VOLUME)))
        };
        parsed(generation, entries.filter(is_a_record), Key::parse)
    }

    /// Replaces a key's record with what `change` makes of it, atomically. `cause` is the entry that asks for that, if one does.
    pub fn update(
        &self,
        key: Key,
        cause: Option<Place>,
        change: impl FnOnce(Option<Record>) -> Option<Record>,
    ) -> Result<()> {
        let mut writing = self.writing.lock();
        let old = self.get(key)?;
        let new = change(old.clone());
        if new != old {
            self.write(&mut writing, &key.to_vec(), new.as_ref().map(encode), cause)?;
            self.ledger.replace(key, old.as_ref(), new.as_ref());
        }
        Ok(())
    }

    pub fn set_node_state(&self, name: &str, record: &impl Message, cause: Option<Place>) -> Result<()> {
        self.write(&mut self.writing.lock(), &node_state_key(name), Some(encode(record)), cause)
    }

    pub fn remove_node_state(&self, name: &str) -> Result<()> {
        self.write(&mut self.writing.lock(), &node_state_key(name), None, None)
    }

    /// Lists a volume that comes after all entries that have been taken in.
    pub fn list(&self, name: Name) -> Result<()> {
        let applied = self.applied();
        if let Some(previous) = self.listing(applied.volume)? {
            self.save_listing(Listing { last_entry: applied.offset, ..previous })?;
        }
        self.save_listing(Listing { name, ..Listing::default() })
    }

    pub fn note_partly_read(&self, name: Name) -> Result<()> {
        self.save_listing(Listing { name, is_partly_read: true, ..Listing::default() })
    }

    pub fn note_obsolete(&self, name: Name) -> Result<()> {
        self.save_listing(Listing { name, is_obsolete: true, ..Listing::default() })
    }

    /// The offset of the last entry of a sealed volume that changed the index.
    pub fn last_entry_of(&self, volume: u64) -> Result<u64> {
        let applied = self.applied();
        if applied.volume == volume {
            return Ok(applied.offset);
        }
        Ok(self.listing(volume)?.unwrap_or_default().last_entry)
    }

    fn save_listing(&self, listing: Listing) -> Result<()> {
        self.write(&mut self.writing.lock(), &volume_key(listing.name.number), Some(encode(&listing)), None)?;
        self.ledger.open_account(listing);
        Ok(())
    }

    pub fn unlist(&self, volume: u64) -> Result<()> {
        self.write(&mut self.writing.lock(), &volume_key(volume), None, None)?;
        self.ledger.close_account(volume);
        Ok(())
    }

    fn write(&self, writing: &mut Writing, key: &[u8], new: Option<Vec<u8>>, cause: Option<Place>) -> Result<()> {
        let generation = self.generation();
        let old = generation.get(key)?;
        let mut checksum = writing.checksum;
        checksum.replace(key, old.as_deref(), new.as_deref());
        let applied = cause.unwrap_or(writing.applied);
        if writing.is_whole {
            generation.save_state(&State {
                checksum_before: writing.checksum.0,
                checksum_after: checksum.0,
                applied,
            })?;
        }
        generation.set(key, new.as_deref())?;
        writing.tell_successor(key, new.as_deref());

        let len_with_key = |value: &[u8]| (key.len() + value.len()) as u64;
        writing.live_bytes += new.as_deref().map_or(0, len_with_key);
        writing.live_bytes -= old.as_deref().map_or(0, len_with_key);
        writing.changes_before_compaction = writing.changes_before_compaction.saturating_sub(1);
        writing.checksum = checksum;
        writing.applied = applied;
        self.ledger.note_applied(applied);
        Ok(())
    }
}

impl Writing {
    /// The state between two changes.
    fn state(&self) -> State {
        State { checksum_before: self.checksum.0, checksum_after: self.checksum.0, applied: self.applied }
    }
}

fn add_up(ledger: &Ledger, key: &[u8], value: &[u8]) -> Result<()> {
    match key.first() {
        Some(&NODE_STATE) => {}
        Some(&VOLUME) => ledger.open_account(decode(value)?),
        _ => ledger.replace(Key::parse(key)?, None, Some(&decode(value)?)),
    }
    Ok(())
}

fn parsed<K>(
    generation: Arc<Generation>,
    entries: impl Iterator<Item = sled::Result<(sled::IVec, sled::IVec)>>,
    parse_key: fn(&[u8]) -> Result<K>,
) -> impl Iterator<Item = Result<(K, Record)>> {
    entries.map(move |entry| {
        let (key, value) = entry.inspect_err(|error| generation.fail_if_damaged(error))?;
        Ok((parse_key(&key)?, decode(&value)?))
    })
}
