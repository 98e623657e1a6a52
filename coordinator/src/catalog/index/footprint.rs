//! What one upload or stripe puts into the index. Nothing here reads or writes.

use regrow_catalog::backend::Key;
use regrow_disk::record::encode;
use regrow_proto::{
    codes,
    id::{StripeId, UploadId},
    v1,
};

use super::{
    keys::{self, Queue, Queued},
    records::{Group, GroupId, Shape, StripeEntry, Usage},
};
use crate::catalog::records::{State, UploadRecord};

/// A key of the index with its value.
#[derive(Clone, PartialEq)]
pub(super) struct Entry {
    pub key: Key,
    pub value: Vec<u8>,
}

impl From<Queued> for Entry {
    fn from(queued: Queued) -> Self {
        Self { key: queued.key(), value: encode(&()) }
    }
}

/// What a record adds to the counters.
#[derive(Clone, PartialEq)]
pub(super) enum Count {
    InBucket { bucket: String, usage: Usage },
    InGroup { id: GroupId, group: Group, entry: StripeEntry },
}

/// The default is that of a record which does not exist, cannot be read, or is not wanted.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Footprint {
    pub entry: Option<Entry>,
    pub count: Option<Count>,
}

/// How the footprint of one record changes.
pub(super) struct Edit {
    pub record: Key,
    pub before: Footprint,
    pub after: Footprint,
}

impl Footprint {
    pub fn of_upload(id: UploadId, upload: Option<&UploadRecord>) -> Self {
        let Some(upload) = upload else { return Self::default() };
        let in_queue = |queue: Queue, rank: u64| Some(Queued { queue, rank, upload: id }.into());
        let in_bucket = |usage: Usage| Some(Count::InBucket { bucket: upload.bucket.clone(), usage });
        match upload.state() {
            State::Open if upload.multipart => {
                Self { entry: in_queue(Queue::OpenInParts, upload.touched_ms), count: None }
            }
            State::Open => Self { entry: in_queue(Queue::Open, upload.used_ms), count: None },
            State::Committed => {
                let auto_code = upload.is_auto.then(|| codes::from_description(&upload.code).ok()).flatten();
                let usage = Usage {
                    objects: 1,
                    bytes: upload.size(),
                    stripes: upload.total_stripes(),
                    garbage_uploads: 0,
                    auto_objects: auto_code.iter().map(|code| (code.profile().to_string(), 1)).collect(),
                };
                Self { entry: None, count: in_bucket(usage) }
            }
            State::Retired => {
                let usage = Usage { garbage_uploads: 1, ..Usage::default() };
                Self { entry: in_queue(Queue::Retired, upload.used_ms), count: in_bucket(usage) }
            }
            State::Collected => Self { entry: in_queue(Queue::Collected, upload.used_ms), count: None },
            State::Undecided | State::Incomplete => Self::default(),
        }
    }

    pub fn of_stripe(id: StripeId, stripe: &v1::Stripe, entry: Option<StripeEntry>) -> Self {
        let Some(entry) = entry else { return Self::default() };
        let group = Group::of(stripe.holders());
        let group_id = group.id();
        Self {
            entry: Some(Entry { key: keys::stripe(group_id, id), value: encode(&entry) }),
            count: Some(Count::InGroup { id: group_id, group, entry }),
        }
    }
}

/// Where the entry of a stripe is, if it has one.
pub(super) fn entry_key(id: StripeId, stripe: &v1::Stripe) -> Key {
    keys::stripe(Group::of(stripe.holders()).id(), id)
}

/// The entry that a stripe should have. It has none unless its upload wants it.
pub(super) fn due_entry(stripe: &v1::Stripe, upload: Option<&UploadRecord>) -> Option<StripeEntry> {
    let code = codes::from_description(&upload.filter(|upload| upload.wants(stripe.part))?.code).ok()?;
    let shard_len = code.geometry(stripe.data_len as usize).shard_len as u64;
    let racks = if code.rack_size() == 1 { Vec::new() } else { racks_by_node(stripe, code.rack_size()) };
    Some(StripeEntry { shape: Shape { k: code.k() as u32, n: code.n() as u32, racks }, shard_len })
}

/// Stripes whose nodes stand together in the same way get the same numbers, whatever the order of their racks.
fn racks_by_node(stripe: &v1::Stripe, rack_size: usize) -> Vec<u8> {
    let mut racks: Vec<_> =
        (0..stripe.nodes.len()).filter_map(|index| Some((stripe.holder(index)?, index / rack_size))).collect();
    racks.sort_unstable();
    let mut seen = Vec::new();
    let number = |(_, rack): (_, usize)| {
        if !seen.contains(&rack) {
            seen.push(rack);
        }
        seen.iter().take_while(|&&earlier| earlier != rack).count() as u8
    };
    racks.into_iter().map(number).collect()
}

/// The tasks that a change of an upload leaves. One write cannot take the entries of all its stripes.
pub(super) fn tasks(
    id: UploadId,
    before: Option<&UploadRecord>,
    after: Option<&UploadRecord>,
    revision: u64,
) -> Vec<Queued> {
    let task = |queue: Queue, rank: u64| Queued { queue, rank, upload: id };
    let is_live = |upload: &&UploadRecord| matches!(upload.state(), State::Open | State::Committed);
    let was_committed = before.is_some_and(|before| before.state() == State::Committed);
    let leaves_parts_out =
        |upload: &&UploadRecord| upload.state() == State::Committed && upload.next_part as usize > upload.parts.len();
    let completed_with_leftovers = after.filter(leaves_parts_out).filter(|_| !was_committed);

    let outdated = match (before, after.filter(is_live)) {
        (None, _) => None,
        (Some(before), None) => is_live(&before).then_some(Queue::Unwanted),
        (Some(before), Some(after)) if !is_live(&before) || before.code != after.code => Some(Queue::Reshaped),
        (Some(_), Some(_)) => completed_with_leftovers.map(|_| Queue::Unwanted),
    };
    let reindexing = outdated.map(|queue| task(queue, revision));
    let collection = completed_with_leftovers.map(|upload| task(Queue::PartsLeftOut, upload.used_ms));
    reindexing.into_iter().chain(collection).collect()
}
