//! Bringing the index up to date with the volumes: after each write, after a crash, and from nothing.

use std::{fs::File, path::Path};

use regrow_disk::{database::drop_cached_pages, record::decode};
use regrow_proto::v1::Mark;

use crate::{
    error::{Error, Result},
    failure::{ReadFailure, is_the_files_fault},
    index::{Index, Loaded},
    key::Key,
    old::OldLayout,
    record::{HOLE, MARK, Place, Record, SCRUB, ScrubState, new_serial},
    volume::{Found, List, Name, OLD_LAYOUT, Scanner, Volumes, blocks::BlockReader},
};

/// Makes an entry take effect. Doing so twice in a row is the same as once.
pub(crate) fn apply(index: &Index, found: &Found) -> Result<()> {
    if let Some(mark) = found.entry.mark {
        return index.set_node_state(MARK, &mark, Some(found.place));
    }
    let Some(new) = found.record() else { return apply_ending(index, found) };
    index.update(Key::parse(&found.entry.key)?, Some(found.place), |old| match old {
        Some(old) if old.place == new.place => Some(old),
        Some(old) if found.entry.is_copy => Some(Record { serial: old.serial, ..new }),
        _ => Some(Record { serial: new_serial(), ..new }),
    })
}

/// Leaves an entry's key without a record, unless it has been stored again since. This is what a
/// deletion does. It is also all that is left of an entry that replaced another, and was then deleted.
fn apply_ending(index: &Index, found: &Found) -> Result<()> {
    let is_later = |record: &Record| record.place > found.place;
    index.update(Key::parse(&found.entry.key)?, Some(found.place), |old| old.filter(is_later))
}

pub(crate) struct Recovered {
    pub index: Index,
    pub old_layout: Option<OldLayout>,
}

/// Opens the index, and has it take in what it has missed. One that cannot be trusted is rebuilt.
pub(crate) fn recover(node_dir: &Path, volumes: &Volumes) -> Result<Recovered> {
    let old_layout = OldLayout::open(node_dir);
    let on_disk = volumes.on_disk()?;
    let loss = match Index::open(node_dir)? {
        Loaded::Whole(index) => {
            let has_no_old_layout = matches!(old_layout, Ok(None));
            let knows_the_old_layout = has_no_old_layout || index.listing(OLD_LAYOUT)?.is_some();
            let applied = index.applied();
            if knows_the_old_layout && let Some(recent) = volumes_since(applied, &on_disk) {
                Replay { index: &index, volumes, start: applied }.run(recent)?;
                index.sync()?;
                return Ok(Recovered { index: *index, old_layout: unless_damaged(old_layout)? });
            }
            Some("it is older than the volumes".to_owned())
        }
        Loaded::Absent => (!on_disk.is_empty()).then(|| "it is missing".to_owned()),
        Loaded::Damaged { cause } => Some(cause),
    };

    let old_layout = old_layout?;
    let index = Index::create(node_dir)?;
    if let Some(cause) = loss {
        tracing::error!(cause, "the index of shards cannot be used, and is being rebuilt from the volumes");
        index.set_node_state(HOLE, &(), None)?;
    }
    if let Some(old) = &old_layout {
        import(&index, volumes, old)?;
    }
    Replay { index: &index, volumes, start: Place::default() }.run(&on_disk)?;
    index.declare_whole()?;
    Ok(Recovered { index, old_layout })
}

/// Once the index knows what is in the old layout, its loss is like that of any other volume.
fn unless_damaged(old_layout: Result<Option<OldLayout>>) -> Result<Option<OldLayout>> {
    match old_layout {
        Err(error) if error.shows_damage() => {
            tracing::error!(%error, "the database of the old layout cannot be opened");
            Ok(None)
        }
        other => other,
    }
}

/// The volumes from the one with this place on, or `None` if there is a gap among them. The vacuum
/// syncs the index before it removes a volume, so a gap means that the index has been set back.
fn volumes_since(applied: Place, on_disk: &[Name]) -> Option<&[Name]> {
    let first = applied.volume.max(OLD_LAYOUT + 1);
    let recent = &on_disk[on_disk.partition_point(|name| name.number < first)..];
    recent.iter().zip(first..).all(|(name, number)| name.number == number).then_some(recent)
}

fn import(index: &Index, volumes: &Volumes, old: &OldLayout) -> Result<()> {
    index.list(Name::OLD_LAYOUT)?;
    let ended = volumes.read_list(Name::OLD_LAYOUT, List::Ended)?;
    old.for_each(|key, record| {
        let is_live = !ended.contains(&record.place.offset);
        index.update(key, None, |_| is_live.then_some(record))
    })?;
    if let Some(mark) = old.node_state(MARK)? {
        index.set_node_state(MARK, &decode::<Mark>(&mark)?, None)?;
    }
    if let Some(scrub) = old.node_state(SCRUB)? {
        index.set_node_state(SCRUB, &decode::<ScrubState>(&scrub)?, None)?;
    }
    Ok(())
}

struct Replay<'a> {
    index: &'a Index,
    volumes: &'a Volumes,
    start: Place,
}

/// Only the newest volume can hold entries that were never synced.
#[derive(Clone, Copy, PartialEq)]
enum Age {
    Newest,
    Sealed,
}

impl Replay<'_> {
    fn run(&self, names: &[Name]) -> Result<()> {
        for &name in names {
            match self.index.listing(name.number)? {
                None => self.index.list(name)?,
                // Another folder has its number, so it is a stray.
                Some(listing) if listing.name != name => continue,
                Some(_) => {}
            }
            let age = if names.last() == Some(&name) { Age::Newest } else { Age::Sealed };
            match self.take_in(name, age) {
                Err(Error::Io(error)) if is_the_files_fault(&error) => {
                    tracing::error!(volume = %name, %error, "a volume cannot be read to its end");
                    self.index.note_partly_read(name)?;
                    self.index.set_node_state(HOLE, &(), None)?;
                }
                other => other?,
            }
        }
        Ok(())
    }

    fn take_in(&self, name: Name, age: Age) -> Result<()> {
        let file = File::open(self.volumes.file(name))?;
        if age == Age::Newest {
            // What a killed process left in the page cache is about to be relied on.
            file.sync_data().inspect_err(|_| drop_cached_pages(&file))?;
        }
        let ended = self.volumes.read_list(name, List::Ended)?;
        let torn = self.volumes.read_list(name, List::Torn)?;
        let offset = if name.number == self.start.volume { self.start.offset } else { 0 };
        let mut scanner = Scanner::new(file, name, offset);
        while let Some(found) = scanner.next_entry()? {
            if torn.contains(&found.place.offset) {
                continue;
            }
            let may_be_unsynced = age == Age::Newest && found.place > self.start;
            if ended.contains(&found.place.offset) {
                apply_ending(self.index, &found)?;
            } else if may_be_unsynced && self.is_torn(name, &found)? {
                self.volumes.extend_list(name, List::Torn, &[found.place.offset])?;
            } else {
                apply(self.index, &found)?;
            }
        }
        Ok(())
    }

    /// An entry that was cut short must not take effect, above all if it is the copy of a whole one.
    fn is_torn(&self, name: Name, found: &Found) -> Result<bool> {
        let Some(record) = found.record() else { return Ok(false) };
        let whole = 0..record.summary.len_in_volume();
        match BlockReader::new(self.volumes.file(name)).read(&record, whole, &mut Vec::new()) {
            Ok(()) => Ok(false),
            Err(ReadFailure::WrongBytes(_)) => Ok(true),
            Err(ReadFailure::Failed(error)) => Err(error.into()),
        }
    }
}
