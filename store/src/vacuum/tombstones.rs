//! Keeping deletions in force when the volume that records them is removed.
//!
//! An entry *ends* the one that it deletes or replaces, which often lies in an older volume. With
//! the newer volume gone, a rebuilt index would take the older entry for live. So its offset goes
//! into the older volume's list of ended entries first.

use std::{collections::BTreeMap, fs::File};

use super::Context;
use crate::{
    error::{Error, Result},
    failure::is_the_files_fault,
    key::Key,
    record::Place,
    volume::{List, Name, OLD_LAYOUT, Scanner},
    watchdog::Access,
};

const MAX_UNSAVED: usize = 1 << 16;

/// The places of ended entries that are not yet in their volumes' lists.
#[derive(Default)]
pub(super) struct Tombstones(Vec<Place>);

impl Tombstones {
    pub fn add(&mut self, context: &Context, place: Place) -> Result<()> {
        self.0.push(place);
        if self.0.len() >= MAX_UNSAVED { self.save(context) } else { Ok(()) }
    }

    pub fn save(&mut self, context: &Context) -> Result<()> {
        let mut by_volume: BTreeMap<u64, Vec<u64>> = BTreeMap::new();
        for place in self.0.drain(..) {
            by_volume.entry(place.volume).or_default().push(place.offset);
        }
        if by_volume.is_empty() {
            return Ok(());
        }
        // Strays are among them, as a rebuild would take those in too.
        let on_disk = context.volumes.on_disk()?;
        for (volume, offsets) in by_volume {
            let listed = context.index.ledger.account(volume).map(|account| account.name);
            let stray = || on_disk.iter().copied().find(|name| name.number == volume);
            let Some(name) = listed.or_else(stray) else { continue };
            let _timed = context.watchdog.time(Access::Write);
            match context.volumes.extend_list(name, List::Ended, &offsets) {
                // That volume has to go too, and must not hold this one up.
                Err(error) if is_the_files_fault(&error) => drop(context.index.ledger.note_damage(volume)),
                other => other?,
            }
        }
        Ok(())
    }

    /// Adds every entry of a sealed volume that the index does not point to. This makes up for
    /// deletions that were lost with a damaged volume.
    pub fn recover_from_index(&mut self, context: &Context, name: Name) -> Result<()> {
        match self.add_dead_entries(context, name) {
            // What cannot be read now could not be read by a rebuild either.
            Err(Error::Io(error)) if is_the_files_fault(&error) => Ok(()),
            Err(Error::Unlistable(_)) => Ok(()),
            other => other,
        }
    }

    fn add_dead_entries(&mut self, context: &Context, name: Name) -> Result<()> {
        let already_listed = context.volumes.read_list(name, List::Ended)?;
        let mut add_if_dead = |key: Key, place: Place| {
            let is_live = context.reads.record(key)?.is_some_and(|record| record.place == place);
            if is_live || already_listed.contains(&place.offset) { Ok(()) } else { self.add(context, place) }
        };
        if name.number == OLD_LAYOUT {
            let Some(old) = context.reads.old_layout() else { return Ok(()) };
            return old.for_each(|key, record| add_if_dead(key, record.place));
        }
        let mut scanner = Scanner::new(File::open(context.volumes.file(name))?, name, 0);
        loop {
            let _timed = context.watchdog.time(Access::Read);
            let Some(found) = scanner.next_entry()? else { return Ok(()) };
            if found.entry.summary.is_some() {
                add_if_dead(Key::parse(&found.entry.key)?, found.place)?;
            }
        }
    }
}
