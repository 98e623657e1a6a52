//! What the roster hands from one term to the next: which nodes have what the catalog says, and what is suspected.

use std::collections::{BTreeMap, BTreeSet};

use regrow_proto::id::{NodeId, StripeId, UploadId};

use super::{Roster, doubts::Doubt};
use crate::{
    agenda::{RepairRequest, note_node},
    catalog::records::{ContinuityRecord, DebtRecord, HandoverRecord, SuspicionRecord},
    decide::deletions::Debt,
};

/// With more suspicions than this, the next term has to audit every node.
const MOST_SUSPICIONS: usize = 2048;
/// Of a node's unconfirmed stripes, the oldest are named one by one, so that its audit need not reach back to them.
const NAMED_STRIPES: usize = 64;
/// All nodes together. More take an audit to find, which the cluster's health does not wait for.
const MOST_DEBTS: usize = 2048;

type Suspicions = BTreeMap<StripeId, RepairRequest>;

/// The roster's part of a handover.
pub(crate) struct Standing {
    pub nodes: Vec<ContinuityRecord>,
    pub suspicions: Vec<SuspicionRecord>,
}

impl Roster {
    /// Takes over what the last term knew. Every node is in doubt from its last few seconds on, or further back.
    pub(super) fn take_over(&self, HandoverRecord { nodes, suspicions, latest_deletion, .. }: HandoverRecord) {
        let since = self.term.next_stamp();
        let wholly = Doubt { since, from: UploadId::FIRST };
        *self.unaudited.lock() = self.view().members().map(|member| (member.id(), wholly)).collect();
        self.deletions().note(latest_deletion);
        for record in nodes.into_iter().filter(|record| self.members.lock().resume(record)) {
            let id = NodeId(record.node);
            let from = record.doubted_from.map_or(Ok(self.recent_from), |from| UploadId::parse(&from));
            self.unaudited.lock().insert(id, from.map_or(wholly, |from| Doubt { since, from }));
            let mut deletions = self.deletions();
            for DebtRecord { upload, stamp } in record.debts {
                UploadId::parse(&upload)
                    .into_iter()
                    .for_each(|upload| deletions.owe_unless_caught_up(id, Debt { upload, stamp }));
            }
            if record.has_unknown_debts {
                deletions.lose_track(id, since);
            }
        }
        for SuspicionRecord { stripe, also_ask, deficient, is_reported } in suspicions {
            let Ok(stripe) = StripeId::parse(&stripe) else { continue };
            self.reported.lock().extend(is_reported.then_some(stripe));
            let also_ask = also_ask.into_iter().map(NodeId).collect();
            let request = RepairRequest { probe: true, deficient, also_ask, ..RepairRequest::default() };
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

    /// All that is in doubt, apart from what the next term checks by itself: the uploads from `recent_from` on, and
    /// whatever has been written since `recent_ms`. `None` if that is too much to name.
    pub fn standing(&self, recent_from: UploadId, recent_ms: u64) -> Option<Standing> {
        // Doubts pass between the backlog and the nodes' lists in both directions, so it is read before and after those.
        let mut suspicions = self.suspicions()?;
        let mut nodes = self.members.lock().continuity();
        let mut room_for_debts = MOST_DEBTS;
        nodes.retain_mut(|record| {
            let id = NodeId(record.node);
            let unconfirmed = self.name_unconfirmed(id, recent_ms, &mut suspicions);
            let doubt = self.unaudited.lock().get(&id).map(|doubt| doubt.from);
            let from = unconfirmed.into_iter().chain(doubt).min().filter(|&from| from < recent_from);
            record.doubted_from = from.map(UploadId::to_vec);

            let debts = self.deletions().debts_before(id, recent_ms, doubt.is_some());
            let debts = debts.filter(|debts| debts.len() <= room_for_debts);
            record.has_unknown_debts = debts.is_none();
            let to_record = |debt: Debt| DebtRecord { upload: debt.upload.to_vec(), stamp: debt.stamp };
            record.debts = debts.into_iter().flatten().map(to_record).collect();
            room_for_debts -= record.debts.len();
            from != Some(UploadId::FIRST)
        });
        for (stripe, request) in self.suspicions()? {
            suspicions.entry(stripe).or_default().absorb(request);
        }
        let reported: BTreeSet<StripeId> = self.reported.lock().clone();
        for &stripe in &reported {
            suspicions.entry(stripe).or_default().deficient = true;
        }
        let to_record = |(stripe, request): (StripeId, RepairRequest)| SuspicionRecord {
            stripe: stripe.to_vec(),
            also_ask: request.also_ask.iter().map(|node| node.0).collect(),
            deficient: request.deficient,
            is_reported: reported.contains(&stripe),
        };
        Some(Standing { nodes, suspicions: suspicions.into_iter().map(to_record).collect() })
    }

    /// Adds a node's oldest unconfirmed stripes to the suspicions, and returns the upload of the first that is left.
    fn name_unconfirmed(&self, id: NodeId, recent_ms: u64, suspicions: &mut Suspicions) -> Option<UploadId> {
        let sent = self.unconfirmed.lock().sent_before(id, recent_ms);
        if sent.is_partial {
            return Some(UploadId::FIRST);
        }
        let mut stripes = sent.stripes.into_iter();
        for stripe in stripes.by_ref().take(NAMED_STRIPES.min(MOST_SUSPICIONS.saturating_sub(suspicions.len()))) {
            let request = suspicions.entry(stripe).or_default();
            request.deficient = true;
            note_node(&mut request.also_ask, id);
        }
        stripes.next().map(|stripe| stripe.upload)
    }

    /// The stripes that anything is known against which the catalog does not show; `None` if they are too many.
    fn suspicions(&self) -> Option<Suspicions> {
        let inherited = self.inherited.lock().clone();
        Some(inherited.into_iter().chain(self.agenda.repairs().suspicions(MOST_SUSPICIONS)?).collect())
    }
}
