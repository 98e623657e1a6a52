//! The index: a record for each shard and label, and an account for each volume.
//!
//! The volumes are its log. It knows the last entry that it has taken in, so a write need not wait for it, a crash
//! costs only a short replay, and it can be rebuilt. What stays in memory does not depend on how much it holds.

mod account;
mod flush;
mod rows;
mod totals;
mod transaction;

use std::{
    ops::Range,
    path::{Path, PathBuf},
    sync::{OnceLock, atomic::AtomicBool},
};

use parking_lot::Mutex;
use prost::Message;
use regrow_disk::{
    database::Failure,
    record::decode,
    tree::{Slice, Tree, Tuning},
};

use self::flush::Backlog;
pub use self::totals::Usage;
pub(crate) use self::{
    account::{Account, LEAST_GAIN, Status, rank},
    flush::MAX_UNFLUSHED_VOLUMES,
    totals::Totals,
    transaction::Transaction,
};
use crate::{
    error::Result,
    key::{Key, ShardKey},
    record::{Name, Place, Record},
};

/// Large blocks, so that the first keys of those of a full disk fit in memory.
const TUNING: Tuning = Tuning { block_len: 32 << 10, cache_bytes: 4 << 20 };

pub(crate) struct Index {
    dir: PathBuf,
    tree: Tree,
    /// Held for each transaction.
    writing: Mutex<()>,
    flushing: Mutex<()>,
    /// Never held across disk work, as heartbeats read it.
    memory: Mutex<Memory>,
    failure: OnceLock<Failure>,
    /// What has shown that its files do not have what was written to them.
    damage: OnceLock<String>,
    is_closed: AtomicBool,
}

struct Memory {
    state: State,
    backlog: Backlog,
    first_unflushed_volume: u64,
}

/// Stored with each flush.
#[derive(Clone, PartialEq, prost::Message)]
struct State {
    #[prost(enumeration = "Stage", tag = 1)]
    stage: i32,
    /// The last entry that has been taken in.
    #[prost(message, required, tag = 2)]
    applied: Place,
    #[prost(message, required, tag = 3)]
    next_volume: Name,
    #[prost(message, required, tag = 4)]
    totals: Totals,
}

/// How far the index has been built.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(crate) enum Stage {
    /// It counts as absent at the next opening.
    Draft = 0,
    /// It has yet to take in the volumes after its last entry, whatever their names.
    Rebuilding = 1,
    Whole = 2,
}

pub(crate) fn folder(node_dir: &Path) -> PathBuf {
    node_dir.join("index")
}

pub(crate) fn tree_folder(node_dir: &Path) -> PathBuf {
    folder(node_dir).join("tree")
}

impl Index {
    /// `None` if there is no index, or only a draft.
    pub fn open(node_dir: &Path) -> Result<Option<Self>> {
        let Some(tree) = Tree::open(&tree_folder(node_dir), TUNING)? else { return Ok(None) };
        let state: State = tree.get(rows::STATE)?.as_deref().map(decode).transpose()?.unwrap_or_default();
        Ok((state.stage() != Stage::Draft).then(|| Self::new(node_dir, tree, state)))
    }

    /// Makes an empty draft in place of any other index.
    pub fn create(node_dir: &Path) -> Result<Self> {
        let state = State { next_volume: Name::random(1), ..State::default() };
        regrow_disk::directory::create_durably(&folder(node_dir))?;
        Ok(Self::new(node_dir, Tree::create(&tree_folder(node_dir), TUNING)?, state))
    }

    fn new(node_dir: &Path, tree: Tree, state: State) -> Self {
        let memory = Memory { first_unflushed_volume: state.next_volume.number, state, backlog: Backlog::default() };
        Self {
            dir: tree_folder(node_dir),
            tree,
            writing: Mutex::new(()),
            flushing: Mutex::new(()),
            memory: Mutex::new(memory),
            failure: OnceLock::new(),
            damage: OnceLock::new(),
            is_closed: AtomicBool::new(false),
        }
    }

    /// Makes the changes of `work`, unless that fails.
    pub fn transact<T>(&self, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        let writing = self.writing.lock();
        let before = self.memory.lock().state.clone();
        let mut transaction = Transaction::begin(self, before.clone());
        let value = work(&mut transaction)?;
        let outcome = transaction.end();
        if outcome.rows.is_empty() && outcome.state == before {
            return Ok(value);
        }
        let mut backlog = self.memory.lock().backlog;
        backlog.add(&outcome);
        self.tree.write(outcome.rows);
        let mut memory = self.memory.lock();
        memory.state = outcome.state;
        memory.backlog = backlog;
        drop((memory, writing));
        if backlog.is_over_limit() {
            self.flush()?;
            if self.stage() != Stage::Whole {
                self.compact_if_due()?;
            }
        }
        Ok(value)
    }

