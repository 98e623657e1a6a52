//! What clients were told, and what the catalog and the nodes must therefore hold.

use std::collections::{BTreeMap, BTreeSet};

use regrow_disk::record::decode;
use regrow_proto::{id::UploadId, v1};

use crate::{
    catalog::{
        keys,
        records::{State, UploadRecord, WithheldRecord},
    },
    simulation::{disk::Disk, nodes::Nodes, world::BUCKET},
};

#[derive(Default)]
pub(super) struct Model {
    /// Each key's last acknowledged put, unless that has been deleted.
    pub live: BTreeMap<String, Object>,
    /// The uploads that were deleted, replaced or discarded.
    pub ended: BTreeSet<UploadId>,
}

#[derive(Clone, Copy)]
pub(super) struct Object {
    pub id: UploadId,
    pub k: usize,
}

impl Object {
    /// The distinct shards that these nodes have. Every object has one stripe.
    pub fn shards_on(self, nodes: &Nodes, among: &BTreeSet<u64>) -> usize {
        let stripe = self.id.stripe(0, 0);
        let held = among.iter().map(|id| &nodes[id]).flat_map(|node| {
            let indices = node.shards.range((stripe, 0)..(stripe, u32::MAX)).map(|(&(_, index), _)| index);
            indices.filter(move |&index| node.has(stripe, index))
        });
        held.collect::<BTreeSet<u32>>().len()
    }

    pub fn is_recoverable_from(self, nodes: &Nodes, among: &BTreeSet<u64>) -> bool {
        self.shards_on(nodes, among) >= self.k && among.iter().any(|id| nodes[id].labels.contains_key(&self.id))
    }
}

/// The upload of each of the catalog's objects, by its key.
pub(super) fn published(disk: &Disk) -> BTreeMap<String, UploadId> {
    let bucket = keys::object(BUCKET, "");
    let entries = disk.entries.lock();
    let object = |(key, value): (&Vec<u8>, &Vec<u8>)| {
        let summary: v1::Summary = decode(value).unwrap();
        (String::from_utf8(key[bucket.len()..].to_vec()).unwrap(), UploadId::parse(&summary.upload).unwrap())
    };
    entries.range(keys::under(&bucket)).map(object).collect()
}

/// The key of each undecided upload.
pub(super) fn undecided(disk: &Disk) -> BTreeMap<UploadId, String> {
    let entries = disk.entries.lock();
    let withheld =
        entries.range(keys::under(keys::WITHHELD)).map(|(_, value)| decode::<WithheldRecord>(value).unwrap());
    let undecided = withheld.filter(|entry| entry.state() == State::Undecided);
    undecided.map(|entry| (UploadId::parse(&entry.summary.upload).unwrap(), entry.key)).collect()
}

impl Model {
    /// What holds at any time: nothing that has ended is an object, and nothing that is live is garbage.
    pub fn check(&self, disk: &Disk) {
        for (key, id) in published(disk) {
            assert!(!self.ended.contains(&id), "{key} has come back as upload {id}");
        }
        for (key, object) in &self.live {
            let upload: Option<UploadRecord> = disk.get(&keys::upload(object.id));
            assert!(upload.is_none_or(|upload| !upload.state().is_garbage()), "{key} is live, and has been retired");
        }
    }
}
