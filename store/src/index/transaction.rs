//! Changing the index. A transaction keeps the places, the accounts, the queue and the totals in step with the records.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    time::Duration,
};

use prost::Message;
use regrow_disk::{
    record::{decode, encode},
    tree::Batch,
};

use super::{Account, Index, Stage, State, Status, rows};
use crate::{
    error::Result,
    key::Key,
    record::{Name, Place, Record},
};

/// How long a change may wait for a flush if a start would have to replay it, and if it can do without it.
const FLUSH_ENTRIES_WITHIN: Duration = Duration::from_secs(10);
const FLUSH_OTHERS_WITHIN: Duration = Duration::from_secs(300);

/// Changes that take effect together, or not at all.
pub(crate) struct Transaction<'a> {
    index: &'a Index,
    state: State,
    rows: Batch,
    accounts: BTreeMap<u64, AccountChange>,
    flush_within: Duration,
    log_bytes: u64,
}

/// `None` stands for a volume that is not listed.
struct AccountChange {
    old: Option<Account>,
    new: Option<Account>,
}

/// What a transaction has come to.
pub(super) struct Outcome {
    pub state: State,
    pub rows: Batch,
    pub flush_within: Duration,
    /// By how much the volumes have grown.
    pub log_bytes: u64,
}

impl<'a> Transaction<'a> {
    pub(super) fn begin(index: &'a Index, state: State) -> Self {
        Self {
            index,
            state,
            rows: Batch::new(),
            accounts: BTreeMap::new(),
            flush_within: FLUSH_OTHERS_WITHIN,
            log_bytes: 0,
        }
    }

    /// For changes that the volumes do not have, and that a crash should not undo.
    pub fn flush_soon(&mut self) {
        self.flush_within = Duration::ZERO;
    }

    pub fn set_stage(&mut self, stage: Stage) {
        self.state.set_stage(stage);
    }

    pub fn set_node_state(&mut self, name: &str, record: &impl Message) {
        self.rows.insert(rows::node_state(name), Some(encode(record)));
    }

    pub fn remove_node_state(&mut self, name: &str) {
        self.rows.insert(rows::node_state(name), None);
    }

    pub fn record(&self, key: Key) -> Result<Option<Record>> {
        match self.rows.get(&key.to_vec()) {
            Some(changed) => Ok(changed.as_deref().map(decode).transpose()?),
            None => self.index.get(key),
        }
    }

    /// Replaces a key's record with what `change` makes of it. Returns the record that it had.
    pub fn update(
        &mut self,
        key: Key,
        change: impl FnOnce(Option<Record>) -> Option<Record>,
    ) -> Result<Option<Record>> {
        let old = self.record(key)?;
        let new = change(old.clone());
        if new == old {
            return Ok(old);
        }
        if let Some(old) = &old {
            self.count(key, old, u64::saturating_sub)?;
            self.rows.insert(rows::place(old.place), None);
            self.rows.extend(old.summary.file.map(|file| (rows::spill_file(file), None)));
        }
        if let Some(new) = &new {
            self.count(key, new, u64::saturating_add)?;
            self.rows.insert(rows::place(new.place), Some(key.to_vec()));
            self.rows.extend(new.summary.file.map(|file| (rows::spill_file(file), Some(Vec::new()))));
        }
        self.rows.insert(key.to_vec(), new.as_ref().map(encode));
        Ok(old)
    }

    fn count(&mut self, key: Key, record: &Record, change: fn(u64, u64) -> u64) -> Result<()> {
        self.state.totals.count_record(key, record, change);
        self.change_account(record.place.volume, |account| account.count(key, record, change))
    }

    fn account(&mut self, volume: u64) -> Result<&mut Option<Account>> {
        let change = match self.accounts.entry(volume) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let old = self.index.account(volume)?;
                unknown.insert(AccountChange { old, new: old })
            }
        };
        Ok(&mut change.new)
    }

    /// Does nothing to a volume that is not listed.
    pub fn change_account(&mut self, volume: u64, change: impl FnOnce(&mut Account)) -> Result<()> {
        self.account(volume)?.as_mut().map(change);
        Ok(())
    }

    /// Lists a volume that comes after all others.
    pub fn list(&mut self, name: Name) -> Result<()> {
        if let Some(previous) = self.state.next_volume.number.checked_sub(1) {
            self.change_account(previous, |account| account.is_sealed = true)?;
        }
        *self.account(name.number)? = Some(Account { name, ..Account::default() });
        self.state.next_volume = name.successor();
        Ok(())
    }

    pub fn list_as_stray(&mut self, name: Name) -> Result<()> {
        *self.account(name.number)? = Some(Account { name, status: Status::Stray.into(), ..Account::default() });
        Ok(())
    }

    pub fn unlist(&mut self, volume: u64) -> Result<()> {
        *self.account(volume)? = None;
        Ok(())
    }

    /// Notes how long a volume's file has become.
    pub fn note_written(&mut self, volume: u64, file_len: u64) -> Result<()> {
        let Some(account) = self.account(volume)? else { return Ok(()) };
        let growth = file_len.saturating_sub(std::mem::replace(&mut account.file_len, file_len));
        self.log_bytes += growth;
        self.state.totals.largest_volume_len = self.state.totals.largest_volume_len.max(file_len);
        Ok(())
    }

    /// Notes that the entries up to the one at this place have been taken in.
    pub fn advance_to(&mut self, place: Place) -> Result<()> {
        self.state.applied = place;
        self.flush_within = self.flush_within.min(FLUSH_ENTRIES_WITHIN);
        self.change_account(place.volume, |account| account.last_entry = place.offset)
    }

    pub(super) fn end(self) -> Outcome {
        let Self { mut state, mut rows, accounts, flush_within, log_bytes, .. } = self;
        for (volume, AccountChange { old, new }) in accounts.into_iter().filter(|(_, change)| change.old != change.new)
        {
            old.inspect(|old| state.totals.count_account(old, u64::saturating_sub));
            new.inspect(|new| state.totals.count_account(new, u64::saturating_add));
            let [old_rank, new_rank] = [old, new].map(|account| account?.rank());
            if old_rank != new_rank {
                rows.extend(old_rank.map(|rank| (rows::queued(rank, volume), None)));
                rows.extend(new_rank.map(|rank| (rows::queued(rank, volume), Some(Vec::new()))));
            }
            rows.insert(rows::volume(volume), new.as_ref().map(encode));
        }
        Outcome { state, rows, flush_within, log_bytes }
    }
}
