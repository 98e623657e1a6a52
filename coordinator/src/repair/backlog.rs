//! The stripes that need attention, closest to loss first.
//!
//! Nothing here is stored. A survey finds it all again, which is also what happens to the stripes
//! that do not fit.

use std::collections::{BTreeMap, BTreeSet};

use regrow_proto::id::{NodeId, StripeId, UploadId};

use crate::patience::Patience;

const CAPACITY: usize = 50_000;
const MAX_NOTED_NODES: usize = 32;

/// Why a stripe is in the backlog, and what has been learnt about it that the catalog does not say.
#[derive(Clone, Debug, Default)]
pub(crate) struct Concern {
    /// It has fewer than n live shards.
    pub deficient: bool,
    /// Live shards beyond k, if they have been counted. Lower goes first.
    pub margin: Option<i32>,
    /// The same, as the last worker counted them on the nodes, if that could do nothing about it.
    pub stuck_at_margin: Option<i32>,
    /// Bytes in each of its shards, if known.
    pub shard_len: Option<usize>,
    /// Its nodes may not hold what the catalog says, or may lack its label.
    pub probe: bool,
    /// Other nodes that may have a copy of one of its shards.
    pub also_ask: Vec<NodeId>,
    /// Nodes that have failed it.
    pub shunned: Vec<NodeId>,
    pub relocate: Option<(NodeId, NodeId)>,
    /// A commit has been refused for want of its shards.
    pub holds_up_commit: bool,
    /// Tries in a row that came to nothing.
    pub failures: u32,
}

impl Concern {
    /// For a shard that a node has spoken of. `unusable` says that it has found the shard damaged
    /// or unreadable, and not only been asked for one that it does not have.
    pub fn reported_by(node: NodeId, unusable: bool) -> Self {
        Self { deficient: unusable, probe: true, also_ask: vec![node], ..Self::default() }
    }

    fn absorb(&mut self, other: Self) {
        self.deficient |= other.deficient;
        self.probe |= other.probe;
        self.holds_up_commit |= other.holds_up_commit;
        self.margin = self.margin.into_iter().chain(other.margin).min();
        self.shard_len = self.shard_len.or(other.shard_len);
        self.relocate = self.relocate.or(other.relocate);
        other.also_ask.into_iter().for_each(|node| note(&mut self.also_ask, node));
    }
}

/// Adds a node to a short list, dropping the oldest if it is full.
pub(crate) fn note(nodes: &mut Vec<NodeId>, node: NodeId) {
    if !nodes.contains(&node) {
        nodes.push(node);
    }
    if nodes.len() > MAX_NOTED_NODES {
        nodes.remove(0);
    }
}

/// Where a stripe stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    Now,
    /// Now, but it needs a node that lags, so only a worker with long patience takes it.
    Slowly,
    /// After a failure, not before this time.
    At(u64),
    /// Until the cluster changes.
    Parked,
}

struct Entry {
    concern: Concern,
    /// `None` while a worker has it.
    turn: Option<Turn>,
    /// What has come up while a worker had it.
    meanwhile: Option<Concern>,
}

/// Stripes that did not fit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Overflow {
    pub stripes: u64,
    pub deficient: bool,
    /// Some of them could be worked on now.
    pub runnable: bool,
}

#[derive(Default)]
pub(crate) struct Backlog {
    entries: BTreeMap<StripeId, Entry>,
    ready: BTreeSet<(i32, StripeId)>,
    slow: BTreeSet<(i32, StripeId)>,
    delayed: BTreeSet<(u64, StripeId)>,
    parked: BTreeSet<StripeId>,
    deficient: usize,
    /// Since the current survey began, and during the one before it until the current one ends.
    overflow: [Overflow; 2],
}

