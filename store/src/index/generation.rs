//! One sled database of the index. Each compaction makes the next, in a folder with the next number.

use std::{
    io,
    path::{Path, PathBuf},
};

use regrow_disk::{
    database::Database,
    directory,
    record::{decode, encode},
};

use crate::{error::Result, record::Place};

/// Small, as sled's file is a few segments longer than it need be. A page of records stays under a quarter of one.
const SEGMENT_SIZE: usize = 256 << 10;
const CACHE_CAPACITY: u64 = 8 << 20;
const STATE: &str = "state";

/// Written just before each change. A crash may fall between the two, so either checksum is right.
/// A generation that has no state was never finished.
#[derive(Clone, Copy, prost::Message)]
pub(super) struct State {
    #[prost(fixed64, tag = 1)]
    pub checksum_before: u64,
    #[prost(fixed64, tag = 2)]
    pub checksum_after: u64,
    /// The last entry that has changed the index, or is about to.
    #[prost(message, required, tag = 3)]
    pub applied: Place,
}

pub(super) struct Generation {
    pub number: u64,
    pub database: Database,
    /// A tree of its own, so that its many changes do not have sled rewrite pages of records.
    state: sled::Tree,
}

pub(super) fn folder(dir: &Path, number: u64) -> PathBuf {
    dir.join(number.to_string())
}

impl Generation {
    /// Opens the latest generation that was finished, and removes all others.
    pub fn open_latest(dir: &Path) -> Result<Option<(Self, State)>> {
        let mut latest = None;
        for number in numbers(dir)?.into_iter().rev() {
            if latest.is_none() {
                let generation = Self::open(dir, number)?;
                if let Some(state) = generation.state.get(STATE)? {
                    latest = Some((generation, decode(&state)?));
                    continue;
                }
            }
            directory::remove_if_present(&folder(dir, number))?;
        }
        Ok(latest)
    }

    pub fn replace_all(dir: &Path) -> Result<Self> {
        directory::remove_if_present(dir)?;
        Self::create(dir, 1)
    }

    pub fn create(dir: &Path, number: u64) -> Result<Self> {
        directory::remove_if_present(&folder(dir, number))?;
        Self::open(dir, number)
    }

    fn open(dir: &Path, number: u64) -> Result<Self> {
        let database = Database::open(&folder(dir, number), SEGMENT_SIZE, CACHE_CAPACITY)?;
        let state = database.sled().open_tree(STATE)?;
        Ok(Self { number, database, state })
    }

    /// For reading.
    pub fn records(&self) -> &sled::Tree {
        self.database.sled()
    }

    pub fn get(&self, key: &[u8]) -> sled::Result<Option<sled::IVec>> {
        self.records().get(key).inspect_err(|error| self.fail_if_damaged(error))
    }

    pub fn set(&self, key: &[u8], value: Option<&[u8]>) -> sled::Result<()> {
        let written = match value {
            Some(value) => self.records().insert(key, value),
            None => self.records().remove(key),
        };
        written.map(drop).inspect_err(|error| self.fail(error))
    }

    pub fn save_state(&self, state: &State) -> sled::Result<()> {
        self.state.insert(STATE, encode(state)).map(drop).inspect_err(|error| self.fail(error))
    }

    /// The node then restarts itself, finds the damage again, and rebuilds the index.
    pub fn fail_if_damaged(&self, error: &sled::Error) {
        if matches!(error, sled::Error::Corruption { .. }) {
            self.fail(error);
        }
    }

    /// After a write that failed, nobody knows whether sled has made the change.
    fn fail(&self, error: &sled::Error) {
        self.database.fail(&io::Error::from(error.clone()));
    }
}

fn numbers(dir: &Path) -> io::Result<Vec<u64>> {
    let mut numbers: Vec<u64> = directory::names(dir)?.iter().filter_map(|name| name.parse().ok()).collect();
    numbers.sort_unstable();
    Ok(numbers)
}
