//! Keeping deletions in force when the volume that records them is removed.
//!
//! An entry *ends* the one that it deletes or replaces, which often lies in an older volume. With
//! the newer volume gone, a rebuilt index would take the older entry for live. So its offset goes
//! into the older volume's list of ended entries first.

use std::{collections::BTreeMap, fs::File};

use crate::store::{
    Access, Error, Key, Result, Store,
    failure::is_the_files_fault,
    record::Place,
    volume::{List, Name, OLD_LAYOUT, Scanner},
};

const MAX_UNSAVED: usize = 1 << 16;

/// The places of ended entries that are not yet in their volumes' lists.
#[derive(Default)]
pub(super) struct Endings(Vec<Place>);

impl Endings {
    pub fn add(&mut self, store: &Store, place: Place) -> Result<()> {
        self.0.push(place);
        if self.0.len() >= MAX_UNSAVED { self.save(store) } else { Ok(()) }
    }

    pub fn save(&mut self, store: &Store) -> Result<()> {
        let mut by_volume: BTreeMap<u64, Vec<u64>> = BTreeMap::new();
        for place in self.0.drain(..) {
            by_volume.entry(place.volume).or_default().push(place.offset);
        }
        if by_volume.is_empty() {
            return Ok(());
        }
        // Strays are among them, as a rebuild would take those in too.
        let on_disk = store.volumes.on_disk()?;
        for (volume, offsets) in by_volume {
            let listed = store.index.ledger.account(volume).map(|account| account.name);
            let stray = || on_disk.iter().copied().find(|name| name.number == volume);
            let Some(name) = listed.or_else(stray) else { continue };
            let _timed = store.watch.time(Access::Write);
            match store.volumes.extend_list(name, List::Ended, &offsets) {
                // That volume has to go too, and must not hold this one up.
                Err(error) if is_the_files_fault(&error) => drop(store.index.ledger.note_damage(volume)),
                other => other?,
            }
        }
        Ok(())
    }

    /// Adds every entry of a sealed volume that the index does not point to. This makes up for
    /// deletions that were lost with a damaged volume.
    pub fn recover_from_index(&mut self, store: &Store, name: Name) -> Result<()> {
        match self.add_dead_entries(store, name) {
            // What cannot be read now could not be read by a rebuild either.
            Err(Error::Io(error)) if is_the_files_fault(&error) => Ok(()),
            Err(Error::Unlistable(_)) => Ok(()),
            other => other,
        }
    }

    fn add_dead_entries(&mut self, store: &Store, name: Name) -> Result<()> {
        let already_listed = store.volumes.read_list(name, List::Ended)?;
        let mut add_if_dead = |key: Key, place: Place| {
            let is_live = store.record(key)?.is_some_and(|record| record.place == place);
            if is_live || already_listed.contains(&place.offset) { Ok(()) } else { self.add(store, place) }
        };
        if name.number == OLD_LAYOUT {
            let Some(old) = store.old_layout() else { return Ok(()) };
            return old.for_each(|key, record| add_if_dead(key, record.place));
        }
        let mut scanner = Scanner::new(File::open(store.volumes.file(name))?, name, 0);
        loop {
            let _timed = store.watch.time(Access::Read);
            let Some(found) = scanner.next_entry()? else { return Ok(()) };
            if found.entry.summary.is_some() {
                add_if_dead(Key::parse(&found.entry.key)?, found.place)?;
            }
        }
    }
}