impl Backlog {
    fn insert(&mut self, id: StripeId, entry: Entry) {
        match entry.turn {
            Some(Turn::Now) => self.ready.insert((entry.concern.margin.unwrap_or(0), id)),
            Some(Turn::Slowly) => self.slow.insert((entry.concern.margin.unwrap_or(0), id)),
            Some(Turn::At(time_ms)) => self.delayed.insert((time_ms, id)),
            Some(Turn::Parked) => self.parked.insert(id),
            None => false,
        };
        self.deficient += usize::from(entry.concern.deficient);
        self.entries.insert(id, entry);
    }

    fn remove(&mut self, id: StripeId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        match entry.turn {
            Some(Turn::Now) => self.ready.remove(&(entry.concern.margin.unwrap_or(0), id)),
            Some(Turn::Slowly) => self.slow.remove(&(entry.concern.margin.unwrap_or(0), id)),
            Some(Turn::At(time_ms)) => self.delayed.remove(&(time_ms, id)),
            Some(Turn::Parked) => self.parked.remove(&id),
            None => false,
        };
        self.deficient -= usize::from(entry.concern.deficient);
        Some(entry)
    }

    fn set_turn(&mut self, id: StripeId, turn: Option<Turn>) {
        if let Some(entry) = self.remove(id) {
            self.insert(id, Entry { turn, ..entry });
        }
    }

    /// Adds a stripe, or adds to what is known of it. `turn` is `Now` or `Parked`.
    pub fn add(&mut self, id: StripeId, concern: Concern, turn: Turn) {
        if let Some(mut entry) = self.remove(id) {
            if entry.turn.is_none() {
                entry.meanwhile.get_or_insert_default().absorb(concern.clone());
            } else if entry.turn == Some(Turn::Parked) {
                entry.turn = Some(turn);
            }
            entry.concern.absorb(concern);
            return self.insert(id, entry);
        }
        self.insert(id, Entry { concern, turn: Some(turn), meanwhile: None });
        if self.entries.len() > CAPACITY {
            // What cannot be worked on goes first, and then what is furthest from loss.
            let evicted = self.parked.last().or(self.ready.last().or(self.slow.last()).map(|(_, id)| id)).copied();
            if let Some(entry) = evicted.and_then(|id| self.remove(id)) {
                let overflow = &mut self.overflow[0];
                overflow.stripes += 1;
                overflow.deficient |= entry.concern.deficient;
                overflow.runnable |= entry.turn != Some(Turn::Parked);
            }
        }
    }

    /// Hands a worker the most urgent stripes: at most `count`, and no more once they have
    /// `bytes` in one shard each.
    pub fn take(&mut self, patience: Patience, now_ms: u64, count: usize, bytes: usize) -> Vec<(StripeId, Concern)> {
        while let Some(&(_, id)) = self.delayed.first().filter(|(time_ms, _)| *time_ms <= now_ms) {
            self.set_turn(id, Some(Turn::Now));
        }
        let (mut batch, mut taken_bytes) = (Vec::new(), 0);
        while batch.len() < count
            && taken_bytes < bytes
            && let Some(&(_, id)) = if patience == Patience::Short { self.ready.first() } else { self.slow.first() }
        {
            self.set_turn(id, None);
            let concern = self.entries[&id].concern.clone();
            taken_bytes += concern.shard_len.unwrap_or(bytes / 4);
            batch.push((id, concern));
        }
        batch
    }

    /// Takes a stripe back from its worker, with what is left to do about it, if anything.
    pub fn give_back(&mut self, id: StripeId, mut left: Option<(Concern, Turn)>) {
        if let Some(news) = self.remove(id).and_then(|entry| entry.meanwhile) {
            let (concern, turn) = left.get_or_insert((Concern::default(), Turn::Now));
            concern.absorb(news);
            if *turn == Turn::Parked {
                *turn = Turn::Now;
            }
        }
        if let Some((concern, turn)) = left {
            self.insert(id, Entry { concern, turn: Some(turn), meanwhile: None });
        }
    }

