//! An ordered map on the disk that keeps no log of its own, for a caller that has one.
//!
//! It is a log-structured merge tree. Changes gather in memory, and a *flush* writes them to a *table*, which is a
//! sorted file that never changes. *Compaction* merges tables. A crash sets the tree back to its last flush. Every block
//! of a table has a checksum, so damage gives an error and never a wrong answer. Opening reads little of each table.

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    ops::RangeBounds,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use lsm_tree::Slice;
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, Guard, SeqNo, SequenceNumberCounter,
    compaction::Leveled,
    config::{
        BlockSizePolicy, BloomConstructionPolicy, FilterPolicy,
        FilterPolicyEntry::{self, Bloom},
        PinningPolicy,
    },
};
use parking_lot::Mutex;

use crate::{database::without_panicking, directory};

const TABLE_LEN: u64 = 32 << 20;
/// Each flush adds a *run* of tables, which every lookup has to consider until it is merged.
const RUNS_TO_COMPACT: usize = 8;
/// With this many, a flush compacts first. The manifest counts runs in one byte.
const MAX_RUNS: usize = 200;
const MAX_MERGES_A_COMPACTION: usize = 64;
/// Everything is merged once this part of the entries only mark deletions, and there are enough of them to matter.
const TOMBSTONE_PART: u64 = 8;
const LEAST_TOMBSTONES: u64 = 1000;
/// Names the *manifest*, which is the file that lists the tables, and has its checksum.
const CURRENT: &str = "current";
/// Reads see the latest value of each key, and no earlier value is kept for them.
const LATEST: SeqNo = SeqNo::MAX;
/// More than the flushes and compactions that can end while a view is being opened. Each takes a number.
const NUMBERS_SKIPPED_BY_A_VIEW: SeqNo = 1 << 16;

/// How a tree trades memory for the speed of its reads.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// A lookup reads one block. The first key of every block stays in memory.
    pub block_len: u32,
    /// For the blocks that were read last.
    pub cache_bytes: u64,
}

/// Keys with their new values, or with `None` to remove them.
pub type Batch = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// An ordered map on the disk. After a failed flush or compaction, it must be opened again before the next.
pub struct Tree {
    tree: AnyTree,
    dir: PathBuf,
    /// Numbers the batches.
    sequence: SequenceNumberCounter,
    /// Rises whenever the set of tables changes.
    revision: SequenceNumberCounter,
    writing: Mutex<()>,
    compacting: Mutex<()>,
    footprint: Mutex<Footprint>,
}

/// What a tree's tables take on the disk.
#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    /// Their lengths together.
    pub bytes: u64,
    /// Their number.
    pub files: u64,
}

fn io_error(error: lsm_tree::Error) -> io::Error {
    match error {
        // A file that is too short has it seek to before the start.
        lsm_tree::Error::Io(error) if error.kind() == io::ErrorKind::InvalidInput => {
            io::ErrorKind::UnexpectedEof.into()
        }
        lsm_tree::Error::Io(error) => error,
        damage => io::Error::new(io::ErrorKind::InvalidData, damage),
    }
}

impl Tree {
    /// Opens the tree in a directory, if it has one. This needs no free space.
    pub fn open(dir: &Path, tuning: Tuning) -> io::Result<Option<Self>> {
        let Some(current) = directory::if_present(fs::read(dir.join(CURRENT)))? else { return Ok(None) };
        check_manifest(dir, &current)?;
        Self::open_or_create(dir, tuning).map(Some)
    }

    /// Makes an empty tree in place of whatever is in a directory.
    pub fn create(dir: &Path, tuning: Tuning) -> io::Result<Self> {
        discard(dir)?;
        directory::remove_if_present(dir)?;
        directory::create_durably(dir)?;
        Self::open_or_create(dir, tuning)
    }

    fn open_or_create(dir: &Path, tuning: Tuning) -> io::Result<Self> {
        let sequence = SequenceNumberCounter::default();
        let revision = SequenceNumberCounter::default();
        let config = Config::new(dir, sequence.clone(), revision.clone())
            .use_cache(Arc::new(Cache::with_capacity_bytes(tuning.cache_bytes)))
            // Every table stays open, so that a lookup never fails for lack of a file descriptor.
            .use_descriptor_table(None)
            .data_block_size_policy(BlockSizePolicy::all(tuning.block_len))
            .index_block_pinning_policy(PinningPolicy::all(true))
            .index_block_partitioning_policy(PinningPolicy::all(false))
            // Only the latest runs have filters. Those of the rest would not fit in memory, and reading one costs a seek too.
            .filter_policy(FilterPolicy::new([
                Bloom(BloomConstructionPolicy::BitsPerKey(10.0)),
                FilterPolicyEntry::None,
            ]));
        let tree = without_panicking(|| config.open())?.map_err(io_error)?;
        sequence.set(tree.get_highest_persisted_seqno().map_or(1, |highest| highest + 1));
        let tree = Self {
            tree,
            dir: dir.to_owned(),
            sequence,
            revision,
            writing: Mutex::new(()),
            compacting: Mutex::new(()),
            footprint: Mutex::default(),
        };
        tree.measure();
        Ok(tree)
    }

