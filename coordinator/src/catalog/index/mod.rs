//! The index: what lets the coordinator find its work without reading the whole catalog.
//!
//! It has three parts. *Groups* list the stripes by the set of nodes that they are on. *Counters*
//! add up each group and each bucket. *Queues* list the uploads that will become garbage, by time.
//!
//! The catalog's writer derives all three from the uploads and stripes, in the same atomic write.
//! So no caller can forget them, and they can always be built again. The index only points at work:
//! nothing is deleted or moved until the records themselves have been read.

mod build;
mod check;
mod counters;
mod derive;
mod footprint;
mod keys;
mod records;

use std::{ops::Range, sync::Arc};

use parking_lot::RwLock;
use regrow_catalog::backend::{Changes, Key};
use regrow_disk::record::{Unreadable, decode};
use regrow_proto::id::StripeId;
use tokio::sync::{Mutex, Notify};

use self::{
    check::Check,
    counters::{Counters, Recount},
    derive::{Derived, Pending},
    footprint::Entry,
};
pub(crate) use self::{
    check::CheckStep,
    keys::{Queue, Queued},
    records::{Cohort, Coverage, Group, StripeEntry, Usage},
};
use super::{
    Batch, Scan,
    keys::{COVERAGE, INDEX, UPLOADS, after, under},
    rest_of,
    storage::Storage,
};
use crate::error::{Error, Result};

pub(crate) struct Index {
    storage: Arc<Storage>,
    /// Held from reading what a write depends on until it is durable, and for each step of a build or a check.
    turn: Mutex<Turn>,
    /// As stored.
    state: RwLock<State>,
    task_added: Notify,
}

#[derive(Default)]
struct Turn {
    check: Option<Check>,
}

#[derive(Default)]
struct State {
    coverage: Coverage,
    counters: Counters,
}

/// The counters of the whole cluster.
#[derive(Clone)]
pub(crate) struct Totals {
    pub usage: Usage,
    /// The stripes of objects and of open uploads.
    pub stripes: u64,
    pub groups: usize,
}

/// A stripe that a group lists.
#[derive(Clone)]
pub(crate) struct Listed {
    pub id: StripeId,
    pub entry: StripeEntry,
}

/// How far the stripes of one group have been read.
pub(crate) struct GroupCursor {
    unread: Range<Key>,
}

impl GroupCursor {
    pub fn new(group: &Group) -> Self {
        Self { unread: under(&keys::stripes_of(group.id())) }
    }

    pub fn is_done(&self) -> bool {
        self.unread.is_empty()
    }
}

impl Index {
    /// The first write of the term has to store [`Index::coverage`].
    pub(super) async fn load(storage: Arc<Storage>) -> Result<Self> {
        let state = match State::load(&storage).await {
            Err(Error::Unreadable(Unreadable::Damaged)) => State::abandoned(),
            loaded => loaded?,
        };
        Ok(Self { storage, turn: Mutex::default(), state: RwLock::new(state), task_added: Notify::new() })
    }

    pub fn coverage(&self) -> Coverage {
        self.state.read().coverage.clone()
    }

    /// Until it is, the counters and lists leave out some of the catalog.
    pub fn is_complete(&self) -> bool {
        self.state.read().coverage.is_complete()
    }

    pub fn totals(&self) -> Totals {
        let counters = &self.state.read().counters;
        Totals { usage: counters.total(), stripes: counters.grouped_stripes(), groups: counters.groups().len() }
    }

    /// `None` until the index is complete.
    pub fn usage(&self, bucket: &str) -> Option<Usage> {
        let state = self.state.read();
        state.coverage.is_complete().then(|| state.counters.usage(bucket))
    }

    /// A snapshot of all groups.
    pub fn groups(&self) -> Vec<Arc<Group>> {
        self.state.read().counters.groups().values().cloned().collect()
    }

    /// The next stripes of a group, in the order of their ids. After an error, the cursor is where it was.
    pub async fn next_stripes(&self, cursor: &mut GroupCursor, limit: usize) -> Result<Vec<Listed>> {
        let page = self.storage.range_into_cache(cursor.unread.clone(), limit).await?;
        let listed = |(key, value): &(Key, Vec<u8>)| Ok(Listed { id: keys::parse_stripe(key)?, entry: decode(value)? });
        let stripes = page.iter().map(listed).collect::<Result<_>>()?;
        cursor.unread = rest_of(&cursor.unread, &page, limit);
        Ok(stripes)
    }

    /// The next uploads of a queue.
    pub async fn queued(&self, queue: Queue, last: Option<Queued>, limit: usize) -> Result<Vec<Queued>> {
        let mut range = under(queue.prefix());
        if let Some(last) = last {
            range.start = after(&last.key());
        }
        self.storage.range(range, limit).await?.iter().map(|(key, _)| Ok(Queued::parse(queue, key)?)).collect()
    }

    /// Waits until there may be a new task.
    pub async fn task_added(&self) {
        self.task_added.notified().await;
    }

    /// Makes a batch's changes, and with them those that they call for in the index.
    pub(super) async fn write(&self, batch: &Batch, revision: u64) -> Result<()> {
        let mut turn = self.turn.lock().await;
        let derived = Pending { storage: &self.storage, batch }.derive(&self.coverage(), revision).await;
        let derived = derived.inspect_err(|error| tracing::error!(%error, "a write cannot read what it replaces"))?;
        self.apply(&mut turn, batch.changes.clone(), derived).await
    }

    async fn apply(&self, turn: &mut Turn, mut changes: Changes, derived: Derived) -> Result<()> {
        let Derived { edits, tasks } = derived;
        for edit in edits.iter().filter(|edit| edit.before.entry != edit.after.entry) {
            changes.extend(edit.before.entry.clone().map(|old| (old.key, None)));
            changes.extend(edit.after.entry.clone().map(|new| (new.key, Some(new.value))));
        }
        changes.extend(tasks.iter().map(|&task| Entry::from(task)).map(|task| (task.key, Some(task.value))));
        let recount = self.state.read().counters.recount(&edits);
        recount.store_in(&mut changes);
        if changes.is_empty() {
            return Ok(());
        }

        self.storage.apply(&changes).await?;
        self.state.write().counters.adopt(recount);
        if let Some(check) = &mut turn.check {
            check.follow(&edits);
        }
        if !tasks.is_empty() {
            self.task_added.notify_one();
        }
        Ok(())
    }
}

impl State {
    fn abandoned() -> Self {
        Self { coverage: Coverage::abandoned(), counters: Counters::default() }
    }

    async fn load(storage: &Storage) -> Result<Self> {
        let Some(coverage) = storage.get(COVERAGE).await? else {
            let is_new =
                storage.range(under(UPLOADS), 1).await?.is_empty() && storage.range(under(INDEX), 1).await?.is_empty();
            return Ok(if is_new { Self::default() } else { Self::abandoned() });
        };
        let coverage: Coverage = decode(&coverage)?;
        if coverage.is_abandoned {
            return Ok(Self::abandoned());
        }
        let mut stored = Recount::default();
        let mut usages = Scan::new(storage, under(keys::USAGES));
        while let Some((key, value)) = usages.next_entry().await? {
            let bucket = String::from_utf8_lossy(&key[keys::USAGES.len()..]);
            stored.buckets.insert(bucket.into(), decode(&value)?);
        }
        let mut groups = Scan::new(storage, under(keys::GROUPS));
        while let Some(group) = groups.next::<Group>().await? {
            stored.groups.insert(group.id(), group);
        }
        let mut counters = Counters::default();
        counters.adopt(stored);
        Ok(Self { coverage, counters })
    }
}
