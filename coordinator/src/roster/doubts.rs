//! What has to be checked before a node counts as having what the catalog says.

use regrow_proto::id::{NodeId, StripeId};

use super::Roster;
use crate::{
    agenda::{RepairRequest, SurveyReason},
    catalog::records::Stamp,
};

/// Beyond this the earliest stripes are forgotten, as they are the likeliest to have been recorded.
const MOST_REPORTED: usize = 4096;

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

    /// Whether a stripe that has just been recorded was reported before.
    pub fn take_report(&self, stripe: StripeId) -> bool {
        self.reported.lock().remove(&stripe)
    }

    /// Notes that the catalog has come to count on these nodes for a stripe's shards or its label.
    pub fn note_sent(&self, stripe: StripeId, nodes: impl Iterator<Item = NodeId>) {
        let mut unconfirmed = self.unconfirmed.lock();
        for node in nodes {
            unconfirmed.note_sent(node, stripe);
        }
    }

    /// Has a node that was away asked about a stripe once it is back, as it may have a copy that is not needed.
    pub fn ask_when_back(&self, node: NodeId, stripe: StripeId) {
        // Noted first, so that either its return or this sees to it.
        self.unconfirmed.lock().note_sent(node, stripe);
        if self.view().is_up(node) {
            self.agenda.repairs().add(stripe, RepairRequest::missed_by(node));
        }
    }

    /// Puts a node in doubt until an audit has read its inventory. If it is away for the next, its return asks for another.
    pub fn doubt(&self, id: NodeId) {
        self.unaudited.lock().insert(id, self.term.next_stamp());
        self.deletions().doubt(id, self.term.next_stamp());
    }

    /// Takes in that an audit, begun at this stamp, has read the whole inventory of a node.
    pub fn note_audited(&self, id: NodeId, begun: Stamp) {
        let mut unaudited = self.unaudited.lock();
        if unaudited.get(&id).is_some_and(|&doubted| doubted < begun) {
            unaudited.remove(&id);
        }
    }

    pub(super) fn ask_for_audit_of(&self, id: NodeId) {
        self.doubt(id);
        self.agenda.surveys().ask(SurveyReason::InventoryInDoubt);
    }

    /// Has repair look at what a node was sent just before it went, or while it was away.
    pub(super) fn check_after_return(&self, id: NodeId) {
        let sent = self.unconfirmed.lock().take(id);
        let is_unaudited = self.unaudited.lock().contains_key(&id);
        if sent.is_partial || is_unaudited {
            self.ask_for_audit_of(id);
        }
        for stripe in sent.stripes {
            self.agenda.repairs().add(stripe, RepairRequest::unusable_on(id));
        }
    }
}
