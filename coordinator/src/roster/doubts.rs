//! What has to be checked before a node counts as having what the catalog says.

use std::collections::BTreeMap;

use regrow_proto::id::{NodeId, StripeId, UploadId};

use super::Roster;
use crate::{
    agenda::{RepairRequest, SurveyReason},
    catalog::records::Stamp,
    decide::deletions::{LONG_AGO_MS, Labels},
};

/// Beyond this the earliest stripes are forgotten, as they are the likeliest to have been recorded.
const MOST_REPORTED: usize = 4096;

/// A node whose inventory an audit has yet to read.
#[derive(Clone, Copy)]
pub(crate) struct Doubt {
    /// An audit that has begun before this does not settle it.
    pub since: Stamp,
    /// The first upload that it concerns.
    pub from: UploadId,
}

impl Roster {
    /// Hands to repair a stripe of which a node has a damaged or unreadable shard. Repair drops one
    /// that is not recorded yet, so it is also remembered.
    pub fn report_unusable(&self, node: NodeId, stripe: StripeId) {
        // Noted first, so that either its recording or repair sees to it.
        let mut reported = self.reported.lock();
        reported.insert(stripe);
        if reported.len() > MOST_REPORTED {
            reported.pop_first();
        }
        drop(reported);
        self.agenda.repairs().add(stripe, RepairRequest::unusable_on(node));
    }

    /// Whether a stripe was reported before. To be asked once it has been recorded, or never will be.
    pub fn take_report(&self, stripe: StripeId) -> bool {
        self.reported.lock().remove(&stripe)
    }

    /// Notes that the catalog has just come to count on these nodes for a stripe's shards or its label.
    pub fn note_sent(&self, stripe: StripeId, nodes: impl Iterator<Item = NodeId>) {
        let now_ms = self.term.now_ms();
        let mut unconfirmed = self.unconfirmed.lock();
        for node in nodes {
            unconfirmed.note_sent(node, stripe, now_ms);
        }
    }

    /// Has a node that was away asked about a stripe once it is back, as it may have a copy that is not needed.
    pub fn ask_when_back(&self, node: NodeId, stripe: StripeId) {
        // Noted first, so that either its return or this sees to it.
        self.unconfirmed.lock().note_sent(node, stripe, LONG_AGO_MS);
        if self.view().is_up(node) {
            self.agenda.repairs().add(stripe, RepairRequest::missed_by(node));
        }
    }

    /// Puts all that a node has in doubt, until an audit has read its inventory. If it is away, its return asks for that.
    pub fn doubt(&self, id: NodeId) {
        let since = self.term.next_stamp();
        self.unaudited.lock().insert(id, Doubt { since, from: UploadId::FIRST });
        self.deletions().doubt(id, since);
    }

    /// Of the nodes that are up.
    pub fn doubts(&self) -> BTreeMap<NodeId, Doubt> {
        let view = self.view();
        self.unaudited.lock().iter().filter(|(id, _)| view.is_up(**id)).map(|(id, doubt)| (*id, *doubt)).collect()
    }

    /// Whether any of these nodes may have lost shards that are not recent.
    pub fn doubts_any(&self, mut nodes: impl Iterator<Item = NodeId>) -> bool {
        let unaudited = self.unaudited.lock();
        nodes.any(|node| unaudited.get(&node).is_some_and(|doubt| doubt.from < self.recent_from))
    }

    /// Takes in that an audit, begun at this stamp, has read a node's inventory from an upload on. That covers all that
    /// was in doubt then.
    pub fn note_audited(&self, id: NodeId, begun: Stamp, from: UploadId, labels: Labels) {
        let mut deletions = self.deletions();
        if from == UploadId::FIRST || !deletions.has_lost_track(id) {
            deletions.note_audited(id, begun, labels);
        }
        drop(deletions);
        let mut unaudited = self.unaudited.lock();
        if unaudited.get(&id).is_some_and(|doubt| doubt.since < begun) {
            unaudited.remove(&id);
        }
    }

    pub(super) fn ask_for_audit_of(&self, id: NodeId) {
        self.doubt(id);
        self.agenda.surveys().ask(SurveyReason::NodeInDoubt);
    }

    /// Has repair look at what a node was sent just before it went, or while it was away.
    pub(super) fn check_after_return(&self, id: NodeId) {
        // Held until the stripes are in the backlog, so that a handover finds them in one or the other.
        let mut unconfirmed = self.unconfirmed.lock();
        let sent = unconfirmed.take(id);
        if sent.is_partial {
            self.doubt(id);
        }
        for stripe in sent.stripes {
            self.agenda.repairs().add(stripe, RepairRequest::unusable_on(id));
        }
        drop(unconfirmed);
        if self.unaudited.lock().contains_key(&id) {
            self.agenda.surveys().ask(SurveyReason::NodeInDoubt);
        }
    }
}