    /// Gives every waiting stripe another look, as the cluster has changed.
    pub fn wake_all(&mut self) {
        for (id, entry) in &mut self.entries {
            entry.concern.stuck_at_margin = None;
            match entry.turn {
                Some(Turn::Now) => {}
                Some(_) => {
                    entry.turn = Some(Turn::Now);
                    self.ready.insert((entry.concern.margin.unwrap_or(0), *id));
                }
                None => drop(entry.meanwhile.get_or_insert_default()),
            }
        }
        self.parked.clear();
        self.slow.clear();
        self.delayed.clear();
    }

    pub fn drop_upload(&mut self, upload: UploadId) {
        let stripes = self.entries.range(upload.stripe(0, 0)..=upload.stripe(u32::MAX, u32::MAX));
        for id in stripes.filter(|(_, entry)| entry.turn.is_some()).map(|(id, _)| *id).collect::<Vec<_>>() {
            self.remove(id);
        }
    }

    /// The margin that a worker found when it could do nothing for a stripe.
    pub fn checked_margin(&self, id: StripeId) -> Option<i32> {
        self.entries.get(&id)?.concern.stuck_at_margin
    }

    /// What is suspected of a stripe that is short of shards, and has yet to be looked at again.
    pub fn unchecked(&self, id: StripeId) -> Option<&Concern> {
        let entry = self.entries.get(&id).filter(|entry| entry.turn != Some(Turn::Parked))?;
        Some(&entry.concern).filter(|concern| concern.probe && concern.deficient)
    }

    pub fn next_due_ms(&self) -> Option<u64> {
        self.delayed.first().map(|(time_ms, _)| *time_ms)
    }

    pub fn begin_survey(&mut self) {
        self.overflow = [Overflow::default(), self.overflow()];
    }

    pub fn end_survey(&mut self) {
        self.overflow[1] = Overflow::default();
    }

    pub fn overflow(&self) -> Overflow {
        let [now, before] = self.overflow;
        Overflow {
            stripes: now.stripes.max(before.stripes),
            deficient: now.deficient || before.deficient,
            runnable: now.runnable || before.runnable,
        }
    }

    pub fn any_deficient(&self) -> bool {
        self.deficient > 0 || self.overflow().deficient
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty() || !self.slow.is_empty()
    }

    pub fn pending(&self) -> u64 {
        self.entries.len() as u64 + self.overflow().stripes
    }

    /// Of the pending stripes, those that nothing can be done about for now.
    pub fn waiting(&self) -> u64 {
        let overflow = self.overflow();
        self.parked.len() as u64 + if overflow.runnable { 0 } else { overflow.stripes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stripe(index: usize) -> StripeId {
        UploadId::new(1, 1).stripe(0, index as u32)
    }

    fn short_by(margin: i32) -> Concern {
        Concern { deficient: true, margin: Some(margin), shard_len: Some(1), ..Concern::default() }
    }

    #[test]
    fn stripes_closest_to_loss_go_first_even_when_the_backlog_overflows() {
        let mut backlog = Backlog::default();
        for index in 0..CAPACITY {
            backlog.add(stripe(index), short_by(1), Turn::Now);
        }
        backlog.add(stripe(CAPACITY), short_by(0), Turn::Now);
        assert_eq!(backlog.take(Patience::Short, 0, 1, 100)[0].0, stripe(CAPACITY));
        assert_eq!(backlog.pending(), CAPACITY as u64 + 1);
        assert!(backlog.overflow().runnable);
    }

    #[test]
    fn news_that_comes_while_a_worker_has_the_stripe_is_not_lost() {
        let mut backlog = Backlog::default();
        backlog.add(stripe(0), short_by(1), Turn::Now);
        assert_eq!(backlog.take(Patience::Short, 0, 8, 100).len(), 1);
        backlog.add(stripe(0), Concern::reported_by(NodeId(7), true), Turn::Now);
        assert!(backlog.take(Patience::Short, 0, 8, 100).is_empty());
        backlog.give_back(stripe(0), None);
        assert!(backlog.any_deficient());
        assert_eq!(backlog.take(Patience::Short, 0, 8, 100)[0].1.also_ask, [NodeId(7)]);
        backlog.give_back(stripe(0), None);
        assert!(!backlog.any_deficient());
    }
}
