//! How far each node has heard of deletions, and the marks that it is given to prove that to a recovery.
//!
//! A node's mark `caught_up` passes a deletion only once the node has no live label of that object. The cluster's
//! `horizon` passes it once the nodes that are up have stored such a mark, and only then may its retired labels go.
//! So a deletion either still has its retired labels, or has left every node that missed it behind the horizon.
//! A node that has missed one that the horizon has yet to pass is named in `missed`.

use std::collections::BTreeMap;

use regrow_proto::{
    id::{NodeId, UploadId},
    v1::DeletionMarks,
};

use super::view::View;
use crate::catalog::records::Stamp;

/// For one node. Beyond that, it takes an audit to find what the node has missed.
const MOST_DEBTS: usize = 8192;
/// After this, a label that was on its way to a node is sent again.
const DELIVERY_MS: u64 = 2000;
/// After this, the call that retired an object has failed to announce that.
const ANNOUNCEMENT_MS: u64 = 30_000;

/// The time of a doubt that no recent write accounts for. It is acted on at once, and a handover names it.
pub(crate) const LONG_AGO_MS: u64 = 0;

/// An upload whose live label a node may still have, and must not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Debt {
    pub upload: UploadId,
    /// The node is not caught up to this.
    pub stamp: Stamp,
}

/// What an audit has found of a node's live labels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Labels {
    AllKnown,
    /// Some are of uploads that the catalog does not have, and so may be of deleted objects. It takes a recovery to
    /// settle those.
    SomeUnknown,
}

pub(crate) struct Deletions {
    latest: Stamp,
    /// The horizon, and the nodes that have missed a deletion since.
    common: DeletionMarks,
    /// The deletions that have yet to be sent to any node, with when each began.
    unannounced: BTreeMap<Stamp, (UploadId, u64)>,
    nodes: BTreeMap<NodeId, Progress>,
}

#[derive(Default)]
struct Progress {
    /// `None` unless an audit has read its inventory since `doubted`.
    labels: Option<Labels>,
    doubted: Stamp,
    /// It is in doubt, and no audit counts until one has been asked for.
    needs_audit: bool,
    /// It may have missed any deletion, until an audit has read all of its inventory.
    has_lost_track: bool,
    /// With when each arose.
    debts: BTreeMap<Debt, u64>,
    /// The `caught_up` that it has stored; `None` if it cannot store any.
    stored: Option<Stamp>,
    /// The other nodes have stored that it missed the deletion with this stamp, and it has not been given that yet.
    known_to_miss: Option<Stamp>,
}

impl Deletions {
    /// For a new term. Deletions up to `unstamped_until` have no stamps, and count as one with that.
    pub fn after(unstamped_until: Stamp) -> Self {
        Self {
            latest: unstamped_until,
            common: DeletionMarks::default(),
            unannounced: BTreeMap::new(),
            nodes: BTreeMap::new(),
        }
    }

    fn node(&mut self, node: NodeId) -> &mut Progress {
        self.nodes.entry(node).or_default()
    }

    pub fn forget(&mut self, node: NodeId) {
        self.nodes.remove(&node);
    }

    pub fn horizon(&self) -> Stamp {
        Stamp::of(self.common.horizon)
    }

    pub fn latest(&self) -> Stamp {
        self.latest
    }

    /// The deletions from before `recent_ms` that a node may have missed; `None` if those are not known.
    /// `awaits_audit` says that the caller knows from where on the node's labels have yet to be read.
    pub fn debts_before(&self, node: NodeId, recent_ms: u64, awaits_audit: bool) -> Option<Vec<Debt>> {
        let progress = self.nodes.get(&node);
        let is_tracked = match progress.and_then(|progress| progress.labels) {
            Some(labels) => labels == Labels::AllKnown,
            None => awaits_audit && progress.is_none_or(|progress| !progress.has_lost_track),
        };
        let owed = progress.into_iter().flat_map(|progress| &progress.debts).map(|(debt, since_ms)| (*debt, *since_ms));
        let unannounced =
            self.unannounced.iter().map(|(&stamp, &(upload, since_ms))| (Debt { upload, stamp }, since_ms));
        let old = owed.chain(unannounced).filter(|(_, since_ms)| *since_ms < recent_ms);
        is_tracked.then(|| old.map(|(debt, _)| debt).collect())
    }

