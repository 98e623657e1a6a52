//! Changes that are to be made together.

use std::{collections::BTreeSet, mem};

use prost::Message;
use regrow_catalog::backend::{Changes, Key, MAX_CHANGE_BYTES};
use regrow_disk::record::{encode, encode_as_latest};
use regrow_proto::id::StripeId;

use super::{
    keys::{self, Indexed},
    records::ClusterRecord,
};

/// A record, its old and its new entry in the index, and two more: counters or tasks.
const WEIGHT_OF_A_CHANGE: usize = 5;
/// A record, its entry, and a counter.
const WEIGHT_OF_A_CREATION: usize = 3;
/// An entry, and a counter.
const WEIGHT_OF_A_REINDEXING: usize = 2;

#[derive(Default)]
pub(crate) struct Batch {
    pub(super) changes: Changes,
    /// The keys among `changes` that are known not to exist, so that the index need not read them.
    pub(super) created: BTreeSet<Key>,
    /// Stripes whose entries in the index are to be derived again.
    pub(super) reindexed: BTreeSet<StripeId>,
}

impl Batch {
    pub fn of(key: Key, record: &impl Message) -> Self {
        Changes::from([(key, Some(encode(record)))]).into()
    }

    /// An earlier release would write without keeping all of the catalog. It reads this record first, and refuses its version.
    pub fn of_cluster(cluster: &ClusterRecord) -> Self {
        Changes::from([(keys::CLUSTER.into(), Some(encode_as_latest(cluster)))]).into()
    }

    pub fn removing(key: Key) -> Self {
        Changes::from([(key, None)]).into()
    }

    /// Brings the entries that some stripes have in the index in line with their uploads.
    pub fn reindexing(stripes: impl IntoIterator<Item = StripeId>) -> Self {
        Self { reindexed: stripes.into_iter().collect(), ..Self::default() }
    }

    pub fn put(&mut self, key: Key, record: &impl Message) -> &mut Self {
        self.changes.insert(key, Some(encode(record)));
        self
    }

    /// As `put`, for a key that the caller knows to have no record, and keeps others from writing.
    pub fn create(&mut self, key: Key, record: &impl Message) -> &mut Self {
        self.created.insert(key.clone());
        self.put(key, record)
    }

    pub fn remove(&mut self, key: Key) -> &mut Self {
        self.changes.insert(key, None);
        self
    }

    pub fn len(&self) -> usize {
        self.changes.len() + self.reindexed.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The most changes that this makes in the back end, with those of the index.
    pub(super) fn weight(&self) -> usize {
        let of_changes: usize = self.changes.keys().map(|key| self.weight_of(key)).sum();
        of_changes + WEIGHT_OF_A_REINDEXING * self.reindexed.len()
    }

    fn weight_of(&self, key: &Key) -> usize {
        match Indexed::parse(key) {
            None => 1,
            Some(_) if self.created.contains(key) => WEIGHT_OF_A_CREATION,
            Some(_) => WEIGHT_OF_A_CHANGE,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.changes.iter().map(change_len).sum()
    }

    /// Adds the changes of a batch that comes after this one.
    pub(super) fn append(&mut self, later: Self) {
        self.created.extend(later.created.into_iter().filter(|key| !self.changes.contains_key(key)));
        self.changes.extend(later.changes);
        self.reindexed.extend(later.reindexed);
    }

    /// Cuts this into batches of at most this weight, in the order of their keys.
    pub(super) fn into_pieces(mut self, most_weight: usize) -> Vec<Self> {
        let mut pieces = Pieces { most_weight, ..Pieces::default() };
        for (key, value) in mem::take(&mut self.changes) {
            let piece = pieces.with_room_for(self.weight_of(&key), change_len((&key, &value)));
            piece.created.extend(self.created.take(&key));
            piece.changes.insert(key, value);
        }
        for stripe in self.reindexed {
            pieces.with_room_for(WEIGHT_OF_A_REINDEXING, 0).reindexed.insert(stripe);
        }
        pieces.batches
    }
}

impl From<Changes> for Batch {
    fn from(changes: Changes) -> Self {
        Self { changes, ..Self::default() }
    }
}

#[derive(Default)]
struct Pieces {
    most_weight: usize,
    batches: Vec<Batch>,
    /// This and the next are of the last batch.
    weight: usize,
    bytes: usize,
}

impl Pieces {
    fn with_room_for(&mut self, weight: usize, bytes: usize) -> &mut Batch {
        let is_full = self.weight + weight > self.most_weight || self.bytes >= MAX_CHANGE_BYTES / 2;
        if is_full || self.batches.is_empty() {
            self.batches.push(Batch::default());
            self.weight = 0;
            self.bytes = 0;
        }
        self.weight += weight;
        self.bytes += bytes;
        self.batches.last_mut().expect("there is one by now")
    }
}

pub(crate) fn change_len((key, value): (&Key, &Option<Vec<u8>>)) -> usize {
    key.len() + value.as_ref().map_or(0, Vec::len)
}
