//! What a recovery makes of an object that it finds on the nodes or in the catalog.
//!
//! Counting shards cannot tell a live object from what absent nodes have kept of a deleted one. So an object is
//! published only on the word of a *witness*: a node, or the catalog, that would have heard of its deletion.

use std::collections::BTreeMap;

use regrow_proto::{id::NodeId, v1::DeletionMarks};

use crate::catalog::records::{Stamp, State};

/// The deletion marks of all the nodes that a recovery reads. `deletions.rs` says how they come about.
#[derive(Clone, Default)]
pub(crate) struct Witnesses {
    caught_up: BTreeMap<NodeId, Stamp>,
    /// The most that any of them knows.
    common: DeletionMarks,
}

impl Witnesses {
    pub fn add(&mut self, node: NodeId, marks: &DeletionMarks) {
        self.caught_up.insert(node, Stamp::of(marks.caught_up));
        self.common.learn_from(marks);
    }

    /// Whether a node would have heard if an object had been deleted that was live at this stamp.
    pub fn would_have_heard(&self, node: NodeId, live_at: Stamp) -> bool {
        let caught_up = self.caught_up.get(&node).copied().unwrap_or_default();
        let has_missed_one = caught_up < Stamp::of(self.common.missed.get(&node.0).copied());
        !has_missed_one && caught_up.max(live_at) >= Stamp::of(self.common.horizon)
    }

    /// Whether an object has gone for good of which no shard was found. `holders` are the nodes that an outdated
    /// catalog has for it, and `was_read` says whether a node has listed all that it has.
    pub fn show_it_gone(&self, holders: &[NodeId], live_at: Stamp, was_read: impl Fn(NodeId) -> bool) -> bool {
        let may_be_collected = live_at < Stamp::of(self.common.horizon);
        let has_deleted_it =
            |&node: &NodeId| may_be_collected && was_read(node) && self.would_have_heard(node, live_at);
        holders.iter().all(|&node| was_read(node)) || holders.iter().any(has_deleted_it)
    }
}

/// What a recovery knows of an upload that was once committed.
#[derive(Clone, Copy)]
pub(crate) struct Case {
    /// What the catalog says, if it knows of the commit.
    pub recorded: Option<Recorded>,
    /// The catalog has lost nothing since it was last trusted.
    pub catalog_is_intact: bool,
    /// Some node has a retired label or a stub.
    pub has_tombstone: bool,
    /// Some node that would have heard of its deletion has a live label that is not in doubt.
    pub has_witness: bool,
    /// Its first stripe has k shards.
    pub is_readable: bool,
    pub may_publish: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Recorded {
    pub state: State,
    pub in_doubt: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Deleted,
    /// It is its key's object, unless that has a later one.
    Live,
    /// It is kept in this state, and not published. It is `in_doubt` if it may have been deleted.
    Withheld {
        state: State,
        in_doubt: bool,
    },
}

impl Case {
    pub fn verdict(self) -> Verdict {
        let is_recorded_as = |state: State| self.recorded.is_some_and(|recorded| recorded.state == state);
        if self.has_tombstone || self.recorded.is_some_and(|recorded| recorded.state.is_garbage()) {
            return Verdict::Deleted;
        }
        let catalog_is_witness = self.catalog_is_intact && self.recorded.is_some_and(|recorded| !recorded.in_doubt);
        let is_live = self.has_witness || catalog_is_witness;
        // An object stays one however many of its nodes are away.
        if is_live && (is_recorded_as(State::Committed) || (self.is_readable && self.may_publish)) {
            return Verdict::Live;
        }
        // Once it is the operator's to decide, it does not become one of the leftovers that are discarded together.
        let is_undecided = self.is_readable || is_recorded_as(State::Undecided);
        Verdict::Withheld { state: if is_undecided { State::Undecided } else { State::Incomplete }, in_doubt: !is_live }
    }
}
