//! The stripes whose shards or labels were sent to each node too lately for a heartbeat to vouch for them.
//!
//! A heartbeat says how far its node's log reaches, and a restart is checked against that. What the
//! node was sent later is all that it can have lost or missed unnoticed, so only that is looked at when it is back.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use regrow_proto::id::{NodeId, StripeId, UploadId};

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

    /// The first upload that no heartbeat of a node has vouched for, unless all of them were sent from `time_ms` on.
    pub fn first_sent_before(&self, node: NodeId, time_ms: u64) -> Option<UploadId> {
        let Periods { since_last_heartbeat, before_last_heartbeat } = self.0.get(&node)?;
        let first = |sent: &Sent| match sent.since_ms {
            Some(since_ms) if since_ms < time_ms && sent.is_partial => Some(UploadId::FIRST),
            Some(since_ms) if since_ms < time_ms => sent.stripes.first().map(|stripe| stripe.upload),
            _ => None,
        };
        first(since_last_heartbeat).into_iter().chain(first(before_last_heartbeat)).min()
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
