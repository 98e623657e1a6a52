//! Bringing the index up to date with the volumes: after each write, after a crash, and from nothing.

use std::{fs::File, iter, path::Path};

use regrow_disk::database::drop_cached_pages;

use crate::{
    error::{Error, Result, read_or_find_damage},
    failure::{ReadFailure, is_the_files_fault},
    index::{Index, MAX_UNFLUSHED_VOLUMES, Stage, Transaction},
    key::Key,
    opening::{Opening, Progress},
    record::{DELETION_MARKS, Entry, HOLE, MARK, Name, PROCESS, Place, Record, new_serial},
    volume::{Found, List, Scanner, Volumes, blocks::BlockReader},
    watchdog::Access,
};

const ENTRIES_A_TRANSACTION: usize = 512;

/// Makes an entry take effect.
pub(crate) fn apply(index: &mut Transaction, found: &Found) -> Result<()> {
    match (&found.entry, found.record()) {
        (Entry { mark: Some(mark), .. }, _) => index.set_node_state(MARK, mark),
        (Entry { deletion_marks: Some(marks), .. }, _) => index.set_node_state(DELETION_MARKS, marks),
        (Entry { is_adoption: true, key, .. }, _) => {
            index.update(Key::parse(key)?, |old| old.map(|old| Record { serial: new_serial(), ..old }))?;
        }
        (_, new) => replace(index, found, new)?,
    }
    index.advance_to(found.place)
}

/// Gives an entry's key a new record, or none.
fn replace(index: &mut Transaction, found: &Found, new: Option<Record>) -> Result<()> {
    let old = index.update(Key::parse(&found.entry.key)?, |old| {
        let kept_serial = old.filter(|old| found.entry.is_copy || old.place == found.place).map(|old| old.serial);
        new.map(|new| Record { serial: kept_serial.unwrap_or_else(new_serial), ..new })
    })?;
    let volume = found.place.volume;
    if let Some(old) = old.filter(|old| old.place.volume != volume) {
        index.change_account(old.place.volume, |account| account.note_ended_by(volume))?;
    }
    let ends_one_elsewhere = found.entry.ends.is_some_and(|ended| ended.volume != volume);
    index.change_account(volume, |account| account.has_tombstones |= ends_one_elsewhere)
}

/// What is in the index's folder.
pub(crate) enum Stored {
    Usable(Box<Index>),
    Absent,
    Unusable { cause: String },
}

pub(crate) fn stored_index(node_dir: &Path, volumes: &Volumes) -> Result<Stored> {
    match read_or_find_damage(node_dir, || Index::open(node_dir))? {
        Ok(Some(index)) if index.stage() == Stage::Whole && index.applied() < volumes.checkpoint()? => {
            Ok(Stored::Unusable { cause: "it is older than the volumes".into() })
        }
        Ok(Some(index)) => Ok(Stored::Usable(Box::new(index))),
        Ok(None) => Ok(Stored::Absent),
        Err(damage) => Ok(Stored::Unusable { cause: damage.to_string() }),
    }
}

/// An empty draft of an index. `cause` is why the last one cannot be used, if there was one.
pub(crate) fn draft_index(node_dir: &Path, volumes: &Volumes, cause: Option<String>) -> Result<Index> {
    let index = Index::create(node_dir)?;
    let has_volumes = volumes.walk()?.any(|name| !matches!(name, Ok(None)));
    if let Some(cause) = cause.or_else(|| has_volumes.then(|| "it is missing".into())) {
        tracing::error!(cause, "the index of shards cannot be used, and is being rebuilt from the volumes");
        index.transact(|index| {
            index.set_node_state(HOLE, &());
            Ok(())
        })?;
    }
    Ok(index)
}

/// Opens the index, and has it take in what it has missed. One that cannot be trusted is rebuilt.
pub(crate) fn recover(node_dir: &Path, volumes: &Volumes, opening: &Opening) -> Result<Index> {
    let index = match stored_index(node_dir, volumes)? {
        Stored::Usable(index) => *index,
        Stored::Absent => draft_index(node_dir, volumes, None)?,
        Stored::Unusable { cause } => draft_index(node_dir, volumes, Some(cause))?,
    };
    match catch_up(&index, volumes, opening) {
        Err(_) if index.stage() == Stage::Whole && index.discard_if_damaged()? => {
            let index = draft_index(node_dir, volumes, Some("it is damaged".into()))?;
            catch_up(&index, volumes, opening).map(|()| index)
        }
        Err(error) => index.discard_if_damaged().and(Err(error)),
        Ok(()) => Ok(index),
    }
}

/// Has an index take in the entries after its last one.
pub(crate) fn catch_up(index: &Index, volumes: &Volumes, opening: &Opening) -> Result<()> {
    let start = index.applied();
    if index.stage() == Stage::Whole {
        return Replay { index, volumes, opening, start, is_rebuild: false, has_skipped: false }.recent_volumes();
    }
    let set_stage = |stage| {
        index.transact(|index| {
            index.set_stage(stage);
            Ok(())
        })
    };
    set_stage(Stage::Rebuilding)?;
    Replay { index, volumes, opening, start, is_rebuild: true, has_skipped: false }.all_volumes()?;
    // Before the index counts as whole, or the checkpoint of an earlier one could condemn it.
    if volumes.checkpoint()? != index.applied() {
        volumes.set_checkpoint(index.applied())?;
    }
    set_stage(Stage::Whole)?;
    index.flush()
}

struct Replay<'a> {
    index: &'a Index,
    volumes: &'a Volumes,
    opening: &'a Opening,
    /// The last entry that the index had.
    start: Place,
    is_rebuild: bool,
    /// An entry was torn, hidden or missing. It may have been acknowledged, and damaged since.
    has_skipped: bool,
}

