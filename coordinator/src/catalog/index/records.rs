//! The records of the index.

use std::{collections::BTreeMap, ops::Range};

use regrow_catalog::backend::Key;
use regrow_proto::id::NodeId;

/// How much of the catalog the index accounts for.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Coverage {
    /// What is stored of the index means nothing, and has to be removed before a new one is built.
    #[prost(bool, tag = 1)]
    pub is_abandoned: bool,
    /// The uploads and stripes from this key on have yet to be indexed,
    #[prost(bytes, tag = 2)]
    pub gap_start: Key,
    /// up to this key.
    #[prost(bytes, tag = 3)]
    pub gap_end: Key,
}

impl Coverage {
    pub fn abandoned() -> Self {
        Self { is_abandoned: true, ..Self::default() }
    }

    pub fn all_but(gap: Range<Key>) -> Self {
        if gap.is_empty() {
            Self::default()
        } else {
            Self { is_abandoned: false, gap_start: gap.start, gap_end: gap.end }
        }
    }

    pub fn gap(&self) -> Range<Key> {
        self.gap_start.clone()..self.gap_end.clone()
    }

    pub fn includes(&self, key: &Key) -> bool {
        !self.is_abandoned && !(&self.gap_start..&self.gap_end).contains(&key)
    }

    pub fn is_complete(&self) -> bool {
        !self.is_abandoned && self.gap_start >= self.gap_end
    }
}

/// The counters of a bucket, or of all buckets.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Usage {
    #[prost(uint64, tag = 1)]
    pub objects: u64,
    #[prost(uint64, tag = 2)]
    pub bytes: u64,
    /// Those of the objects.
    #[prost(uint64, tag = 3)]
    pub stripes: u64,
    /// Retired uploads.
    #[prost(uint64, tag = 4)]
    pub garbage_uploads: u64,
    /// The objects that `auto` has stored, by the profile that it chose. No count is 0.
    #[prost(btree_map = "string, uint64", tag = 5)]
    pub auto_objects: BTreeMap<String, u64>,
}

/// Adds to a counter, or takes from it.
pub(super) type Operation = fn(u64, u64) -> u64;

impl Usage {
    pub(super) fn count(&mut self, other: &Self, operation: Operation) {
        self.objects = operation(self.objects, other.objects);
        self.bytes = operation(self.bytes, other.bytes);
        self.stripes = operation(self.stripes, other.stripes);
        self.garbage_uploads = operation(self.garbage_uploads, other.garbage_uploads);
        for (profile, &objects) in &other.auto_objects {
            let count = self.auto_objects.entry(profile.clone()).or_default();
            *count = operation(*count, objects);
        }
        self.auto_objects.retain(|_, objects| *objects > 0);
    }
}

/// How many shards a code needs, and how many it has.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct Shape {
    #[prost(uint32, tag = 1)]
    pub k: u32,
    #[prost(uint32, tag = 2)]
    pub n: u32,
    /// If its shards stand in racks, the rack of each node of the group. They are numbered as they first appear.
    #[prost(bytes, tag = 3)]
    pub racks: Vec<u8>,
}

/// What the index says of one stripe.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct StripeEntry {
    #[prost(message, required, tag = 1)]
    pub shape: Shape,
    #[prost(uint64, tag = 2)]
    pub shard_len: u64,
}

/// The stripes of one group that have one shape.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Cohort {
    #[prost(message, required, tag = 1)]
    pub shape: Shape,
    #[prost(uint64, tag = 2)]
    pub stripes: u64,
    /// Of one shard of each.
    #[prost(uint64, tag = 3)]
    pub shard_bytes: u64,
}

impl Cohort {
    pub fn mean_shard_len(&self) -> u64 {
        self.shard_bytes / self.stripes.max(1)
    }
}

/// A hash of a group's nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct GroupId(pub [u8; 8]);

/// A set of nodes, with the counters of the stripes that have their shards on exactly those.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Group {
    /// Ascending.
    #[prost(fixed64, repeated, tag = 1)]
    pub nodes: Vec<u64>,
    /// In the order of their shapes. None is empty.
    #[prost(message, repeated, tag = 2)]
    pub cohorts: Vec<Cohort>,
}

impl Group {
    /// The group of these nodes, without any stripe.
    pub(super) fn of(nodes: impl Iterator<Item = NodeId>) -> Self {
        let mut nodes: Vec<u64> = nodes.map(|node| node.0).collect();
        nodes.sort_unstable();
        Self { nodes, cohorts: Vec::new() }
    }

    pub fn id(&self) -> GroupId {
        let mut hasher = blake3::Hasher::new();
        for node in &self.nodes {
            hasher.update(&node.to_be_bytes());
        }
        let mut id = GroupId([0; 8]);
        hasher.finalize_xof().fill(&mut id.0);
        id
    }

    pub fn holders(&self) -> Vec<NodeId> {
        self.nodes.iter().copied().map(NodeId).collect()
    }

    pub fn stripes(&self) -> u64 {
        self.cohorts.iter().map(|cohort| cohort.stripes).sum()
    }

    pub(super) fn count(&mut self, entry: &StripeEntry, operation: Operation) {
        let position =
            self.cohorts.binary_search_by(|cohort| cohort.shape.cmp(&entry.shape)).unwrap_or_else(|position| {
                self.cohorts.insert(position, Cohort { shape: entry.shape.clone(), stripes: 0, shard_bytes: 0 });
                position
            });
        let cohort = &mut self.cohorts[position];
        cohort.stripes = operation(cohort.stripes, 1);
        cohort.shard_bytes = operation(cohort.shard_bytes, entry.shard_len);
        self.cohorts.retain(|cohort| cohort.stripes > 0);
    }
}
