//! Checking the index against the records, while both go on changing.
//!
//! A check reads all uploads and stripes, and adds up the counters and a checksum of the entries
//! that they call for. Then it reads the entries. Each page is read between two writes, and every
//! write that concerns what has been read is added in too. So at the end the two sides are of one moment.

use std::ops::Range;

use futures::future::try_join_all;
use regrow_catalog::backend::Key;
use regrow_disk::checksum::Checksum;
use regrow_proto::id::StripeId;

use super::{
    Index,
    counters::Counters,
    derive::{StoredPage, StoredStripe, stored_entry},
    footprint::{Edit, Entry},
    keys::entries,
};
use crate::{
    catalog::{SCAN_PAGE, keys, rest_of, storage::Storage},
    error::Result,
};

/// What a step of a check has come to.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum CheckStep {
    /// There is more to read. These stripes have entries that lag behind their uploads.
    Unfinished {
        outdated: Vec<StripeId>,
    },
    Sound,
    Faulty,
}

pub(super) struct Check {
    unread_records: Range<Key>,
    expected_counters: Counters,
    expected_entries: Checksum,
    unread_entries: Range<Key>,
    found_entries: Checksum,
}

impl Index {
    /// Reads one more page for the check under way, or begins one. The index must be complete.
    pub async fn check_some(&self) -> Result<CheckStep> {
        let mut turn = self.turn.lock().await;
        let check = turn.check.get_or_insert_with(Check::new);
        if !check.unread_records.is_empty() {
            return Ok(CheckStep::Unfinished { outdated: check.read_records(&self.storage).await? });
        }
        if !check.unread_entries.is_empty() {
            check.read_entries(&self.storage).await?;
            return Ok(CheckStep::Unfinished { outdated: Vec::new() });
        }
        let is_sound =
            check.expected_entries == check.found_entries && check.expected_counters == self.state.read().counters;
        turn.check = None;
        Ok(if is_sound { CheckStep::Sound } else { CheckStep::Faulty })
    }
}

impl Check {
    fn new() -> Self {
        Self {
            unread_records: keys::under(keys::UPLOADS),
            expected_counters: Counters::default(),
            expected_entries: Checksum::default(),
            unread_entries: entries(),
            found_entries: Checksum::default(),
        }
    }

    /// Takes in a write that has been made.
    pub fn follow(&mut self, edits: &[Edit]) {
        let of_read_records: Vec<&Edit> = edits.iter().filter(|edit| edit.record < self.unread_records.start).collect();
        self.add_to_expected(of_read_records.into_iter());
        for edit in edits {
            exchange(&mut self.found_entries, edit, |entry| entry.key < self.unread_entries.start);
        }
    }

    fn add_to_expected<'a>(&mut self, edits: impl Iterator<Item = &'a Edit> + Clone) {
        self.expected_counters.adopt(self.expected_counters.recount(edits.clone()));
        for edit in edits {
            exchange(&mut self.expected_entries, edit, |_| true);
        }
    }

    async fn read_records(&mut self, storage: &Storage) -> Result<Vec<StripeId>> {
        let records = storage.range(self.unread_records.clone(), SCAN_PAGE).await?;
        let mut page = StoredPage::decode(storage, &records).await?;
        // A task may have yet to reach these, so the entries that they have are taken as they are.
        let lagging: Vec<&mut StoredStripe> = page.stripes.iter_mut().filter(|stored| may_lag(stored)).collect();
        let reads = lagging.iter().map(|stored| stored_entry(storage, stored.id, &stored.stripe));
        let present_entries = try_join_all(reads.collect::<Vec<_>>()).await?;
        let mut outdated = Vec::new();
        for (stored, entry) in lagging.into_iter().zip(present_entries) {
            if stored.due_entry != entry {
                stored.due_entry = entry;
                outdated.push(stored.id);
            }
        }

        self.add_to_expected(page.as_new().edits.iter());
        self.unread_records = rest_of(&self.unread_records, &records, SCAN_PAGE);
        Ok(outdated)
    }

    async fn read_entries(&mut self, storage: &Storage) -> Result<()> {
        let page = storage.range(self.unread_entries.clone(), SCAN_PAGE).await?;
        for (key, value) in &page {
            self.found_entries.add(key, value);
        }
        self.unread_entries = rest_of(&self.unread_entries, &page, SCAN_PAGE);
        Ok(())
    }
}

/// Whether its upload has stopped wanting it, or been widened, since the stripe was last written.
fn may_lag(stored: &StoredStripe) -> bool {
    stored.due_entry.as_ref().is_none_or(|entry| entry.shape.n as usize != stored.stripe.digests.len())
}

/// Takes an edit's old entry out of a checksum and puts its new one in, as far as they count.
fn exchange(checksum: &mut Checksum, edit: &Edit, counts: impl Fn(&Entry) -> bool) {
    if let Some(old) = edit.before.entry.as_ref().filter(|entry| counts(entry)) {
        checksum.remove(&old.key, &old.value);
    }
    if let Some(new) = edit.after.entry.as_ref().filter(|entry| counts(entry)) {
        checksum.add(&new.key, &new.value);
    }
}