    pub fn stage(&self) -> Stage {
        self.memory.lock().state.stage()
    }

    /// The last entry that has been taken in.
    pub fn applied(&self) -> Place {
        self.memory.lock().state.applied
    }

    /// The name that the next volume gets.
    pub fn next_volume(&self) -> Name {
        self.memory.lock().state.next_volume
    }

    pub fn totals(&self) -> Totals {
        self.memory.lock().state.totals.clone()
    }

    pub fn get(&self, key: Key) -> Result<Option<Record>> {
        self.read(&key.to_vec())
    }

    /// One of the node's own small records.
    pub fn node_state<T: Message + Default>(&self, name: &str) -> Result<Option<T>> {
        self.read(&rows::node_state(name))
    }

    pub fn account(&self, volume: u64) -> Result<Option<Account>> {
        self.read(&rows::volume(volume))
    }

    /// Whether a record points to a spill file.
    pub fn has_spill_file(&self, number: u64) -> Result<bool> {
        Ok(self.row(&rows::spill_file(number))?.is_some())
    }

    /// The records of the shards whose names begin with `prefix`, in order.
    pub fn shards_within(&self, prefix: &[u8]) -> impl Iterator<Item = Result<(ShardKey, Record)>> + use<'_> {
        let start = rows::shard(prefix);
        let end = [&start[..], &[u8::MAX; 32]].concat();
        self.shards(start..end)
    }

    /// The records of the shards whose names come after `name`, in order.
    pub fn shards_after(&self, name: &[u8]) -> impl Iterator<Item = Result<(ShardKey, Record)>> + use<'_> {
        self.shards(rows::onwards(rows::after(rows::shard(name))))
    }

    fn shards(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Result<(ShardKey, Record)>> {
        self.rows(keys).map(|row| row.and_then(|(key, value)| Ok((rows::parse_shard(&key)?, decode(&value)?))))
    }

    /// The records of labels and then of shards that come after a key, or all of them.
    pub fn records_after(&self, key: Option<Key>) -> impl Iterator<Item = Result<(Key, Record)>> {
        let start = key.map(|key| rows::after(key.to_vec())).unwrap_or_default();
        let of_kind = move |kind: u8| self.rows(start.clone().max(vec![kind])..vec![kind + 1]);
        let rows = [Key::LABEL, Key::SHARD].into_iter().flat_map(of_kind);
        rows.map(|row| row.and_then(|(key, value)| Ok((Key::parse(&key)?, decode(&value)?))))
    }

    /// The live entries from one place to before another, in the order in which they lie on the disk.
    pub fn entries_within(&self, places: Range<Place>) -> impl Iterator<Item = Result<(Key, Record)>> {
        let look_up = |(place, key): (Slice, Slice)| {
            let key = Key::parse(&key)?;
            let is_still_there = |record: &Record| rows::place(record.place) == *place;
            Ok(self.get(key)?.filter(is_still_there).map(|record| (key, record)))
        };
        self.rows(rows::place(places.start)..rows::place(places.end))
            .filter_map(move |row| row.and_then(look_up).transpose())
    }

    /// The accounts from that of one volume on, the oldest first.
    pub fn accounts_from(&self, volume: u64) -> impl Iterator<Item = Result<Account>> {
        self.rows(rows::onwards(rows::volume(volume))).map(|row| Ok(decode(&row?.1)?))
    }

    /// The accounts of those among some volumes that have a rank, the oldest first.
    pub fn ranked(&self, rank: u8, volumes: Range<u64>) -> impl Iterator<Item = Result<Account>> {
        let look_up = move |(key, _): (Slice, Slice)| {
            Ok(self.account(rows::parse_queued_volume(&key)?)?.filter(|account| account.rank() == Some(rank)))
        };
        let keys = rows::queued(rank, volumes.start)..rows::queued(rank, volumes.end);
        self.rows(keys).filter_map(move |row| row.and_then(look_up).transpose())
    }

    fn read<T: Message + Default>(&self, key: &[u8]) -> Result<Option<T>> {
        Ok(self.row(key)?.as_deref().map(decode).transpose()?)
    }

    fn row(&self, key: &[u8]) -> Result<Option<Slice>> {
        Ok(self.tree.get(key).map_err(|error| self.fail(error))?)
    }

    fn rows(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Result<(Slice, Slice)>> {
        let rows = (!keys.is_empty()).then(|| self.tree.range(keys));
        rows.into_iter().flatten().map(|row| Ok(row.map_err(|error| self.fail(error))?))
    }
}
