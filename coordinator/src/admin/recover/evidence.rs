//! What the nodes' inventories show of an upload and its stripes, for recovery.

use std::collections::{BTreeMap, BTreeSet};

use regrow_codec::Code;
use regrow_disk::record::{Unreadable, decode};
use regrow_proto::{
    amendment_order,
    codes::{self, CheckedStripe},
    id::{NodeId, StripeId, UploadId},
    v1,
};

use crate::{
    catalog::records::{BucketRecord, LabelRecord, Stamp, State, UploadRecord},
    decide::{recovery::Witnesses, stripe::ShardLocation},
    error::Result,
    roster::{ShardCopy, StripeCopies},
};

/// What the nodes have of one upload.
pub(super) struct Evidence {
    pub id: UploadId,
    /// From a retired label if there is one, or else from the one that was amended last and has the widest code.
    pub upload: Option<UploadRecord>,
    /// The latest record of its bucket in any label.
    pub bucket: Option<BucketRecord>,
    /// Some node has its retired label, or a stub.
    pub has_tombstone: bool,
    live_labels: BTreeMap<NodeId, LiveLabel>,
    /// Distinct shards in the first stripe of each part.
    first_shards: BTreeMap<u32, usize>,
    /// The descriptions of the codes that its shards say they are in, each with the nodes that say so.
    claims: BTreeMap<Vec<u8>, BTreeSet<NodeId>>,
}

struct LiveLabel {
    changed: Stamp,
    in_doubt: bool,
}

fn width(description: &[u8]) -> usize {
    codes::from_description(description).map_or(0, |code| code.n())
}

/// Orders the records of a bucket's name: it may have been made again, recoded, and widened.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Recency {
    made_after: Stamp,
    /// Decides only among the buckets of formats 1 and 2.
    created_ms: u64,
    recodings: u64,
    width: usize,
}

/// All that two records of a bucket's name say: the later of them, with the last change of each setting.
pub(super) fn merge_buckets(known: &BucketRecord, found: &BucketRecord) -> BucketRecord {
    let (later, earlier) = if recency(known) < recency(found) { (found, known) } else { (known, found) };
    let mut merged = later.clone();
    let is_same_bucket = (earlier.made_after, earlier.created_ms) == (later.made_after, later.created_ms);
    if is_same_bucket {
        for (&kind, &change) in &earlier.settings {
            merged.settings.entry(kind).and_modify(|last| *last = change.max(*last)).or_insert(change);
        }
    }
    merged
}

fn recency(bucket: &BucketRecord) -> Recency {
    Recency {
        made_after: Stamp::of(bucket.made_after),
        created_ms: bucket.created_ms,
        recodings: bucket.recodings,
        width: width(&bucket.code),
    }
}

