//! Keeping track of which nodes have heard of which deletions. `decide::deletions` has the rules.

use parking_lot::MutexGuard;
use regrow_proto::{
    id::{NodeId, UploadId},
    v1::DeletionMarks,
};

use super::Roster;
use crate::{
    agenda::SurveyReason,
    catalog::records::Stamp,
    decide::deletions::{Debt, Deletions},
};

impl Roster {
    pub fn deletions(&self) -> MutexGuard<'_, Deletions> {
        self.deletions.lock()
    }

    /// The stamp for an object that is about to be retired. No node is caught up with it until it has been announced.
    pub fn begin_deletion(&self, upload: UploadId) -> Stamp {
        // Drawn under the lock, so that no node is told of a later stamp while this one is unknown.
        let mut deletions = self.deletions();
        let stamp = self.term.next_stamp();
        deletions.begin(Debt { upload, stamp }, self.term.now_ms());
        stamp
    }

    /// Notes that some deleted objects are about to lose their shards and retired labels on the `ordered` nodes.
    /// Any node may have a spare copy of one, so those that are away miss this. Returns its stamp.
    pub fn begin_discard(&self, uploads: &[UploadId], ordered: impl Iterator<Item = NodeId>) -> Stamp {
        let view = self.view();
        let away: Vec<NodeId> = view.members().filter(|member| !member.is_up()).map(|member| member.id()).collect();
        let mut deletions = self.deletions();
        let stamp = self.term.next_stamp();
        for node in ordered.chain(away.iter().copied()) {
            for &upload in uploads {
                deletions.owe(node, Debt { upload, stamp }, self.term.now_ms());
            }
        }
        for node in away {
            deletions.note_missed(node, stamp);
        }
        stamp
    }

    /// Takes in the marks that a node has stored, and returns those that it is to store.
    pub fn exchange_deletion_marks(&self, node: NodeId, stored: Option<&DeletionMarks>) -> Option<DeletionMarks> {
        // A catalog in doubt does not know of all deletions.
        self.check_trusted().ok()?;
        let view = self.view();
        let mut deletions = self.deletions();
        deletions.hear(node, stored, self.term.next_stamp());
        deletions.advance(&view, self.term.now_ms());
        if !view.is_up(node) {
            return Some(deletions.common_marks());
        }
        if deletions.take_need_for_audit(node, self.term.next_stamp()) {
            self.agenda.surveys().ask(SurveyReason::DeletionsMissed);
        }
        Some(deletions.marks_for(node))
    }
}
