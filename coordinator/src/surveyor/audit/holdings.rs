//! What the inventories show of an upload that is not an object.

use std::collections::{BTreeMap, BTreeSet};

use regrow_proto::{
    id::{NodeId, UploadId},
    v1,
};

use crate::roster::{Inventories, ShardCopy};

#[derive(Default)]
pub(super) struct Holdings {
    /// The nodes that have a shard or a stub.
    pub nodes: BTreeSet<NodeId>,
    /// Without the stubs.
    pub shards: u64,
    /// The nodes that have a live label, each with one of its shards.
    pub live_labels: BTreeMap<NodeId, v1::Holding>,
}

impl Holdings {
    /// Takes all of an upload's stripes from the inventories, which must have come as far as that upload.
    pub async fn take(inventories: &mut Inventories<'_>, id: UploadId) -> Self {
        let mut all = Self::default();
        while let Some(found) = inventories.next_if(|stripe| stripe.upload == id).await {
            for ShardCopy { node, holding } in found.copies {
                all.nodes.insert(node);
                all.shards += u64::from(!holding.stub);
                if holding.labelled && !holding.label_retired {
                    all.live_labels.insert(node, holding);
                }
            }
        }
        all
    }
}
