//! What nodes have said that this catalog cannot account for.

use std::collections::BTreeMap;

use regrow_proto::{id::NodeId, limits::MAX_NODES};

/// A stranger that has not called for this long has gone.
const STRANGER_MEMORY_MS: u64 = 10_000;
/// How long `status` speaks of a second process with a node's identity.
const TWIN_MEMORY_MS: u64 = 600_000;

/// A node of another cluster that calls this coordinator.
#[derive(Clone, Copy)]
pub(crate) struct Stranger {
    pub node: NodeId,
    pub cluster: u64,
    called_ms: u64,
}

/// A process that was turned away, as another has its identity.
#[derive(Clone)]
pub(crate) struct Twin {
    pub node: NodeId,
    pub url: String,
    called_ms: u64,
}

#[derive(Default)]
pub(super) struct Strangers {
    callers: BTreeMap<NodeId, Stranger>,
    twins: BTreeMap<NodeId, Twin>,
    latest_term: u64,
}

impl Strangers {
    pub fn note_stranger(&mut self, node: NodeId, cluster: u64, now_ms: u64) {
        if self.callers.len() < MAX_NODES {
            self.callers.insert(node, Stranger { node, cluster, called_ms: now_ms });
        }
    }

    pub fn note_twin(&mut self, node: NodeId, url: String, now_ms: u64) {
        self.twins.insert(node, Twin { node, url, called_ms: now_ms });
    }

    /// Takes in that a node belongs to this cluster, and has heard of this term.
    pub fn note_member(&mut self, node: NodeId, term: u64) {
        self.latest_term = self.latest_term.max(term);
        self.callers.remove(&node);
    }

    pub fn latest_term(&self) -> u64 {
        self.latest_term
    }

    pub fn recent(&mut self, now_ms: u64) -> Vec<Stranger> {
        self.callers.retain(|_, stranger| stranger.called_ms + STRANGER_MEMORY_MS > now_ms);
        self.callers.values().copied().collect()
    }

    pub fn twins(&mut self, now_ms: u64) -> Vec<Twin> {
        self.twins.retain(|_, twin| twin.called_ms + TWIN_MEMORY_MS > now_ms);
        self.twins.values().cloned().collect()
    }
}