    /// Takes in that a node may have missed any deletion.
    pub fn lose_track(&mut self, node: NodeId, now: Stamp) {
        self.node(node).lose_track(now);
    }

    pub fn has_lost_track(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|progress| progress.has_lost_track)
    }

    /// Takes in that there has been a deletion with this stamp, perhaps in an earlier term.
    pub fn note(&mut self, stamp: Stamp) {
        self.latest = self.latest.max(stamp);
    }

    pub fn begin(&mut self, deletion: Debt, now_ms: u64) {
        self.note(deletion.stamp);
        self.unannounced.insert(deletion.stamp, (deletion.upload, now_ms));
        self.give_up_on_announcements(now_ms);
    }

    /// Takes in that a retired label is being sent to these nodes, as far as they are up.
    pub fn announce(&mut self, deletion: Debt, holders: &[NodeId], now_ms: u64) {
        self.unannounced.remove(&deletion.stamp);
        holders.iter().for_each(|&node| self.owe(node, deletion, now_ms));
    }

    fn give_up_on_announcements(&mut self, now_ms: u64) {
        while let Some((&stamp, &(upload, begun_ms))) = self.unannounced.first_key_value()
            && begun_ms + ANNOUNCEMENT_MS < now_ms
        {
            let everyone: Vec<NodeId> = self.nodes.keys().copied().collect();
            self.announce(Debt { upload, stamp }, &everyone, begun_ms);
        }
    }

    pub fn owe(&mut self, node: NodeId, debt: Debt, now_ms: u64) {
        self.note(debt.stamp);
        let latest = self.latest;
        let progress = self.node(node);
        if progress.debts.len() < MOST_DEBTS {
            progress.debts.entry(debt).or_insert(now_ms);
        } else {
            progress.lose_track(latest);
        }
    }

    /// As `owe`, for a deletion of an earlier term.
    pub fn owe_unless_caught_up(&mut self, node: NodeId, debt: Debt) {
        self.note(debt.stamp);
        if self.node(node).stored < Some(debt.stamp) {
            self.owe(node, debt, LONG_AGO_MS);
        }
    }

    /// Takes in that a node has stored a label, or deleted an upload, as of this stamp.
    pub fn settle(&mut self, node: NodeId, debt: Debt) {
        let debts = &mut self.node(node).debts;
        let earliest = Debt { stamp: Stamp::default(), ..debt };
        while let Some((&settled, _)) = debts.range(earliest..=debt).next() {
            debts.remove(&settled);
        }
    }

    /// Drops a debt whose upload the catalog no longer has. If the node still has its label, an audit finds that.
    pub fn write_off(&mut self, node: NodeId, debt: Debt, now: Stamp) {
        self.settle(node, debt);
        self.node(node).lose_track(now);
    }

    /// Up to `limit` of a node's debts for which no label is on its way any more.
    pub fn overdue(&self, node: NodeId, now_ms: u64, limit: usize) -> Vec<Debt> {
        let debts = self.nodes.get(&node).into_iter().flat_map(|progress| &progress.debts);
        debts.filter(|(_, since_ms)| **since_ms + DELIVERY_MS <= now_ms).map(|(debt, _)| *debt).take(limit).collect()
    }

    pub fn note_missed(&mut self, node: NodeId, stamp: Stamp) {
        self.common.learn_from(&DeletionMarks { missed: [(node.0, stamp.into())].into(), ..DeletionMarks::default() });
    }

    /// Names the holders that have not stored a retired label. Returns those of which the other nodes may think
    /// that they have missed nothing.
    pub fn note_undelivered(&mut self, deletion: Debt, holders: &[NodeId]) -> Vec<NodeId> {
        let horizon = self.horizon();
        let mut untold = Vec::new();
        for &node in holders {
            let progress = self.node(node);
            let is_known = progress.known_to_miss.is_some_and(|known| known > horizon);
            if progress.debts.contains_key(&deletion) || progress.needs_audit {
                self.note_missed(node, deletion.stamp);
                untold.extend((!is_known).then_some(node));
            }
        }
        untold
    }

    /// Takes in that other nodes have stored that this one missed a deletion.
    pub fn note_known_to_miss(&mut self, node: NodeId, stamp: Stamp) {
        self.node(node).known_to_miss = Some(stamp);
    }

    /// Gives a node no later mark until an audit that begins after `now` has read its inventory.
    pub fn doubt(&mut self, node: NodeId, now: Stamp) {
        self.node(node).doubt(now);
    }

    pub fn note_audited(&mut self, node: NodeId, begun: Stamp, labels: Labels) {
        let progress = self.node(node);
        if progress.doubted < begun && !progress.needs_audit {
            progress.labels = Some(labels);
            progress.has_lost_track = false;
        }
    }

    /// Whether an audit has to be asked for, which this takes as done.
    pub fn take_need_for_audit(&mut self, node: NodeId, now: Stamp) -> bool {
        let progress = self.node(node);
        let is_needed = progress.needs_audit && progress.debts.len() < MOST_DEBTS / 2;
        if is_needed {
            progress.needs_audit = false;
            progress.doubt(now);
        }
        is_needed
    }

    /// Takes in the marks in a node's heartbeat.
    pub fn hear(&mut self, node: NodeId, marks: Option<&DeletionMarks>, now: Stamp) {
        let stored = marks.map(|marks| Stamp::of(marks.caught_up));
        let progress = self.node(node);
        let was_set_back = stored.is_some() && stored < progress.stored;
        if was_set_back {
            progress.lose_track(now);
        }
        progress.stored = stored;
        let Some(marks) = marks else { return };
        self.common.learn_from(marks);
        for stamp in marks.caught_up.iter().chain(&marks.horizon).chain(marks.missed.values()) {
            self.note(Stamp::of(Some(*stamp)));
        }
    }

    /// Moves the horizon as far as the nodes that are up have come, but for those that cannot catch up by themselves.
    pub fn advance(&mut self, view: &View, now_ms: u64) {
        self.give_up_on_announcements(now_ms);
        if self.horizon() >= self.latest {
            return;
        }
        let reached = view.up().filter_map(|member| match self.nodes.get(&member.id()) {
            Some(progress) if progress.labels == Some(Labels::SomeUnknown) => None,
            // Collecting garbage must not wait for a disk that is too full to store a mark.
            Some(progress) => Some(progress.stored.unwrap_or(self.latest)),
            None => Some(Stamp::default()),
        });
        let horizon = reached.min().filter(|&reached| reached > self.horizon()).map(Into::into);
        self.common.learn_from(&DeletionMarks { horizon, ..DeletionMarks::default() });
    }

    /// The marks that hold for any node.
    pub fn common_marks(&self) -> DeletionMarks {
        self.common.clone()
    }

    /// The marks for a node that is up.
    pub fn marks_for(&mut self, node: NodeId) -> DeletionMarks {
        let latest = self.latest;
        let unannounced = self.unannounced.keys().next().copied();
        let progress = self.node(node);
        let unheard = progress.debts.keys().map(|debt| debt.stamp).chain(unannounced).min();
        let caught_up = match unheard {
            _ if progress.labels != Some(Labels::AllKnown) => None,
            Some(stamp) => stamp.serial.checked_sub(1).map(|serial| Stamp { serial, ..stamp }),
            None => Some(latest).filter(|&latest| latest > Stamp::default()),
        };
        progress.known_to_miss.take_if(|missed| Some(*missed) <= caught_up);
        DeletionMarks { caught_up: caught_up.map(Into::into), ..self.common_marks() }
    }

    /// Whether a node's marks cover all deletions so far.
    pub fn is_caught_up(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|progress| progress.stored >= Some(self.latest))
    }
}

impl Progress {
    fn doubt(&mut self, now: Stamp) {
        self.labels = None;
        self.doubted = self.doubted.max(now);
    }

    fn lose_track(&mut self, now: Stamp) {
        self.doubt(now);
        self.needs_audit = true;
        self.has_lost_track = true;
    }
}
