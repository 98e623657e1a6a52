//! Moving what is live out of one volume, and removing it.

use std::{collections::BTreeMap, fs::File, io, mem};

use super::Report;
use crate::store::{
    Access, Error, Key, Reader, Result, Store,
    failure::is_the_files_fault,
    index::Account,
    log::Change,
    record::{Entry, Place, Record, Soundness},
    soundness::Whole,
    volume::{List, Name, Scanner},
};

/// A step ends after it has found this many live bytes, or looked at this many entries.
const STEP_BYTES: u64 = 4 << 20;
const STEP_ENTRIES: usize = 512;
const MAX_UNSAVED_ENDINGS: usize = 1 << 16;

pub(super) struct Evacuation {
    name: Name,
    stage: Stage,
    /// Entries in other volumes that this one's entries have ended. With this volume gone, a
    /// rebuilt index would take them for live, so they go into those volumes' lists.
    endings: Vec<Place>,
    /// It may hold entries that the index does not know of.
    is_partly_read: bool,
}

enum Stage {
    /// Going through the volume's entries.
    Scanning(Box<Scanner>),
    /// Going through the index, for the live entries that scanning did not find.
    Searching {
        after: Option<Key>,
    },
    Finishing,
}

pub(super) enum Progress {
    Moved {
        bytes: u64,
    },
    Removed,
    /// Its folder stays until the cluster is known to do without it.
    LeftAsStray,
    /// What is left in it is damaged or unreadable.
    WaitsForRepair,
}

/// The live entries that one step has found.
#[derive(Default)]
struct Batch {
    keys: Vec<Key>,
    bytes: u64,
    looked_at: usize,
}

impl Batch {
    fn add(&mut self, key: Key, record: &Record) {
        self.keys.push(key);
        self.bytes += record.span();
    }

    fn is_full(&self) -> bool {
        self.bytes >= STEP_BYTES || self.looked_at >= STEP_ENTRIES
    }
}

impl Evacuation {
    pub fn begin(store: &Store, account: Account) -> Result<Self> {
        let name = account.name;
        let _timed = store.watch.time(Access::Read);
        store.log.seal(name.number);
        let stage = Stage::Searching { after: None };
        let mut evacuation = Self { name, stage, endings: Vec::new(), is_partly_read: account.is_partly_read };
        if !account.is_old_layout() {
            match File::open(store.volumes.file(name)) {
                Ok(file) => evacuation.stage = Stage::Scanning(Box::new(Scanner::new(file, name, 0))),
                Err(error) => evacuation.give_up_scanning(error)?,
            }
        }
        Ok(evacuation)
    }

    pub fn step(&mut self, store: &Store, report: Report) -> Result<Progress> {
        let mut batch = Batch::default();
        self.stage = match mem::replace(&mut self.stage, Stage::Finishing) {
            Stage::Scanning(scanner) => self.scan(store, scanner, &mut batch)?,
            Stage::Searching { after } => self.search(store, after, &mut batch)?,
            Stage::Finishing => return self.finish(store),
        };
        if self.endings.len() >= MAX_UNSAVED_ENDINGS {
            self.save_endings(store)?;
        }
        Ok(Progress::Moved { bytes: self.move_out(store, &batch.keys, report)? })
    }

    fn scan(&mut self, store: &Store, mut scanner: Box<Scanner>, batch: &mut Batch) -> Result<Stage> {
        let _timed = store.watch.time(Access::Read);
        while !batch.is_full() {
            let found = match scanner.next_entry() {
                Ok(Some(found)) => found,
                Ok(None) => return Ok(Stage::Searching { after: None }),
                Err(Error::Io(error)) => {
                    return self.give_up_scanning(error).map(|()| Stage::Searching { after: None });
                }
                Err(error) => return Err(error),
            };
            batch.looked_at += 1;
            if found.entry.mark.is_some() {
                continue;
            }
            let key = Key::parse(&found.entry.key)?;
            let record = store.index.get(key)?;
            let live_place = record.as_ref().map(|record| record.place);
            // What a torn entry would have ended is still live.
            let has_ended_elsewhere = |ended: &Place| ended.volume != self.name.number && Some(*ended) != live_place;
            self.endings.extend(found.entry.ends.filter(has_ended_elsewhere));
            if let Some(record) = record.filter(|record| record.place == found.place) {
                batch.add(key, &record);
            }
        }
        Ok(Stage::Scanning(scanner))
    }

