//! The records, as of some entry of the log.

use std::{
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    time::{Duration, Instant},
};

use openraft::EntryPayload;
use parking_lot::Mutex;
use regrow_disk::{
    directory,
    record::{decode, encode},
    tree::{Slice, Tree, Tuning},
};
use regrow_proto::v1::{AppliedState, CatalogCommand};

use super::{empty_ranges::EmptyRanges, faults::unreadable, quick_reads::QuickReads};
use crate::{
    backend::{Changes, Key},
    embedded::raft::{Entry, LogId, Wire},
    keys,
};

/// Holds the `AppliedState`, as of the last checkpoint. Records have longer keys.
const APPLIED: &[u8] = b"\0";
/// Most reads are of one small record.
const TUNING: Tuning = Tuning { block_len: 8 << 10, cache_bytes: 32 << 20 };
/// What a change takes in memory beside its key and its value.
const CHANGE_OVERHEAD: usize = 96;
const REMEMBERED_REMOVALS: usize = 256;
/// A read that takes this long to find its first record has stepped over many tombstones.
const SLOW_SEARCH: Duration = Duration::from_micros(300);

pub type Records = Box<dyn Iterator<Item = io::Result<(Slice, Slice)>> + Send>;

pub struct State {
    tree: Tree,
    /// Held while an entry is applied, which may have to wait for the disk.
    applying: Mutex<EmptyRanges>,
    applied: Mutex<AppliedState>,
    /// Of the changes since the last checkpoint.
    pending_bytes: AtomicUsize,
    flushing: Mutex<()>,
    pub quick_reads: QuickReads,
    // Last, so that the tree is closed first.
    folder: Folder,
}

struct Folder {
    path: PathBuf,
    is_wanted: AtomicBool,
}

impl Drop for Folder {
    fn drop(&mut self) {
        if !*self.is_wanted.get_mut() {
            let path = std::mem::take(&mut self.path);
            // What this leaves, the next start removes.
            drop(std::thread::Builder::new().spawn(move || directory::remove_if_present(&path)));
        }
    }
}

fn is_record(entry: &io::Result<(Slice, Slice)>) -> bool {
    !matches!(entry, Ok((key, _)) if **key == *APPLIED)
}

impl State {
    pub fn create(dir: &Path) -> io::Result<Self> {
        Ok(Self::new(dir, Tree::create(dir, TUNING)?, AppliedState::default()))
    }

    pub fn open(dir: &Path) -> io::Result<Self> {
        let missing = || io::Error::new(io::ErrorKind::InvalidData, "its records are missing");
        let tree = Tree::open(dir, TUNING)?.ok_or_else(missing)?;
        let applied = tree.get(APPLIED)?.map(|applied| decode(&applied)).transpose().map_err(unreadable)?;
        Ok(Self::new(dir, tree, applied.unwrap_or_default()))
    }

    fn new(dir: &Path, tree: Tree, applied: AppliedState) -> Self {
        Self {
            tree,
            applying: Mutex::default(),
            applied: Mutex::new(applied),
            pending_bytes: AtomicUsize::new(0),
            flushing: Mutex::default(),
            quick_reads: QuickReads::default(),
            folder: Folder { path: dir.into(), is_wanted: AtomicBool::new(true) },
        }
    }

    /// The files of a state that is not wanted are removed once nobody reads it any more.
    pub fn set_wanted(&self, is_wanted: bool) {
        self.folder.is_wanted.store(is_wanted, Ordering::Relaxed);
    }

    pub fn applied<T>(&self, look: impl FnOnce(&AppliedState) -> T) -> T {
        look(&self.applied.lock())
    }

    pub fn last_applied(&self) -> Option<LogId> {
        Wire::from_wire(self.applied.lock().last)
    }

    pub fn set_applied(&self, applied: AppliedState) {
        *self.applied.lock() = applied;
        self.pending_bytes.fetch_add(CHANGE_OVERHEAD, Ordering::Relaxed);
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending_bytes.load(Ordering::Relaxed)
    }