impl Evidence {
    pub fn of(id: UploadId) -> Self {
        Self {
            id,
            upload: None,
            bucket: None,
            has_tombstone: false,
            live_labels: BTreeMap::new(),
            first_shards: BTreeMap::new(),
            claims: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, found: StripeCopies) -> Result<()> {
        let StripeCopies { stripe: id, copies } = found;
        if id.index == 0 {
            let shards = copies.iter().filter(|copy| !copy.holding.damaged && !copy.holding.stub);
            let indices: BTreeSet<_> = shards.map(|copy| copy.holding.index).collect();
            self.first_shards.insert(id.part, indices.len());
        }
        for ShardCopy { node, holding } in copies {
            self.has_tombstone |= holding.stub;
            if let Some(info) = holding.info {
                self.claims.entry(info.code).or_default().insert(node);
            }
            match holding.label.map(|label| decode(&label.body)) {
                Some(Ok(label)) => self.add_label(node, label),
                // The other nodes' labels make up for a damaged one.
                Some(Err(Unreadable::Damaged)) | None => {}
                Some(Err(newer)) => return Err(newer.into()),
            }
        }
        Ok(())
    }

    fn add_label(&mut self, node: NodeId, label: LabelRecord) {
        if label.upload.state().is_garbage() {
            self.has_tombstone = true;
        } else {
            self.live_labels
                .insert(node, LiveLabel { changed: label.upload.changed(), in_doubt: label.upload.in_doubt });
        }
        let rank = |upload: &UploadRecord| {
            (upload.state() != State::Committed, amendment_order(upload.amended), width(&upload.code))
        };
        self.upload = self.upload.take().into_iter().chain([label.upload]).max_by_key(rank);
        self.bucket = self.bucket.take().into_iter().chain(label.bucket).max_by_key(recency);
    }

    /// Whether a node has its live label that would have heard of its deletion.
    pub fn has_witness(&self, witnesses: &Witnesses) -> bool {
        self.live_labels.iter().any(|(&node, label)| !label.in_doubt && witnesses.would_have_heard(node, label.changed))
    }

    /// Whether its first stripe has k shards.
    pub fn is_readable(&self, upload: &UploadRecord, code: &Code) -> bool {
        upload.parts.first().and_then(|part| self.first_shards.get(part)).is_some_and(|&shards| shards >= code.k())
    }

    /// Whether some live label says otherwise.
    pub fn contradicts(&self, in_doubt: bool) -> bool {
        self.live_labels.values().any(|label| label.in_doubt != in_doubt)
    }

    pub fn nodes_with_live_labels(&self) -> impl Iterator<Item = NodeId> {
        self.live_labels.keys().copied()
    }

    pub fn last_label_change(&self) -> Stamp {
        self.live_labels.values().map(|label| label.changed).max().unwrap_or_default()
    }

    pub fn any_code(&self) -> Option<Code> {
        self.claims.keys().find_map(|description| codes::from_description(description).ok())
    }

    /// The code that the upload has now, given one that a coordinator has recorded for it. Widening
    /// may have raised n since. A shard's word for that is only its writer's, so it counts if a
    /// second node agrees, and if its code is the recorded one widened.
    pub fn widest_code(&self, recorded: Code) -> Code {
        let seconded = self.claims.iter().filter(|(_, nodes)| nodes.len() > 1);
        let codes = seconded.filter_map(|(description, _)| codes::from_description(description).ok());
        let is_widening = |claimed: &Code| {
            claimed.n() > recorded.n()
                && recorded.widen(claimed.n()).is_ok_and(|widened| widened.description() == claimed.description())
        };
        codes.filter(is_widening).max_by_key(Code::n).unwrap_or(recorded)
    }
}

/// The value that comes most often.
fn commonest<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut votes = BTreeMap::<T, usize>::new();
    values.for_each(|value| *votes.entry(value).or_default() += 1);
    votes.into_iter().max_by_key(|(_, count)| *count).map(|(value, _)| value)
}

/// The record of a stripe of `n` shards, with its shards where they were found. What the catalog
/// had comes first; without that, what most of the shards agree on.
pub(super) fn merge_stripe(
    id: StripeId,
    n: usize,
    before: Option<&v1::Stripe>,
    copies: &[ShardCopy],
) -> Option<v1::Stripe> {
    let checked = copies.iter().filter_map(|copy| CheckedStripe::new(copy.holding.info.clone()?).ok());
    let infos: Vec<v1::StripeInfo> = checked.map(|stripe| stripe.info).collect();
    let mut stripe = before.cloned().or_else(|| {
        let (data_len, data_crc) = commonest(infos.iter().map(|info| (info.data_len, info.data_crc)))?;
        Some(v1::Stripe { part: id.part, index: id.index, data_len, data_crc, ..Default::default() })
    })?;
    stripe.digests.resize(n, Vec::new());
    for (index, digest) in stripe.digests.iter_mut().enumerate().filter(|(_, digest)| digest.is_empty()) {
        let agreeing = infos.iter().filter(|info| info.data_crc == stripe.data_crc);
        let given = agreeing.filter_map(|info| info.digests.get(index)).filter(|digest| !digest.is_empty());
        *digest = commonest(given).cloned().unwrap_or_default();
    }
    stripe.nodes.resize(stripe.digests.len(), 0);

    let is_intact = |copy: &&ShardCopy| {
        !copy.holding.damaged && stripe.digests.get(copy.holding.index as usize) == Some(&copy.holding.digest)
    };
    let location_of = |copy: &ShardCopy| ShardLocation { index: copy.holding.index as usize, node: copy.node };
    let found: Vec<ShardLocation> = copies.iter().filter(is_intact).map(location_of).collect();
    for location in &found {
        let is_confirmed = |index: usize| found.contains(&ShardLocation { index, node: NodeId(stripe.nodes[index]) });
        // A node is recorded for at most one shard of a stripe.
        let its_recorded_index = stripe.nodes.iter().position(|&node| node == location.node.0);
        if is_confirmed(location.index) || its_recorded_index.is_some_and(is_confirmed) {
            continue;
        }
        if let Some(index) = its_recorded_index {
            stripe.nodes[index] = 0;
        }
        stripe.nodes[location.index] = location.node.0;
    }
    Some(stripe)
}
