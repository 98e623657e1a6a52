//! Snapshots: all of a member's records, on their way to another. Neither side holds more than a few pages in memory.

use std::{io, path::Path};

use regrow_disk::checksum::Checksum;
use regrow_proto::v1::{AppliedState, RecordChange, SnapshotPage};

use super::state::{Records, State};

const PAGE_BYTES: usize = 512 << 10;
/// Far fewer than the fields that a message may have.
const PAGE_RECORDS: usize = 2048;
const FLUSH_AFTER_BYTES: usize = 16 << 20;

pub enum Snapshot {
    Outgoing(Pages),
    /// It is whole, and durable.
    Received(Box<Incoming>),
}

/// The pages of a snapshot. Each may have to wait for the disk.
pub struct Pages {
    /// Until the first page has taken it.
    applied: Option<AppliedState>,
    /// `None` after the last page.
    records: Option<Records>,
    checksum: Checksum,
}

impl Pages {
    pub fn new((applied, records): (AppliedState, Records)) -> Self {
        Self { applied: Some(applied), records: Some(records), checksum: Checksum::default() }
    }
}

impl Iterator for Pages {
    type Item = io::Result<SnapshotPage>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut records = self.records.take()?;
        let mut page = SnapshotPage { applied: self.applied.take(), ..SnapshotPage::default() };
        let mut bytes = 0;
        while bytes < PAGE_BYTES && page.records.len() < PAGE_RECORDS {
            let (key, value) = match records.next() {
                Some(Ok(record)) => record,
                Some(Err(error)) => return Some(Err(error)),
                None => return Some(Ok(SnapshotPage { checksum: Some(self.checksum.0), ..page })),
            };
            self.checksum.add(&key, &value);
            bytes += key.len() + value.len();
            page.records.push(RecordChange { key: key.to_vec(), value: Some(value.to_vec()) });
        }
        self.records = Some(records);
        Some(Ok(page))
    }
}

/// A state that is being filled. Its files go if it is dropped.
pub struct Incoming {
    /// Names its folder.
    pub(super) number: u64,
    state: State,
    checksum: Checksum,
}

impl Incoming {
    pub(super) fn create(dir: &Path, number: u64) -> io::Result<Self> {
        let state = State::create(dir)?;
        state.set_wanted(false);
        Ok(Self { number, state, checksum: Checksum::default() })
    }

    /// Stores a page, and returns whether the snapshot is now whole and durable. One with a wrong checksum never is.
    pub fn add(&mut self, page: SnapshotPage) -> io::Result<bool> {
        if let Some(applied) = page.applied {
            self.state.set_applied(applied);
        }
        for RecordChange { key, value } in &page.records {
            self.checksum.add(key, value.as_deref().unwrap_or_default());
        }
        self.state.load(page.records.into_iter().map(|record| (record.key, record.value)).collect());
        let is_whole = page.checksum == Some(self.checksum.0);
        if is_whole || self.state.pending_bytes() > FLUSH_AFTER_BYTES {
            self.state.checkpoint().map(drop)?;
            self.state.compact_if_due()?;
        }
        Ok(is_whole)
    }

    /// Stores all pages of a snapshot that this process has made.
    pub(super) fn add_all(&mut self, pages: Pages) -> io::Result<()> {
        pages.into_iter().try_for_each(|page| self.add(page?).map(drop))
    }

    pub(super) fn checksum(&self) -> Checksum {
        self.checksum
    }

    pub(super) fn keep(self) -> State {
        self.state.set_wanted(true);
        self.state
    }
}