    pub fn apply(&self, entry: &Entry) -> io::Result<()> {
        let command = match &entry.payload {
            EntryPayload::Normal(command) => command.decode()?,
            EntryPayload::Blank | EntryPayload::Membership(_) => CatalogCommand::default(),
        };
        let changes: Changes = command.changes.into_iter().map(|change| (change.key, change.value)).collect();
        let mut empty_ranges = self.applying.lock();
        empty_ranges.note_written(&changes);
        self.load(changes);

        let mut applied = self.applied.lock();
        applied.last = Some(entry.log_id.to_wire());
        for (member, floor) in command.floors {
            applied.floors.entry(member).and_modify(|known| *known = floor.max(*known)).or_insert(floor);
        }
        applied.sites.extend(command.sites);
        applied.removed.extend(command.removed);
        if applied.removed.len() > REMEMBERED_REMOVALS {
            applied.removed.remove(0);
        }
        if let EntryPayload::Membership(membership) = &entry.payload {
            applied.membership_id = applied.last;
            let before = applied.membership.replace(membership.to_wire()).unwrap_or_default();
            applied.floors.retain(|member, _| membership.get_node(member).is_some());
            // That of a member which is about to join is recorded ahead.
            applied
                .sites
                .retain(|member, _| membership.get_node(member).is_some() || !before.addresses.contains_key(member));
        }
        Ok(())
    }

    /// Makes changes that no entry stands for, in a state that nobody reads yet.
    pub fn load(&self, changes: Changes) {
        let len =
            |(key, value): (&Key, &Option<Vec<u8>>)| CHANGE_OVERHEAD + key.len() + value.as_ref().map_or(0, Vec::len);
        self.pending_bytes.fetch_add(CHANGE_OVERHEAD + changes.iter().map(len).sum::<usize>(), Ordering::Relaxed);
        self.tree.write(changes);
    }

    /// The first `limit` records in a range. If they show any change of an entry, the next read shows all of them.
    pub fn range(&self, keys: Range<Key>, limit: usize) -> io::Result<Vec<(Key, Vec<u8>)>> {
        if keys.end == keys::after(&keys.start) {
            let value = self.tree.get(&keys.start)?;
            drop(self.applying.lock());
            return Ok(value.into_iter().map(|value| (keys.start.clone(), value.to_vec())).collect());
        }
        let (probe, start) = self.applying.lock().begin_read(&keys);
        let has_skipped = start != keys.start;
        let began = Instant::now();
        let mut records =
            (start < keys.end).then(|| self.records(start..keys.end.clone())).into_iter().flatten().peekable();
        records.peek();
        let is_worth_remembering = has_skipped || began.elapsed() > SLOW_SEARCH;
        let page: io::Result<Vec<_>> =
            records.take(limit).map(|record| record.map(|(key, value)| (key.to_vec(), value.to_vec()))).collect();
        let found = page.as_ref().ok().filter(|_| is_worth_remembering && limit > 0);
        self.applying.lock().end_read(probe, found.map(|page| page.first().map_or(&keys.end, |(key, _)| key)));
        page
    }

    pub fn records(&self, keys: Range<Key>) -> impl DoubleEndedIterator<Item = io::Result<(Slice, Slice)>> + use<> {
        self.tree.range(keys).filter(is_record)
    }

    /// All records as they are now, whatever is applied later, with the entry that they are as of.
    pub fn view(&self) -> (AppliedState, Records) {
        let _between_entries = self.applying.lock();
        (self.applied.lock().clone(), Box::new(self.tree.view().filter(is_record)))
    }

    /// Makes the state durable, and returns a view of what it has made so.
    pub fn checkpoint(&self) -> io::Result<(AppliedState, Records)> {
        let _flushing = self.flushing.lock();
        let between_entries = self.applying.lock();
        let applied = self.applied.lock().clone();
        let has_changes = self.pending_bytes.swap(0, Ordering::Relaxed) > 0;
        if has_changes {
            self.tree.write([(APPLIED.to_vec(), Some(encode(&applied)))].into());
            self.tree.seal();
        }
        let records = Box::new(self.tree.view().filter(is_record));
        drop(between_entries);
        self.quick_reads.hold_off(|| self.tree.flush())?;
        Ok((applied, records))
    }

    /// Compacts the tree if that is due, and the disk has the room that it may take.
    pub fn compact_if_due(&self) -> io::Result<()> {
        if !self.tree.needs_compaction() {
            return Ok(());
        }
        let disk = rustix::fs::statvfs(&self.folder.path)?;
        let has_room = disk.f_bavail.saturating_mul(disk.f_frsize) > self.tree.footprint().bytes;
        if has_room { self.quick_reads.hold_off(|| self.tree.compact()) } else { Ok(()) }
    }
}
