//! Moving what is live out of one volume, and removing it.

use std::{fs::File, io, mem};

use super::{Context, tombstones::Tombstones};
use crate::{
    error::{Error, Result},
    failure::is_the_files_fault,
    housekeeping::Report,
    index::Account,
    key::Key,
    log::Change,
    reads::{Reader, Whole},
    record::{Entry, Place, Record, Soundness},
    volume::{Name, OLD_LAYOUT, Scanner},
    watchdog::Access,
};

/// A step ends after it has found this many live bytes, or looked at this many entries.
const STEP_BYTES: u64 = 4 << 20;
const STEP_ENTRIES: usize = 512;

pub(super) struct Evacuation {
    name: Name,
    stage: Stage,
    tombstones: Tombstones,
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
    pub fn new(context: &Context, account: Account) -> Self {
        context.log.seal(account.name.number);
        Self {
            name: account.name,
            stage: Stage::Beginning,
            tombstones: Tombstones::default(),
            uncompared: Vec::new(),
            is_partly_read: account.is_partly_read,
        }
    }

    pub fn volume(&self) -> u64 {
        self.name.number
    }

    pub fn step(&mut self, context: &Context, report: Report) -> Result<Progress> {
        let mut batch = Batch::default();
        self.stage = match mem::replace(&mut self.stage, Stage::Finishing) {
            Stage::Beginning => self.open(context)?,
            Stage::Scanning(scanner) => self.scan(context, scanner, &mut batch)?,
            Stage::Searching { after } => self.search(context, after, &mut batch)?,
            Stage::Finishing => return self.finish(context),
        };
        Ok(Progress::Moved { bytes: self.move_out(context, &batch.keys, report)? })
    }

    fn open(&mut self, context: &Context) -> Result<Stage> {
        if self.name.number == OLD_LAYOUT {
            return Ok(Stage::Searching { after: None });
        }
        let _timed = context.watchdog.time(Access::Read);
        match File::open(context.volumes.file(self.name)) {
            Ok(file) => Ok(Stage::Scanning(Box::new(Scanner::new(file, self.name, 0)))),
            Err(error) => self.give_up_scanning(context, error),
        }
    }

    fn scan(&mut self, context: &Context, mut scanner: Box<Scanner>, batch: &mut Batch) -> Result<Stage> {
        let _timed = context.watchdog.time(Access::Read);
        while !batch.is_full() {
            let found = match scanner.next_entry() {
                Ok(Some(found)) => found,
                Ok(None) => {
                    if !scanner.has_found_all_up_to(context.index.last_entry_of(self.name.number)?) {
                        self.note_hidden_entries(context);
                    }
                    return Ok(Stage::Searching { after: None });
                }
                Err(Error::Io(error)) => return self.give_up_scanning(context, error),
                Err(error) => return Err(error),
            };
            batch.looked_at += 1;
            if found.entry.mark.is_some() {
                continue;
            }
            let key = Key::parse(&found.entry.key)?;
            let record = context.index.get(key)?;
            let live_place = record.as_ref().map(|record| record.place);
            // What a torn entry would have ended is still live.
            let has_ended_elsewhere = |ended: &Place| ended.volume != self.name.number && Some(*ended) != live_place;
            if let Some(ended) = found.entry.ends.filter(has_ended_elsewhere) {
                self.tombstones.add(context, ended)?;
            }
            if let Some(record) = record.filter(|record| record.place == found.place) {
                batch.add(key, &record);
            }
        }
        Ok(Stage::Scanning(scanner))
    }

    fn give_up_scanning(&mut self, context: &Context, error: io::Error) -> Result<Stage> {
        if !is_the_files_fault(&error) {
            return Err(error.into());
        }
        self.is_partly_read |= error.kind() != io::ErrorKind::NotFound;
        self.note_hidden_entries(context);
        Ok(Stage::Searching { after: None })
    }

    fn note_hidden_entries(&mut self, context: &Context) {
        // Of a volume that was only partly read, the index does not know every live entry.
        let can_be_compared = |account: &Account| account.name < self.name && !account.is_partly_read;
        let older = context.index.ledger.accounts().into_iter().filter(can_be_compared);
        self.uncompared = older.map(|account| account.name).collect();
    }

    fn search(&self, context: &Context, after: Option<Key>, batch: &mut Batch) -> Result<Stage> {
        let has_something_to_move = |account: Account| account.live_entries > 0 && account.can_be_worked_on();
        if !context.index.ledger.account(self.name.number).is_some_and(has_something_to_move) {
            return Ok(Stage::Finishing);
        }
        let _timed = context.watchdog.time(Access::Read);
        for entry in context.index.records_after(after) {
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
    fn move_out(&self, context: &Context, keys: &[Key], report: Report) -> Result<u64> {
        let _locked = context.locks.lock(keys.iter().copied());
        let mut changes = Vec::new();
        for &key in keys {
            if let Some(record) = context.reads.record(key)?.filter(|record| record.place.volume == self.name.number) {
                changes.extend(change_that_moves(context, key, &record, report)?);
            }
        }
        let bytes = changes.iter().map(|change| change.bytes.len() as u64).sum();
        if !changes.is_empty() {
            context.log.commit(changes)?;
        }
        Ok(bytes)
    }

    fn finish(&mut self, context: &Context) -> Result<Progress> {
        let number = self.name.number;
        let Some(account) = context.index.ledger.account(number) else { return Ok(Progress::Removed) };
        if account.live_entries > 0 {
            return Ok(Progress::WaitsForRepair);
        }
        if let Some(older) = self.uncompared.pop() {
            self.tombstones.recover_from_index(context, older)?;
            return Ok(Progress::Moved { bytes: 0 });
        }
        self.tombstones.save(context)?;
        // No replay may begin in a volume that is gone, and a later volume has to have the mark.
        if context.index.applied().volume <= number {
            context.log.commit(vec![Change::mark(context.fence.mark())])?;
        }
        let _timed = context.watchdog.time(Access::Write);
        if self.is_partly_read {
            context.index.sync()?;
            context.index.unlist(number)?;
            return Ok(Progress::LeftAsStray);
        }
        context.index.note_obsolete(self.name)?;
        context.index.sync()?;
        context.housekeeping.remove_volume(self.name)?;
        Ok(Progress::Removed)
    }
}

/// Whether a label is past saving. The coordinator sends it again if the node should have it, so
/// an unreadable one is kept only while its volume has to stay anyway.
fn is_given_up(context: &Context, label: &Record) -> bool {
    match label.soundness() {
        Soundness::Sound => false,
        Soundness::Unreadable => {
            !context.index.ledger.account(label.place.volume).is_some_and(|account| account.awaits_repair())
        }
        Soundness::Damaged => true,
    }
}

/// A copy of a shard or a label, or the deletion of a useless label. A shard that fails its check stays where it is.
fn change_that_moves(context: &Context, key: Key, record: &Record, report: Report) -> Result<Option<Change>> {
    if let Key::Label(upload) = key
        && (is_given_up(context, record) || !context.reads.has_shard_of(upload)?)
    {
        return Ok(Some(Change::deletion(key, record)));
    }
    if !record.is_sound() {
        return Ok(None);
    }
    let read = if record.summary.file.is_some() {
        context.reads.details(&mut Reader::new(key, record.clone())).map(|details| Whole { details, bytes: Vec::new() })
    } else {
        context.reads.read_whole(key, record.clone())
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