    fn give_up_scanning(&mut self, error: io::Error) -> Result<()> {
        if !is_the_files_fault(&error) {
            return Err(error.into());
        }
        self.is_partly_read |= error.kind() != io::ErrorKind::NotFound;
        Ok(())
    }

    fn search(&self, store: &Store, after: Option<Key>, batch: &mut Batch) -> Result<Stage> {
        if !store.index.ledger.account(self.name.number).is_some_and(|account| account.has_sound_entries()) {
            return Ok(Stage::Finishing);
        }
        let _timed = store.watch.time(Access::Read);
        for entry in store.index.records_after(after) {
            let (key, record) = entry?;
            batch.looked_at += 1;
            if record.place.volume == self.name.number {
                batch.add(key, &record);
            }
            if batch.is_full() {
                return Ok(Stage::Searching { after: Some(key) });
            }
        }
        Ok(Stage::Finishing)
    }

    /// Copies those of the keys that are still in this volume to the newest one. Returns their bytes.
    fn move_out(&self, store: &Store, keys: &[Key], report: Report) -> Result<u64> {
        let _locked = store.locks.lock(keys.iter().copied());
        let mut changes = Vec::new();
        for &key in keys {
            if let Some(record) = store.record(key)?.filter(|record| record.place.volume == self.name.number) {
                changes.extend(change_that_moves(store, key, &record, report)?);
            }
        }
        let bytes = changes.iter().map(|change| change.bytes.len() as u64).sum();
        if !changes.is_empty() {
            store.commit(changes)?;
        }
        Ok(bytes)
    }

    fn save_endings(&mut self, store: &Store) -> Result<()> {
        let mut by_volume: BTreeMap<u64, Vec<u64>> = BTreeMap::new();
        for place in self.endings.drain(..) {
            by_volume.entry(place.volume).or_default().push(place.offset);
        }
        for (volume, offsets) in by_volume {
            let Some(account) = store.index.ledger.account(volume) else { continue };
            let _timed = store.watch.time(Access::Write);
            match store.volumes.extend_list(account.name, List::Ended, &offsets) {
                // That volume has to go too, and must not hold this one up.
                Err(error) if is_the_files_fault(&error) => drop(store.index.ledger.note_damage(volume)),
                other => other?,
            }
        }
        Ok(())
    }

    fn finish(&mut self, store: &Store) -> Result<Progress> {
        let number = self.name.number;
        let Some(account) = store.index.ledger.account(number) else { return Ok(Progress::Removed) };
        if account.live_entries > 0 {
            return Ok(Progress::WaitsForRepair);
        }
        self.save_endings(store)?;
        // No replay may begin in a volume that is gone, and a later volume has to have the mark.
        if store.index.applied().volume <= number {
            store.commit(vec![Change::mark(store.mark())])?;
        }
        let _timed = store.watch.time(Access::Write);
        store.index.sync()?;
        if self.is_partly_read {
            store.index.unlist(number)?;
            return Ok(Progress::LeftAsStray);
        }
        if account.is_old_layout() {
            store.old_layout.write().take();
        }
        store.volumes.remove(self.name)?;
        store.index.unlist(number)?;
        if account.is_old_layout() {
            tracing::info!("all shards have moved to volumes, and the database of the old layout is removed");
        }
        Ok(Progress::Removed)
    }
}

/// A copy of a shard or a label, or the deletion of a useless label. A shard that fails its check stays where it is.
fn change_that_moves(store: &Store, key: Key, record: &Record, report: Report) -> Result<Option<Change>> {
    if let Key::Label(upload) = key
        && (record.soundness() == Soundness::Damaged || !store.has_shard_of(upload)?)
    {
        return Ok(Some(Change::deletion(key, record)));
    }
    if !record.is_sound() {
        return Ok(None);
    }
    let read = if record.summary.file.is_some() {
        store.details(&mut Reader::new(key, record.clone())).map(|details| Whole { details, bytes: Vec::new() })
    } else {
        store.read_whole(key, record.clone())
    };
    match (read, key) {
        (Ok(Whole { details, bytes }), _) => {
            let summary = Some(record.summary.clone());
            let entry =
                Entry { key: key.to_vec(), summary, details, ends: Some(record.place), is_copy: true, mark: None };
            Ok(Some(Change { entry, bytes: bytes.into() }))
        }
        (Err(Error::Damaged), Key::Label(_)) => Ok(Some(Change::deletion(key, record))),
        (Err(error), _) => {
            if let Key::Shard(shard) = key {
                report(shard, &error);
            }
            if error.is_lasting() { Ok(None) } else { Err(error) }
        }
    }
}
