//! Filling a draft of the index from what an earlier format has stored.

use std::collections::BTreeMap;

use prost::Message;
use regrow_proto::v1::{DeletionMarks, Mark, ScrubProgress};

use super::{
    format1::{self, OldDatabase},
    format2::OldIndex,
};
use crate::{
    error::Result,
    index::{Index, Status},
    key::Key,
    opening::{Opening, Progress},
    record::{DELETION_MARKS, HOLE, MARK, Name, Place, Record, SCRUB, ScrubState},
    volume::Volumes,
};

const RECORDS_A_TRANSACTION: usize = 512;

pub(super) struct Import<'a> {
    index: &'a Index,
    opening: &'a Opening,
    /// By volume.
    markers: BTreeMap<u64, u64>,
    pending: Vec<(Key, Record)>,
    records: u64,
}

impl<'a> Import<'a> {
    pub fn new(index: &'a Index, opening: &'a Opening) -> Self {
        Self { index, opening, markers: BTreeMap::new(), pending: Vec::new(), records: 0 }
    }

    pub fn old_database(mut self, old: &OldDatabase) -> Result<()> {
        self.list(Name { number: format1::VOLUME, marker: 0 })?;
        old.for_each(|key, record| self.add(key, record))?;
        self.write_pending()?;
        self.keep(MARK, old.node_state::<Mark>(MARK)?)?;
        self.keep(SCRUB, old.node_state(SCRUB)?.map(from_the_start))
    }

    pub fn old_index(mut self, old: &OldIndex, volumes: &Volumes) -> Result<()> {
        old.listings.values().try_for_each(|listing| self.list(listing.name))?;
        // Format 2 kept no record of a stray, which still has to learn of deletions.
        let is_a_stray =
            |name: &Name| name.number < old.state.applied.volume && !old.listings.contains_key(&name.number);
        for name in volumes.on_disk()?.into_iter().filter(is_a_stray) {
            self.index.transact(|index| index.list_as_stray(name))?;
        }
        old.for_each(|key, record| self.add(key, record))?;
        self.write_pending()?;
        self.complete_accounts(old)?;
        self.keep(MARK, old.node_state::<Mark>(MARK)?)?;
        self.keep(SCRUB, old.node_state(SCRUB)?.map(from_the_start))?;
        self.keep(HOLE, old.node_state::<()>(HOLE)?)?;
        self.keep(DELETION_MARKS, old.node_state::<DeletionMarks>(DELETION_MARKS)?)?;
        // That entry may not have taken effect, so the replay has to begin just before it.
        let applied = old.state.applied;
        self.index.transact(|index| index.advance_to(Place { offset: applied.offset.saturating_sub(1), ..applied }))
    }

    /// What the old index did not know is taken at its worst. The check of the files later finds their true lengths.
    fn complete_accounts(&self, old: &OldIndex) -> Result<()> {
        let newest = old.listings.keys().last().copied().unwrap_or(0);
        for (&number, listing) in old.listings.range(format1::VOLUME + 1..) {
            self.index.transact(|index| {
                let mut file_len = 0;
                index.change_account(number, |account| {
                    account.set_status(if listing.is_obsolete { Status::Obsolete } else { Status::InUse });
                    account.is_sealed = number < newest;
                    account.is_partly_read = listing.is_partly_read;
                    account.last_entry = listing.last_entry;
                    file_len = account.end.max(listing.last_entry);
                    account.has_tombstones = true;
                    account.first_ended_by = number + 1;
                    account.last_ended_by = newest;
                })?;
                index.note_written(number, file_len)
            })?;
        }
        Ok(())
    }

    fn list(&mut self, name: Name) -> Result<()> {
        // The names of the next volumes may follow from this one, so it needs a marker that nobody knows.
        let name = if name.number == format1::VOLUME { Name::random(name.number) } else { name };
        self.markers.insert(name.number, name.marker);
        self.index.transact(|index| index.list(name))
    }

    fn add(&mut self, key: Key, record: Record) -> Result<()> {
        let marker = self.markers.get(&record.place.volume).copied().unwrap_or(0);
        self.pending.push((key, Record { marker, ..record }));
        if self.pending.len() < RECORDS_A_TRANSACTION { Ok(()) } else { self.write_pending() }
    }

    fn write_pending(&mut self) -> Result<()> {
        self.records += self.pending.len() as u64;
        self.index.transact(|index| {
            self.pending.drain(..).try_for_each(|(key, record)| index.update(key, |_| Some(record)).map(drop))
        })?;
        self.opening.report(Progress::ReadingOldRecords { records: self.records })
    }

    fn keep(&self, name: &str, record: Option<impl Message>) -> Result<()> {
        self.index.transact(|index| {
            record.inspect(|record| index.set_node_state(name, record));
            Ok(())
        })
    }
}

/// Earlier formats scrubbed in another order, so a scrub that was under way begins again.
fn from_the_start(scrub: ScrubState) -> ScrubState {
    if !scrub.progress.running {
        return scrub;
    }
    let progress = ScrubProgress { running: true, ..ScrubProgress::default() };
    ScrubState { progress, end: Place { volume: u64::MAX, offset: 0 }, ..scrub }
}
