//! What the nodes' inventories show of an upload and its stripes, for recovery.

use std::collections::{BTreeMap, BTreeSet};

use regrow_daemon::record::decode;
use regrow_proto::{
    codes::{self, CheckedStripe},
    id::{NodeId, StripeId, UploadId},
    v1,
};

use crate::{
    catalog::records::{BucketRecord, LabelRecord, State},
    error::Result,
    survey::inventories::Copies,
};

/// What the nodes have of one upload.
pub(super) struct Evidence {
    pub id: UploadId,
    /// A retired label if there is one, or else the one with the latest record of its bucket.
    pub label: Option<LabelRecord>,
    /// Distinct shards in the first stripe of each part.
    pub first_shards: BTreeMap<u32, usize>,
    /// The widest code that any of its shards was stored in.
    pub code: Option<regrow_codec::Code>,
}

/// Orders the records of a bucket's name: it may have been made again, and widened.
pub(super) fn recency(bucket: &BucketRecord) -> (u64, usize) {
    (bucket.created_ms, codes::from_description(&bucket.code).map_or(0, |code| code.n()))
}

impl Evidence {
    pub fn of(id: UploadId) -> Self {
        Self { id, label: None, first_shards: BTreeMap::new(), code: None }
    }

    pub fn add(&mut self, id: StripeId, copies: Copies) -> Result<()> {
        if id.index == 0 {
            let indices: BTreeSet<_> =
                copies.iter().filter(|(_, holding)| !holding.damaged).map(|(_, holding)| holding.index).collect();
            self.first_shards.insert(id.part, indices.len());
        }
        for (_, holding) in copies {
            let code = holding.info.and_then(|info| codes::from_description(&info.code).ok());
            self.code = self.code.take().into_iter().chain(code).max_by_key(regrow_codec::Code::n);
            if let Some(label) = holding.label {
                let rank = |label: &LabelRecord| {
                    (label.upload.state() != State::Committed, label.bucket.as_ref().map(recency))
                };
                self.label = self.label.take().into_iter().chain([decode(&label.body)?]).max_by_key(rank);
            }
        }
        Ok(())
    }
}

/// A stripe's record with its shards where they were found. What the catalog had comes first;
/// without that, the description that most of the shards agree on.
pub(super) fn merge_stripe(id: StripeId, before: Option<&v1::Stripe>, copies: &Copies) -> Option<v1::Stripe> {
    let infos: Vec<_> =
        copies.iter().filter_map(|(_, holding)| CheckedStripe::new(holding.info.clone()?).ok()).collect();
    let agreeing = |crc: u64| infos.iter().filter(move |other| other.info.data_crc == crc);
    let mut stripe = before.cloned().or_else(|| {
        let v1::StripeInfo { data_len, data_crc, .. } =
            infos.iter().max_by_key(|one| agreeing(one.info.data_crc).count())?.info;
        Some(v1::Stripe { part: id.part, index: id.index, data_len, data_crc, ..Default::default() })
    })?;
    for info in agreeing(stripe.data_crc) {
        stripe.digests.resize(stripe.digests.len().max(info.code.n()), Vec::new());
        for (digest, theirs) in
            stripe.digests.iter_mut().zip(&info.info.digests).filter(|(digest, _)| digest.is_empty())
        {
            digest.clone_from(theirs);
        }
    }
    stripe.nodes.resize(stripe.digests.len(), 0);

    let intact = |(_, holding): &&(NodeId, v1::Holding)| {
        !holding.damaged && stripe.digests.get(holding.index as usize) == Some(&holding.digest)
    };
    let seats: Vec<(usize, u64)> =
        copies.iter().filter(intact).map(|(node, holding)| (holding.index as usize, node.0)).collect();
    for &(index, node) in &seats {
        let confirmed = |nodes: &[u64], index: usize| seats.contains(&(index, nodes[index]));
        let elsewhere = stripe.nodes.iter().position(|&other| other == node);
        if !confirmed(&stripe.nodes, index) && elsewhere.is_none_or(|other| !confirmed(&stripe.nodes, other)) {
            elsewhere.into_iter().for_each(|other| stripe.nodes[other] = 0);
            stripe.nodes[index] = node;
        }
    }
    Some(stripe)
}
