//! Moving what is live out of one volume, and removing it.

use std::{fs::File, io, mem};

use super::{Report, endings::Endings};
use crate::store::{
    Access, Error, Key, Reader, Result, Store,
    failure::is_the_files_fault,
    index::Account,
    log::Change,
    record::{Entry, Place, Record, Soundness},
    soundness::Whole,
    volume::{Name, OLD_LAYOUT, Scanner},
};

/// A step ends after it has found this many live bytes, or looked at this many entries.
const STEP_BYTES: u64 = 4 << 20;
const STEP_ENTRIES: usize = 512;

pub(super) struct Evacuation {
    name: Name,
    stage: Stage,
    endings: Endings,
    /// The older volumes that are yet to be compared with the index, as damage has hidden some of
    /// this one's entries. Those may have ended entries in any of them.
    uncompared: Vec<Name>,
    /// It may hold entries that the index does not know of.
    is_partly_read: bool,
}

enum Stage {
    Beginning,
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
    pub fn new(store: &Store, account: Account) -> Self {
        store.log.seal(account.name.number);
        Self {
            name: account.name,
            stage: Stage::Beginning,
            endings: Endings::default(),
            uncompared: Vec::new(),
            is_partly_read: account.is_partly_read,
        }
    }

    pub fn volume(&self) -> u64 {
        self.name.number
    }

    pub fn step(&mut self, store: &Store, report: Report) -> Result<Progress> {
        let mut batch = Batch::default();
        self.stage = match mem::replace(&mut self.stage, Stage::Finishing) {
            Stage::Beginning => self.open(store)?,
            Stage::Scanning(scanner) => self.scan(store, scanner, &mut batch)?,
            Stage::Searching { after } => self.search(store, after, &mut batch)?,
            Stage::Finishing => return self.finish(store),
        };
        Ok(Progress::Moved { bytes: self.move_out(store, &batch.keys, report)? })
    }

    fn open(&mut self, store: &Store) -> Result<Stage> {
        if self.name.number == OLD_LAYOUT {
            return Ok(Stage::Searching { after: None });
        }
        let _timed = store.watch.time(Access::Read);
        match File::open(store.volumes.file(self.name)) {
            Ok(file) => Ok(Stage::Scanning(Box::new(Scanner::new(file, self.name, 0)))),
            Err(error) => self.give_up_scanning(store, error),
        }
    }

    fn scan(&mut self, store: &Store, mut scanner: Box<Scanner>, batch: &mut Batch) -> Result<Stage> {
        let _timed = store.watch.time(Access::Read);
        while !batch.is_full() {
            let found = match scanner.next_entry() {
                Ok(Some(found)) => found,
                Ok(None) => {
                    if !scanner.has_found_all_up_to(store.index.last_entry_of(self.name.number)?) {
                        self.note_hidden_entries(store);
                    }
                    return Ok(Stage::Searching { after: None });
                }
                Err(Error::Io(error)) => return self.give_up_scanning(store, error),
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
            if let Some(ended) = found.entry.ends.filter(has_ended_elsewhere) {
                self.endings.add(store, ended)?;
            }
            if let Some(record) = record.filter(|record| record.place == found.place) {
                batch.add(key, &record);
            }
        }
        Ok(Stage::Scanning(scanner))
    }

    fn give_up_scanning(&mut self, store: &Store, error: io::Error) -> Result<Stage> {
        if !is_the_files_fault(&error) {
            return Err(error.into());
        }
        self.is_partly_read |= error.kind() != io::ErrorKind::NotFound;
        self.note_hidden_entries(store);
        Ok(Stage::Searching { after: None })
    }

    fn note_hidden_entries(&mut self, store: &Store) {
        // Of a volume that was only partly read, the index does not know every live entry.
        let can_be_compared = |account: &Account| account.name < self.name && !account.is_partly_read;
        let older = store.index.ledger.accounts().into_iter().filter(can_be_compared);
        self.uncompared = older.map(|account| account.name).collect();
    }

    fn search(&self, store: &Store, after: Option<Key>, batch: &mut Batch) -> Result<Stage> {
        let has_something_to_move = |account: Account| account.live_entries > 0 && account.can_be_worked_on();
        if !store.index.ledger.account(self.name.number).is_some_and(has_something_to_move) {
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

    fn finish(&mut self, store: &Store) -> Result<Progress> {
        let number = self.name.number;
        let Some(account) = store.index.ledger.account(number) else { return Ok(Progress::Removed) };
        if account.live_entries > 0 {
            return Ok(Progress::WaitsForRepair);
        }
        if let Some(older) = self.uncompared.pop() {
            self.endings.recover_from_index(store, older)?;
            return Ok(Progress::Moved { bytes: 0 });
        }
        self.endings.save(store)?;
        // No replay may begin in a volume that is gone, and a later volume has to have the mark.
        if store.index.applied().volume <= number {
            store.commit(vec![Change::mark(store.mark())])?;
        }
        let _timed = store.watch.time(Access::Write);
        if self.is_partly_read {
            store.index.sync()?;
            store.index.unlist(number)?;
            return Ok(Progress::LeftAsStray);
        }
        store.index.note_obsolete(self.name)?;
        store.index.sync()?;
        store.remove_volume(self.name)?;
        Ok(Progress::Removed)
    }
}

impl Store {
    /// Removes the volumes that the vacuum was about to remove when the node last stopped.
    pub(in crate::store) fn remove_obsolete_volumes(&self) -> Result<()> {
        for Account { name, .. } in self.index.ledger.accounts() {
            let is_obsolete = self.index.listing(name.number)?.is_some_and(|listing| listing.is_obsolete);
            if is_obsolete && let Err(error) = self.remove_volume(name) {
                tracing::warn!(volume = %name, %error, "an empty volume cannot be removed for now");
            }
        }
        Ok(())
    }

    fn remove_volume(&self, name: Name) -> Result<()> {
        let is_old_layout = name.number == OLD_LAYOUT;
        if is_old_layout {
            self.old_layout.write().take();
        }
        self.volumes.remove(name)?;
        self.index.unlist(name.number)?;
        if is_old_layout {
            tracing::info!("all shards have moved to volumes, and the database of the old layout is removed");
        }
        Ok(())
    }
}

/// Whether a label is past saving. The coordinator sends it again if the node should have it, so
/// an unreadable one is kept only while its volume has to stay anyway.
fn is_given_up(store: &Store, label: &Record) -> bool {
    match label.soundness() {
        Soundness::Sound => false,
        Soundness::Unreadable => {
            !store.index.ledger.account(label.place.volume).is_some_and(|account| account.awaits_repair())
        }
        Soundness::Damaged => true,
    }
}

/// A copy of a shard or a label, or the deletion of a useless label. A shard that fails its check stays where it is.
fn change_that_moves(store: &Store, key: Key, record: &Record, report: Report) -> Result<Option<Change>> {
    if let Key::Label(upload) = key
        && (is_given_up(store, record) || !store.has_shard_of(upload)?)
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
