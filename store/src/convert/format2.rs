//! The *old index*: the sled database in which format 2 kept its records. It is only ever read.
//!
//! Each compaction made a new *generation* of it, in a folder with the next number.

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
};

use prost::Message;
use regrow_disk::{checksum::Checksum, database::Database, directory, record::decode};

use super::{format1, old_sled};
use crate::{
    error::{Error, Result},
    index,
    key::Key,
    record::{Name, Place, Record},
    volume::Volumes,
};

const SEGMENT_SIZE: usize = 256 << 10;
const STATE: &str = "state";
/// The first bytes of the keys that are no [`Key`].
const NODE_STATE: u8 = b'n';
const VOLUME: u8 = b'v';

/// It was written just before each change. A crash may fall between the two, so either checksum is right.
/// A generation that has no state was never finished.
#[derive(Clone, Copy, prost::Message)]
pub(crate) struct State {
    #[prost(fixed64, tag = 1)]
    pub checksum_before: u64,
    #[prost(fixed64, tag = 2)]
    pub checksum_after: u64,
    /// The last entry that has changed the index, or was about to.
    #[prost(message, required, tag = 3)]
    pub applied: Place,
}

/// The record of a volume.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Listing {
    #[prost(message, required, tag = 1)]
    pub name: Name,
    #[prost(bool, tag = 2)]
    pub is_partly_read: bool,
    /// The offset of its last entry that changed the index. It was set when the next volume was listed.
    #[prost(uint64, tag = 3)]
    pub last_entry: u64,
    #[prost(bool, tag = 4)]
    pub is_obsolete: bool,
}

pub(super) struct OldIndex {
    database: Database,
    pub state: State,
    pub listings: BTreeMap<u64, Listing>,
}

/// The folders of its generations, the latest first.
pub(super) fn generations(node_dir: &Path) -> io::Result<Vec<PathBuf>> {
    let dir = index::folder(node_dir);
    let mut numbers: Vec<u64> = directory::names(&dir)?.iter().filter_map(|name| name.parse().ok()).collect();
    numbers.sort_unstable();
    Ok(numbers.iter().rev().map(|number| dir.join(number.to_string())).collect())
}

impl OldIndex {
    /// Opens the latest generation that was finished, and checks all of it. `visit` is shown each record meanwhile.
    pub fn open(node_dir: &Path, visit: impl FnMut(&Record) -> Result<()>) -> Result<Option<Self>> {
        for folder in generations(node_dir)? {
            let database = old_sled::open(&folder, SEGMENT_SIZE)?;
            if let Some(state) = old_sled::read(|| database.sled().open_tree(STATE)?.get(STATE))? {
                return Self::check(database, decode(&state)?, visit).map(Some);
            }
        }
        Ok(None)
    }

    fn check(database: Database, state: State, mut visit: impl FnMut(&Record) -> Result<()>) -> Result<Self> {
        let mut checksum = Checksum::default();
        let mut listings = BTreeMap::new();
        old_sled::scan(database.sled(), |key, value| {
            checksum.add(key, value);
            match key.first() {
                Some(&NODE_STATE) => {}
                Some(&VOLUME) => {
                    let listing: Listing = decode(value)?;
                    listings.insert(listing.name.number, listing);
                }
                _ => visit(&decode(value)?)?,
            }
            Ok(())
        })?;
        if ![state.checksum_before, state.checksum_after].contains(&checksum.0) {
            return Err(Error::Unlistable("it has a hole".into()));
        }
        Ok(Self { database, state, listings })
    }

    /// Format 2 synced its index before it removed a volume. So a gap among those that it has yet to take in means
    /// that the index has been set back.
    pub fn can_catch_up(&self, volumes: &Volumes) -> io::Result<bool> {
        let first = self.state.applied.volume.max(format1::VOLUME + 1);
        let recent = volumes.on_disk()?.into_iter().filter(|name| name.number >= first);
        Ok(recent.zip(first..).all(|(name, number)| name.number == number))
    }

    /// One of the node's own small records.
    pub fn node_state<T: Message + Default>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.database.sled().get([&[NODE_STATE], name.as_bytes()].concat())?.as_deref().map(decode).transpose()?)
    }

    /// Shows `visit` the record of each shard and label.
    pub fn for_each(&self, mut visit: impl FnMut(Key, Record) -> Result<()>) -> Result<()> {
        old_sled::scan(self.database.sled(), |key, value| match key.first() {
            Some(&NODE_STATE | &VOLUME) => Ok(()),
            _ => visit(Key::parse(key)?, decode(value)?),
        })
    }
}
