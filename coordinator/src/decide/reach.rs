//! Whether a node can be reached, going by pings.
//!
//! The coordinator pings each node that sends heartbeats, and has it ping the next few nodes in the
//! order of their ids. So each node has the coordinator and a few of its peers as *witnesses*.

use regrow_proto::id::NodeId;

/// Peers that each node pings.
pub(crate) const WITNESSES: usize = 3;
/// Pings in a row that must fail before a witness is believed.
const STRIKES: u32 = 3;
/// Peers that must be believed. One alone may itself be the cause.
const QUORUM: usize = 2;

/// Why a ping got no answer.
pub(crate) type Failure = String;

/// What the coordinator's pings of one node have shown.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pings {
    failures: u32,
    cause: Failure,
    /// What the node said of the peers that it pinged in turn.
    peers: Vec<PeerPings>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PeerPings {
    pub node: NodeId,
    /// In a row.
    failures: u32,
}

impl Pings {
    /// After the ping that a node gets when it arrives. It is not up until it has answered one.
    pub fn after_greeting(answer: Result<(), Failure>) -> Self {
        match answer {
            Ok(()) => Self::default(),
            Err(cause) => Self { failures: STRIKES, cause, peers: Vec::new() },
        }
    }

    /// Takes in an answer, with each peer that the node pinged and whether that answered too.
    pub fn answered(&mut self, peers: impl Iterator<Item = (NodeId, bool)>) {
        let before = |node: NodeId| self.peers.iter().find(|peer| peer.node == node).map_or(0, |peer| peer.failures);
        let count = |(node, reached)| PeerPings { node, failures: if reached { 0 } else { before(node) + 1 } };
        self.peers = peers.map(count).collect();
        self.failures = 0;
    }

    pub fn failed(&mut self, cause: Failure) {
        self.failures += 1;
        self.cause = cause;
        self.peers.clear();
    }

    pub fn forget_peer(&mut self, node: NodeId) {
        self.peers.retain(|peer| peer.node != node);
    }

    /// Whether the coordinator's last ping failed.
    pub fn is_failing(&self) -> bool {
        self.failures > 0
    }

    /// Whether the last ping, or any of those that it led to, failed.
    pub fn has_any_failure(&self) -> bool {
        self.is_failing() || self.peers.iter().any(|peer| peer.failures > 0)
    }

    /// Why the coordinator cannot reach the node, once that is to be believed.
    pub fn unreachable(&self) -> Option<&Failure> {
        (self.failures >= STRIKES).then_some(&self.cause)
    }

    /// Whether it has failed for some time to reach any of its peers.
    pub fn reaches_nobody(&self) -> bool {
        !self.peers.is_empty() && self.peers.iter().all(|peer| peer.failures >= STRIKES)
    }

    /// What the node says of its peers. One that reaches none of them says more about itself.
    pub fn testimony(&self) -> &[PeerPings] {
        if self.peers.iter().any(|peer| peer.failures == 0) { &self.peers } else { &[] }
    }
}

/// What the witnesses of one node say of it.
#[derive(Default)]
pub(crate) struct Testimony {
    pub by_the_rest: Vec<PeerPings>,
    /// By witnesses that are cut off themselves. They cannot condemn a node, and can clear one only
    /// if nobody else is left to.
    pub by_the_cut_off: Vec<PeerPings>,
}

impl Testimony {
    /// Whether the node's peers cannot reach it. Without enough to go by, it stays as it was.
    pub fn shows_cut_off(&self, was_cut_off: bool) -> bool {
        let said = if was_cut_off && self.by_the_rest.is_empty() { &self.by_the_cut_off } else { &self.by_the_rest };
        let failing_for = |times: u32| said.iter().filter(|pings| pings.failures >= times).count();
        if was_cut_off {
            failing_for(1) == said.len() || failing_for(1) >= QUORUM
        } else {
            failing_for(STRIKES) >= QUORUM
        }
    }
}