    /// The value of a key.
    pub fn get(&self, key: &[u8]) -> io::Result<Option<Slice>> {
        self.tree.get(key, LATEST).map_err(io_error)
    }

    /// Some keys with their values, in order. Changes that are made meanwhile may or may not show.
    pub fn range<R: RangeBounds<Vec<u8>>>(
        &self,
        keys: R,
    ) -> impl DoubleEndedIterator<Item = io::Result<(Slice, Slice)>> + use<R> {
        self.tree.range(keys, LATEST, None).map(|entry| entry.into_inner().map_err(io_error))
    }

    /// All keys with their values as they are now, in order. No later change shows. Until it is dropped, it keeps the
    /// tables and the changes in memory that it needs.
    pub fn view(&self) -> impl Iterator<Item = io::Result<(Slice, Slice)>> + Send + use<> {
        let _between_batches = self.writing.lock();
        let first_hidden = self.sequence.get() + NUMBERS_SKIPPED_BY_A_VIEW;
        let entries = self.tree.iter(first_hidden, None);
        self.sequence.fetch_max(first_hidden);
        entries.map(|entry| entry.into_inner().map_err(io_error))
    }

    /// Makes changes in memory. A crash keeps all or none of them, but a reader may see some before the others.
    pub fn write(&self, batch: Batch) {
        let _writing = self.writing.lock();
        let number = self.sequence.next();
        for (key, value) in batch {
            match value {
                Some(value) => self.tree.insert(key, value, number),
                None => self.tree.remove(key, number),
            };
        }
    }

    /// Sets the changes so far aside for the next flush.
    pub fn seal(&self) {
        let _between_batches = self.writing.lock();
        self.tree.rotate_memtable();
    }

    /// Makes the sealed changes durable.
    pub fn flush(&self) -> io::Result<()> {
        if self.tree.l0_run_count() >= MAX_RUNS {
            self.compact()?;
        }
        self.tree.flush(&self.tree.get_flush_lock(), LATEST).map_err(io_error)?;
        self.measure();
        Ok(())
    }

    /// Whether a compaction would speed up reads or give space back.
    pub fn needs_compaction(&self) -> bool {
        self.tree.l0_run_count() >= RUNS_TO_COMPACT || self.has_many_tombstones()
    }

    fn has_many_tombstones(&self) -> bool {
        self.tree.tombstone_count() >= LEAST_TOMBSTONES.max(self.tree.approximate_len() as u64 / TOMBSTONE_PART)
    }

    /// Merges tables, while reads, writes and flushes go on. It may need as much room again as the tree takes.
    pub fn compact(&self) -> io::Result<()> {
        let _compacting = self.compacting.lock();
        if self.has_many_tombstones() {
            self.tree.major_compact(TABLE_LEN, LATEST).map_err(io_error)?;
        } else {
            let strategy = Arc::new(Leveled::default().with_l0_threshold(1).with_table_target_size(TABLE_LEN));
            for _ in 0..MAX_MERGES_A_COMPACTION {
                let before = self.revision.get();
                self.tree.compact(strategy.clone(), LATEST).map_err(io_error)?;
                if self.revision.get() == before {
                    break;
                }
            }
        }
        self.measure();
        Ok(())
    }

    fn measure(&self) {
        let footprint = Footprint { bytes: self.tree.disk_space(), files: self.tree.table_count() as u64 };
        *self.footprint.lock() = footprint;
    }

    /// As of the last flush or compaction. This never waits for the disk.
    pub fn footprint(&self) -> Footprint {
        *self.footprint.lock()
    }

    /// Reads every table to its end, to learn whether the disk can. No compaction may be under way.
    pub fn read_tables(&self) -> io::Result<()> {
        for table in fs::read_dir(self.dir.join("tables"))? {
            if let Some(mut file) = directory::if_present(File::open(table?.path()))? {
                io::copy(&mut file, &mut io::sink())?;
            }
        }
        Ok(())
    }
}

/// Has the tree in a directory count as absent from now on, in one durable step.
pub fn discard(dir: &Path) -> io::Result<()> {
    match directory::if_present(fs::remove_file(dir.join(CURRENT)))? {
        Some(()) => directory::sync(dir),
        None => Ok(()),
    }
}

/// lsm-tree stores the manifest's checksum and never checks it. `current` is the manifest's number (8 bytes) and its
/// XXH3 (16), both little-endian, and a zero.
fn check_manifest(dir: &Path, current: &[u8]) -> io::Result<()> {
    let damaged = || io::Error::new(io::ErrorKind::InvalidData, "its list of tables does not match its checksum");
    let (number, rest) = current.split_first_chunk().ok_or_else(damaged)?;
    let manifest = fs::read(dir.join(format!("v{}", u64::from_le_bytes(*number))))?;
    let checksum = xxhash_rust::xxh3::xxh3_128(&manifest).to_le_bytes();
    if rest.starts_with(&checksum) { Ok(()) } else { Err(damaged()) }
}
