//! The stripes whose shards or labels were sent to each node too lately for a heartbeat to vouch for them.
//!
//! A heartbeat says how far its node's log reaches, and a restart is checked against that. What the
//! node was sent later is all that it can have lost or missed unnoticed, so only that is looked at when it is back.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use regrow_proto::id::{NodeId, StripeId};

/// For one node between two heartbeats. Beyond that, its return costs an audit.
const MOST_STRIPES: usize = 8192;

#[derive(Default)]
pub(super) struct Unconfirmed(BTreeMap<NodeId, Periods>);

/// A heartbeat may have been composed as soon as the one before it was answered. So it vouches
/// only for what was recorded before that.
#[derive(Default)]
struct Periods {
    since_last_heartbeat: Sent,
    before_last_heartbeat: Sent,
}

#[derive(Default)]
pub(super) struct Sent {
    pub stripes: BTreeSet<StripeId>,
    /// Some did not fit.
    pub is_partial: bool,
    /// When the first was noted.
    since_ms: Option<u64>,
}

impl Unconfirmed {
    pub fn note_sent(&mut self, node: NodeId, stripe: StripeId, now_ms: u64) {
        let sent = &mut self.0.entry(node).or_default().since_last_heartbeat;
        sent.since_ms = Some(sent.since_ms.map_or(now_ms, |since_ms| since_ms.min(now_ms)));
        if sent.stripes.len() < MOST_STRIPES {
            sent.stripes.insert(stripe);
        } else {
            sent.is_partial = true;
        }
    }

    /// Takes in a heartbeat of a node that has been up all along.
    pub fn note_heartbeat(&mut self, node: NodeId) {
        if let Some(periods) = self.0.get_mut(&node) {
            periods.before_last_heartbeat = mem::take(&mut periods.since_last_heartbeat);
        }
    }

    /// What no heartbeat of a node has vouched for, leaving out the periods that began at `time_ms` or later.
    pub fn sent_before(&self, node: NodeId, time_ms: u64) -> Sent {
        let periods =
            self.0.get(&node).into_iter().flat_map(|all| [&all.since_last_heartbeat, &all.before_last_heartbeat]);
        let mut old = Sent::default();
        for sent in periods.filter(|sent| sent.since_ms.is_some_and(|since_ms| since_ms < time_ms)) {
            old.stripes.extend(&sent.stripes);
            old.is_partial |= sent.is_partial;
        }
        old
    }

    /// All that no heartbeat of a node has vouched for.
    pub fn take(&mut self, node: NodeId) -> Sent {
        let Periods { since_last_heartbeat: mut sent, before_last_heartbeat } =
            self.0.remove(&node).unwrap_or_default();
        sent.stripes.extend(before_last_heartbeat.stripes);
        sent.is_partial |= before_last_heartbeat.is_partial;
        sent
    }
}