/// Only the newest volume can hold entries that were never synced.
#[derive(Clone, Copy, PartialEq)]
enum Age {
    Newest,
    Sealed,
}

/// What an entry that is replayed comes to.
enum Effect {
    Full,
    /// It has been deleted or replaced by one in a volume that is gone. It still ends what came before it.
    Ended,
    None,
}

impl Replay<'_> {
    /// Finds the volumes by their names, each of which follows from the one before.
    fn recent_volumes(mut self) -> Result<()> {
        let listed = self.index.accounts_from(self.start.volume).map(|account| Ok(account?.name));
        let mut names = listed.collect::<Result<Vec<_>>>()?;
        let mut misses = 0;
        for name in iter::successors(Some(self.index.next_volume()), |name| Some(name.successor())) {
            let _timed = self.opening.watchdog.time(Access::Read);
            if self.volumes.exists(name)? {
                self.has_skipped |= std::mem::take(&mut misses) > 0;
                names.push(name);
            } else if misses == MAX_UNFLUSHED_VOLUMES {
                break;
            } else {
                misses += 1;
            }
        }
        self.run(&names)
    }

    fn all_volumes(mut self) -> Result<()> {
        if self.volumes.walk()?.next().is_some() {
            self.opening.report(Progress::ReadingVolumes { left: None })?;
        }
        let on_disk = self.volumes.on_disk()?;
        self.run(&on_disk[on_disk.partition_point(|name| name.number < self.start.volume)..])
    }

    fn run(&mut self, names: &[Name]) -> Result<()> {
        for (position, &name) in names.iter().enumerate() {
            let left = (names.len() - position) as u64;
            if self.is_rebuild {
                self.opening.report(Progress::ReadingVolumes { left: Some(left) })?;
            }
            match self.index.account(name.number)? {
                None if name.number >= self.index.next_volume().number => {
                    self.index.transact(|index| index.list(name))?
                }
                Some(account) if account.name == name => {}
                // It is a stray.
                _ => continue,
            }
            if matches!(self.volumes.exists(name), Ok(false)) {
                self.has_skipped = true;
                continue;
            }
            match self.take_in(name, if left == 1 { Age::Newest } else { Age::Sealed }) {
                Err(Error::Io(error)) if is_the_files_fault(&error) && self.index.failure().is_none() => {
                    tracing::error!(volume = %name, %error, "a volume cannot be read to its end");
                    self.has_skipped = true;
                    self.index.transact(|index| {
                        index.set_node_state(HOLE, &());
                        index.change_account(name.number, |account| account.is_partly_read = true)
                    })?;
                }
                other => other?,
            }
        }
        self.index.transact(|index| {
            if self.has_skipped {
                index.remove_node_state(PROCESS);
            }
            Ok(())
        })
    }

    fn take_in(&mut self, name: Name, age: Age) -> Result<()> {
        let file = File::open(self.volumes.file(name))?;
        if age == Age::Newest {
            // What a killed process left in the page cache is about to be relied on.
            file.sync_data().inspect_err(|_| drop_cached_pages(&file))?;
        }
        let file_len = file.metadata()?.len();
        let ended = self.volumes.read_list(name, List::Ended)?;
        let torn = self.volumes.read_list(name, List::Torn)?;
        let scanner = Scanner::new(file, name, if name.number == self.start.volume { self.start.offset } else { 0 });
        let mut scanner = if self.is_rebuild { scanner } else { scanner.with_long_reads() };
        loop {
            let mut entries = Vec::new();
            while entries.len() < ENTRIES_A_TRANSACTION {
                let _timed = self.opening.watchdog.time(Access::Read);
                let Some(found) = scanner.next_entry()? else { break };
                if found.place <= self.start {
                    continue;
                }
                let is_ended = ended.contains(&found.place.offset);
                let is_torn = torn.contains(&found.place.offset)
                    || (age == Age::Newest && !is_ended && self.note_if_torn(name, &found)?);
                self.has_skipped |= is_torn || scanner.has_met_a_gap();
                // Those marks vouch for the labels before them, so they count only if nothing else is lacking.
                let vouches_wrongly = found.entry.deletion_marks.is_some() && (self.is_rebuild || self.has_skipped);
                let effect = match (is_torn || vouches_wrongly, is_ended) {
                    (true, _) => Effect::None,
                    (false, true) => Effect::Ended,
                    (false, false) => Effect::Full,
                };
                entries.push((found, effect));
            }
            self.index.transact(|index| {
                index.note_written(name.number, file_len)?;
                entries.iter().try_for_each(|(found, effect)| match effect {
                    Effect::Full => apply(index, found),
                    Effect::Ended => replace(index, found, None).and_then(|()| index.advance_to(found.place)),
                    Effect::None => index.advance_to(found.place),
                })
            })?;
            if entries.len() < ENTRIES_A_TRANSACTION {
                return Ok(());
            }
        }
    }

    /// An entry that was cut short must never take effect, above all if it is the copy of a whole one.
    fn note_if_torn(&self, name: Name, found: &Found) -> Result<bool> {
        let Some(record) = found.record() else { return Ok(false) };
        let whole = 0..record.summary.len_in_volume();
        match BlockReader::new(self.volumes.file(name)).read(&record, whole, &mut Vec::new()) {
            Ok(()) => Ok(false),
            Err(ReadFailure::WrongBytes(_)) => {
                self.volumes.extend_list(name, List::Torn, &[found.place.offset])?;
                Ok(true)
            }
            Err(ReadFailure::Failed(error)) => Err(error.into()),
        }
    }
}
