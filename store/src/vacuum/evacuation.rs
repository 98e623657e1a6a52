//! Moving what is live out of one volume, so that it can be removed.

use std::{fs::File, mem};

use super::{Context, reconciliation, tombstones::Tombstones};
use crate::{
    error::{Error, Result},
    failure::is_the_files_fault,
    index::{Account, Status},
    key::Key,
    log::Change,
    reads::{Reader, Report},
    record::{Name, Place, Record, Soundness, Whole},
    volume::Scanner,
    watchdog::Access,
};

/// A step ends after it has found this many live bytes, or looked at this many entries.
const STEP_BYTES: u64 = 4 << 20;
const STEP_ENTRIES: usize = 512;

pub(super) struct Evacuation {
    name: Name,
    phase: Phase,
    tombstones: Tombstones,
    /// Damage has hidden some of its entries, which may have ended entries in other volumes.
    has_lost_tombstones: bool,
}

enum Phase {
    /// Copying the live entries from a place on.
    Moving {
        next: Place,
    },
    /// Going through all entries, for those that end an entry of another volume.
    Scanning(Box<Scanner>),
    Finishing,
}

pub(super) enum Outcome {
    Moved {
        bytes: u64,
    },
    Emptied,
    /// Its folder stays until the cluster is known to do without it.
    LeftAsStray,
    /// What is left in it is damaged or unreadable.
    WaitsForRepair,
}

impl Evacuation {
    pub fn new(context: &Context, name: Name) -> Self {
        context.log.seal(name.number);
        let phase = Phase::Moving { next: Place::all_in(name.number).start };
        Self { name, phase, tombstones: Tombstones::default(), has_lost_tombstones: false }
    }

    pub fn volume(&self) -> u64 {
        self.name.number
    }

    pub fn step(&mut self, context: &Context, report: Report) -> Result<Outcome> {
        let Some(account) = context.index.account(self.name.number)? else { return Ok(Outcome::Emptied) };
        // A phase that has more to do sets itself again.
        let scanned = match mem::replace(&mut self.phase, Phase::Finishing) {
            Phase::Moving { next } if account.live_entries > 0 => return self.move_some(context, next, report),
            Phase::Moving { .. } if account.has_tombstones || account.is_partly_read => self.begin_scanning(context),
            Phase::Scanning(scanner) => self.scan(context, scanner, &account),
            Phase::Moving { .. } | Phase::Finishing => return self.finish(context, &account),
        };
        match scanned {
            Err(Error::Io(error)) if is_the_files_fault(&error) && context.index.failure().is_none() => {
                self.has_lost_tombstones = true;
            }
            other => other?,
        }
        Ok(Outcome::Moved { bytes: 0 })
    }

    fn move_some(&mut self, context: &Context, next: Place, report: Report) -> Result<Outcome> {
        let timed = context.watchdog.time(Access::Read);
        let mut entries = Vec::new();
        let mut bytes = 0;
        for entry in context.index.entries_within(next..Place::all_in(self.name.number).end).take(STEP_ENTRIES) {
            let (key, record) = entry?;
            bytes += record.span();
            entries.push((key, record));
            if bytes >= STEP_BYTES {
                break;
            }
        }
        drop(timed);
        let Some((_, last)) = entries.last() else { return Ok(Outcome::WaitsForRepair) };
        self.phase = Phase::Moving { next: last.place.next() };
        let _scrub_waits = context.scrub.check_before_moving(&entries);
        Ok(Outcome::Moved { bytes: self.move_out(context, entries.iter().map(|(key, _)| *key).collect(), report)? })
    }

    /// Copies those of the keys that are still in this volume to the newest one. Returns their bytes.
    fn move_out(&self, context: &Context, keys: Vec<Key>, report: Report) -> Result<u64> {
        let _locked = context.locks.lock(keys.iter().copied());
        let mut changes = Vec::new();
        for key in keys {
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

    fn begin_scanning(&mut self, context: &Context) -> Result<()> {
        let _timed = context.watchdog.time(Access::Read);
        let file = File::open(context.volumes.file(self.name))?;
        self.phase = Phase::Scanning(Box::new(Scanner::new(file, self.name, 0)));
        Ok(())
    }

    fn scan(&mut self, context: &Context, mut scanner: Box<Scanner>, account: &Account) -> Result<()> {
        for _ in 0..STEP_ENTRIES {
            let timed = context.watchdog.time(Access::Read);
            let Some(found) = scanner.next_entry()? else {
                self.has_lost_tombstones = !scanner.has_found_all_up_to(account.last_entry);
                return Ok(());
            };
            drop(timed);
            let Some(ended) = found.entry.ends.filter(|ended| ended.volume != self.name.number) else { continue };
            // What a torn entry would have ended is still live.
            if context.reads.record(Key::parse(&found.entry.key)?)?.is_none_or(|record| record.place != ended) {
                self.tombstones.add(context, ended)?;
            }
        }
        self.phase = Phase::Scanning(scanner);
        Ok(())
    }

    fn finish(&mut self, context: &Context, account: &Account) -> Result<Outcome> {
        let number = self.name.number;
        self.tombstones.save(context)?;
        // No replay may begin in a volume that is gone, and a later volume has to have the mark.
        if context.index.applied().volume <= number {
            context.log.commit(vec![Change::mark(context.fence.mark())])?;
        }
        let status = match (account.is_partly_read, self.has_lost_tombstones) {
            (true, _) => Status::Stray,
            (false, true) => Status::Reconciling,
            (false, false) => Status::Obsolete,
        };
        context.index.transact(|index| {
            if self.has_lost_tombstones {
                reconciliation::request(&context.index, index, number)?;
            }
            index.change_account(number, |account| account.set_status(status))
        })?;
        Ok(if status == Status::Stray { Outcome::LeftAsStray } else { Outcome::Emptied })
    }
}

/// Whether a label is past saving. The coordinator sends it again if the node should have it, so
/// an unreadable one is kept only while its volume has to stay anyway.
fn is_given_up(context: &Context, label: &Record) -> Result<bool> {
    Ok(match label.soundness() {
        Soundness::Sound => false,
        Soundness::Unreadable => {
            !context.index.account(label.place.volume)?.is_some_and(|account| account.awaits_repair())
        }
        Soundness::Damaged => true,
    })
}

/// A copy of a shard or a label, or the deletion of a useless label. A shard that fails its check stays where it is.
fn change_that_moves(context: &Context, key: Key, record: &Record, report: Report) -> Result<Option<Change>> {
    if let Key::Label(upload) = key
        && (is_given_up(context, record)? || !context.reads.has_shard_of(upload)?)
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
        (Ok(whole), _) => Ok(Some(Change::copy(key, record, whole))),
        (Err(Error::Damaged), Key::Label(_)) => Ok(Some(Change::deletion(key, record))),
        (Err(error), _) => {
            if let Key::Shard(shard) = key {
                report(shard, &error);
            }
            if error.is_lasting() { Ok(None) } else { Err(error) }
        }
    }
}
