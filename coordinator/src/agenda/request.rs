//! What repair is told about a stripe.

use regrow_proto::id::NodeId;

use crate::decide::stripe::Move;

const MAX_NOTED_NODES: usize = 32;

/// Why a stripe is in the backlog, and what has been learnt about it that the catalog does not say.
#[derive(Clone, Debug, Default)]
pub(crate) struct RepairRequest {
    /// It has fewer than n live shards.
    pub deficient: bool,
    /// It is spread worse than the cluster allows.
    pub misplaced: bool,
    /// Live shards beyond k, if they have been counted. Lower goes first.
    pub margin: Option<i32>,
    /// The same, as the last worker counted them on the nodes, if that could do nothing about it.
    pub stuck_at_margin: Option<i32>,
    /// Bytes in each of its shards, if known.
    pub shard_len: Option<usize>,
    /// Its nodes may not have what the catalog says, or may lack its label.
    pub probe: bool,
    /// Other nodes that may have a copy of one of its shards.
    pub also_ask: Vec<NodeId>,
    /// Nodes that have failed it.
    pub shunned: Vec<NodeId>,
    /// A move that would even out the nodes.
    pub relocate: Option<Move>,
    /// A commit has been refused for want of its shards.
    pub blocks_commit: bool,
    /// Tries in a row that came to nothing.
    pub failures: u32,
    /// Shards that are yet to be rebuilt, and that the comparison with Reed-Solomon has counted already.
    pub compared_shards: usize,
}

impl RepairRequest {
    /// For a shard that a node was asked for, and does not have.
    pub fn missed_by(node: NodeId) -> Self {
        Self { probe: true, also_ask: vec![node], ..Self::default() }
    }

    /// For a shard that a node has found damaged or unreadable.
    pub fn unusable_on(node: NodeId) -> Self {
        Self { deficient: true, ..Self::missed_by(node) }
    }

    /// Whether it says anything that the catalog and the nodes' states do not.
    pub fn is_suspicion(&self) -> bool {
        self.probe || !self.also_ask.is_empty()
    }

    pub fn absorb(&mut self, other: Self) {
        self.deficient |= other.deficient;
        self.misplaced |= other.misplaced;
        self.probe |= other.probe;
        self.blocks_commit |= other.blocks_commit;
        self.margin = self.margin.into_iter().chain(other.margin).min();
        self.shard_len = self.shard_len.or(other.shard_len);
        self.relocate = self.relocate.or(other.relocate);
        for node in other.also_ask {
            note_node(&mut self.also_ask, node);
        }
    }
}

/// Adds a node to a short list, dropping the oldest if it is full.
pub(crate) fn note_node(nodes: &mut Vec<NodeId>, node: NodeId) {
    if !nodes.contains(&node) {
        nodes.push(node);
    }
    if nodes.len() > MAX_NOTED_NODES {
        nodes.remove(0);
    }
}
