//! Writing a volume through sled, so that each byte is written once and never moves.
//!
//! sled rewrites a whole page when it splits it, and after ten changes. So keys go in well ahead
//! with empty values, and pages split while they are tiny. A split leaves a page with nine keys,
//! and filling those is one change short of a rewrite.
//!
//! sled moves pages out of a segment once half of that segment is dead. Here only the empty keys
//! and the splits ever die, and [`MAX_VALUES`] keeps all of them together under half a segment.
//!
//! These figures are sled 0.34.7's `PAGE_CONSOLIDATION_THRESHOLD`, `Node::should_split` and
//! `SEGMENT_CLEANUP_THRESHOLD`. The tests of this module fail if a value is ever written twice.

use std::{fs::File, io, mem};

use regrow_disk::{database::Database, directory};

use super::{
    DRAFT, Found, Name, Scanner, Volumes,
    blocks::{self, Salt},
    chunk::{self, CHUNK_LEN, ChunkHead},
};
use crate::{Result, record::Entry};

const SEGMENT_SIZE: usize = 8 << 20;
const CACHE_CAPACITY: u64 = 1 << 20;
/// Empty keys beyond those in use: enough that the page that is still growing has none of those.
const KEYS_AHEAD: u16 = 32;
pub(super) const MAX_VALUES: u16 = 16_000;

pub(crate) struct Writer {
    name: Name,
    database: Database,
    /// Finds out where sled has put the entries.
    scanner: Scanner,
    /// Chunks that will make up the next value. Small entries share one.
    value: Vec<u8>,
    values: u16,
    /// Keys in sled, the empty ones included.
    keys: u16,
    chunks: u64,
    written_bytes: u64,
    unsynced_entries: usize,
}

impl Volumes {
    /// Makes an empty volume that has no folder of its own name yet. A failure leaves nothing that matters.
    pub fn draft(&self, name: Name) -> io::Result<Writer> {
        let draft = self.dir.join(DRAFT);
        directory::remove_if_present(&draft)?;
        let database = Database::open(&draft, SEGMENT_SIZE, CACHE_CAPACITY)?;
        let scanner = Scanner::new(File::open(draft.join("db"))?, name, 0);
        let value = Vec::new();
        Ok(Writer {
            name,
            database,
            scanner,
            value,
            values: 0,
            keys: 0,
            chunks: 0,
            written_bytes: 0,
            unsynced_entries: 0,
        })
    }

    /// Gives the draft its name, durably.
    pub fn publish(&self, draft: &Writer) -> io::Result<()> {
        self.take_over(&self.dir.join(DRAFT), draft.name)
    }
}

impl Writer {
    pub fn name(&self) -> Name {
        self.name
    }

    pub fn file_len(&self) -> io::Result<u64> {
        self.database.file_len()
    }

    /// An entry is never split between volumes, so the last one may take a volume past `max_bytes`.
    pub fn is_full(&self, max_bytes: u64) -> bool {
        self.written_bytes >= max_bytes || self.values >= MAX_VALUES
    }

    /// Adds an entry with its bytes. It is durable after the next [`Writer::sync`].
    pub fn append(&mut self, entry: Entry, bytes: &[u8]) -> Result<()> {
        let salt = entry.summary.as_ref().map(Salt::of);
        let mut entry = Some(entry);
        for start in (0..chunk::count(bytes.len())).map(|number| number * CHUNK_LEN) {
            let data = &bytes[start..bytes.len().min(start + CHUNK_LEN)];
            if self.value.len() + data.len() > CHUNK_LEN {
                self.insert_value()?;
            }
            let len_before = self.value.len();
            let head = ChunkHead {
                number: self.chunks,
                blocks_len: chunk::stored_len(data.len()) as u32,
                entry: entry.take(),
            };
            head.write(self.name.marker, &mut self.value);
            if let Some(salt) = salt {
                blocks::write(salt, start, data, &mut self.value);
            }
            self.chunks += 1;
            self.written_bytes += (self.value.len() - len_before) as u64;
        }
        self.unsynced_entries += 1;
        Ok(())
    }

    /// Makes the appended entries durable, and returns them as they lie in the file.
    pub fn sync(&mut self) -> Result<Vec<Found>> {
        self.insert_value()?;
        self.database.sync()?;
        self.scanner.refresh();
        let not_found = || io::Error::other("it gives back other bytes than it was given").into();
        (0..mem::take(&mut self.unsynced_entries)).map(|_| self.scanner.next_entry()?.ok_or_else(not_found)).collect()
    }

    pub(super) fn insert_value(&mut self) -> sled::Result<()> {
        if self.value.is_empty() {
            return Ok(());
        }
        let tree = self.database.sled();
        while self.keys <= self.values + KEYS_AHEAD {
            tree.insert(self.keys.to_be_bytes(), &[])?;
            self.keys += 1;
        }
        tree.insert(self.values.to_be_bytes(), &self.value[..])?;
        self.values += 1;
        self.value.clear();
        Ok(())
    }
}
