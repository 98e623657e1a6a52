//! What the roster hands from one term to the next: which nodes have what the catalog says, and what is suspected.

use std::collections::BTreeMap;

use regrow_proto::id::{NodeId, StripeId, UploadId};

use super::{Roster, doubts::Doubt};
use crate::{
    agenda::RepairRequest,
    catalog::records::{ContinuityRecord, HandoverRecord, SuspicionRecord},
};

/// More suspicions than this are left to a whole audit.
const MOST_SUSPICIONS: usize = 2048;

impl Roster {
    /// Takes over what the last term knew. Every node is in doubt from its last few seconds on, or further back.
    pub(super) fn take_over(&self, handover: Option<&HandoverRecord>) {
        let none = HandoverRecord::default();
        let HandoverRecord { recent_from, nodes, suspicions, latest_deletion, .. } = handover.unwrap_or(&none);
        let since = self.term.next_stamp();
        let doubt =
            |from: &[u8]| Doubt { since, from: UploadId::parse(from).unwrap_or(UploadId::FIRST), decides_health: true };
        let mut unaudited: BTreeMap<NodeId, Doubt> =
            self.view().members().map(|member| (member.id(), doubt(&[]))).collect();
        for record in nodes.iter().filter(|record| self.members.lock().resume(record)) {
            let from = if record.doubted_from.is_empty() { recent_from } else { &record.doubted_from };
            unaudited.insert(NodeId(record.node), doubt(from));
        }
        *self.unaudited.lock() = unaudited;
        self.deletions().note(*latest_deletion);

        for SuspicionRecord { stripe, also_ask, deficient, is_reported } in suspicions {
            let Ok(stripe) = StripeId::parse(stripe) else { continue };
            self.reported.lock().extend(is_reported.then_some(stripe));
            let also_ask = also_ask.iter().copied().map(NodeId).collect();
            let request = RepairRequest { probe: true, deficient: *deficient, also_ask, ..RepairRequest::default() };
            self.inherited.lock().push((stripe, request));
        }
    }

    /// Hands the last term's suspicions to repair, which can settle them once the nodes have been heard.
    pub fn follow_up_inherited(&self) {
        let mut inherited = self.inherited.lock();
        for (stripe, request) in inherited.drain(..) {
            self.agenda.repairs().add(stripe, request);
        }
    }

    /// Whether nothing speaks against a node but what a handover can name.
    pub fn is_continuous(&self, id: NodeId) -> bool {
        let is_unbroken = self.members.lock().get(id).is_some_and(|member| member.continuity().is_some());
        is_unbroken && self.unaudited.lock().get(&id).is_none_or(|doubt| doubt.from != UploadId::FIRST)
    }

    /// The nodes that are not wholly in doubt. The next term checks by itself the uploads from `recent_from` on, and
    /// whatever has been written since `recent_ms`.
    ///
    /// A doubt passes from the members to the lists of each kind, and from those to the backlog. So they are read
    /// in that order, and this before [`Self::suspicions`].
    pub fn continuity(&self, recent_from: UploadId, recent_ms: u64) -> Vec<ContinuityRecord> {
        let records = self.members.lock().continuity();
        let with_doubts = |record: ContinuityRecord| {
            let id = NodeId(record.node);
            let unconfirmed = self.unconfirmed.lock().first_sent_before(id, recent_ms);
            let doubt = self.unaudited.lock().get(&id).map(|doubt| doubt.from);
            let unheard = self.deletions().first_unheard(id, recent_ms, doubt.is_some());
            let from = [unconfirmed, doubt, unheard].into_iter().flatten().min().filter(|&from| from < recent_from);
            let doubted_from = from.map(UploadId::to_vec).unwrap_or_default();
            (from != Some(UploadId::FIRST)).then_some(ContinuityRecord { doubted_from, ..record })
        };
        records.into_iter().filter_map(with_doubts).collect()
    }

    /// The stripes that anything is known against which the catalog does not show; `None` if they are too many.
    pub fn suspicions(&self) -> Option<Vec<SuspicionRecord>> {
        let mut all: BTreeMap<StripeId, RepairRequest> = self.inherited.lock().iter().cloned().collect();
        let reported = self.reported.lock().clone();
        all.extend(self.agenda.repairs().suspicions(MOST_SUSPICIONS)?);
        for &stripe in &reported {
            all.entry(stripe).or_default().deficient = true;
        }
        let record = |(stripe, request): (StripeId, RepairRequest)| SuspicionRecord {
            stripe: stripe.to_vec(),
            also_ask: request.also_ask.iter().map(|node| node.0).collect(),
            deficient: request.deficient,
            is_reported: reported.contains(&stripe),
        };
        (all.len() <= MOST_SUSPICIONS).then(|| all.into_iter().map(record).collect())
    }
}
