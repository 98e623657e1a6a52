//! The counters of the buckets and the groups. All of them are kept in memory.
//!
//! The writer adds up all the puts of a joint write, and stores each counter that they change once.
//! So no put reads a counter, or waits for a lock on one.

use std::{collections::BTreeMap, sync::Arc};

use regrow_catalog::backend::Changes;
use regrow_disk::record::encode;

use super::{
    footprint::{Count, Edit},
    keys,
    records::{Group, GroupId, Operation, Usage},
};

#[derive(Default, PartialEq)]
pub(super) struct Counters {
    buckets: BTreeMap<String, Usage>,
    groups: BTreeMap<GroupId, Arc<Group>>,
    /// The sums of the two above.
    total: Usage,
    grouped_stripes: u64,
}

/// New values for some of the counters.
#[derive(Default)]
pub(super) struct Recount {
    pub buckets: BTreeMap<String, Usage>,
    pub groups: BTreeMap<GroupId, Group>,
}

impl Counters {
    pub fn total(&self) -> Usage {
        self.total.clone()
    }

    pub fn grouped_stripes(&self) -> u64 {
        self.grouped_stripes
    }

    pub fn usage(&self, bucket: &str) -> Usage {
        self.buckets.get(bucket).cloned().unwrap_or_default()
    }

    pub fn groups(&self) -> &BTreeMap<GroupId, Arc<Group>> {
        &self.groups
    }

    /// What these edits would make of the counters that they concern.
    pub fn recount<'a>(&self, edits: impl IntoIterator<Item = &'a Edit>) -> Recount {
        let mut recount = Recount::default();
        for Edit { before, after, .. } in edits.into_iter().filter(|edit| edit.before.count != edit.after.count) {
            self.count(&mut recount, before.count.as_ref(), u64::saturating_sub);
            self.count(&mut recount, after.count.as_ref(), u64::saturating_add);
        }
        recount
    }

    fn count(&self, recount: &mut Recount, count: Option<&Count>, operation: Operation) {
        match count {
            None => {}
            Some(Count::InBucket { bucket, usage }) => {
                recount.buckets.entry(bucket.clone()).or_insert_with(|| self.usage(bucket)).count(usage, operation);
            }
            Some(Count::InGroup { id, group, entry }) => {
                let present = || self.groups.get(id).map_or(group, Arc::as_ref).clone();
                recount.groups.entry(*id).or_insert_with(present).count(entry, operation);
            }
        }
    }

    pub fn adopt(&mut self, recount: Recount) {
        for (bucket, usage) in recount.buckets {
            self.total.count(&self.buckets.remove(&bucket).unwrap_or_default(), u64::saturating_sub);
            self.total.count(&usage, u64::saturating_add);
            if usage != Usage::default() {
                self.buckets.insert(bucket, usage);
            }
        }
        for (id, group) in recount.groups {
            self.grouped_stripes -= self.groups.remove(&id).map_or(0, |before| before.stripes());
            self.grouped_stripes += group.stripes();
            if group.stripes() > 0 {
                self.groups.insert(id, Arc::new(group));
            }
        }
    }
}

impl Recount {
    /// Adds the writes that store it. A counter that has come to nothing has no record.
    pub fn store_in(&self, changes: &mut Changes) {
        for (bucket, usage) in &self.buckets {
            changes.insert(keys::usage(bucket), (*usage != Usage::default()).then(|| encode(usage)));
        }
        for (&id, group) in &self.groups {
            changes.insert(keys::group(id), (group.stripes() > 0).then(|| encode(group)));
        }
    }
}
