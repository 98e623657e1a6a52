//! The stripes that need attention, closest to loss first.
//!
//! The backlog has a bounded size. The census feeds it only as fast as it has room, and an audit finds
//! again the suspicions that do not fit.

use std::collections::{BTreeMap, BTreeSet};

use regrow_proto::id::{StripeId, UploadId};

use super::{RepairRequest, SlowNodes};

const CAPACITY: usize = 50_000;
/// Offers stop at this many stripes that are not parked, which leaves room for suspicions.
const CAPACITY_FOR_OFFERS: usize = 40_000;
/// They also stop while this many are ready, and as urgent. Those keep every worker busy for a while.
const ENOUGH_READY: usize = 4096;

/// When a stripe is to be worked on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    Now,
    /// Now, but it needs a node that lags, so only a worker that awaits slow nodes takes it.
    Slowly,
    /// After a failure, not before this time.
    At(u64),
    /// Not until the cluster changes.
    Parked,
}

/// A stripe that is handed to a worker.
pub(crate) struct Assignment {
    pub stripe: StripeId,
    pub request: RepairRequest,
}

/// What a worker has left to do about a stripe.
pub(crate) struct Pending {
    pub request: RepairRequest,
    pub turn: Turn,
}

/// A stripe that a worker has checked on its nodes, and could do nothing for.
#[derive(Clone, Copy)]
pub(crate) struct Stuck {
    pub stripe: StripeId,
    /// Its sound shards beyond k.
    pub margin: i32,
}

/// How much one worker takes at a time.
#[derive(Clone, Copy)]
pub(crate) struct BatchLimit {
    pub stripes: usize,
    /// A batch is full once one shard of each of its stripes comes to this.
    pub shard_bytes: usize,
}

struct Entry {
    request: RepairRequest,
    stage: Stage,
}

enum Stage {
    Queued(Turn),
    /// `news` is what has come up since the worker took it, if anything.
    WithWorker {
        news: Option<RepairRequest>,
    },
}

impl Entry {
    fn turn(&self) -> Option<Turn> {
        match self.stage {
            Stage::Queued(turn) => Some(turn),
            Stage::WithWorker { .. } => None,
        }
    }

    fn is_parked(&self) -> bool {
        self.turn() == Some(Turn::Parked)
    }

    fn rank(&self, stripe: StripeId) -> Rank {
        Rank { margin: self.request.margin.unwrap_or(0), stripe }
    }
}

/// Sorts the stripes that are closest to loss first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    margin: i32,
    stripe: StripeId,
}

/// Sorts the stripes that wait for another try, the earliest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Retry {
    due_ms: u64,
    stripe: StripeId,
}

/// Suspicions that did not fit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Overflow {
    pub stripes: u64,
    pub deficient: bool,
    /// Some of them could be worked on now.
    pub runnable: bool,
}

/// The backlog in figures, with the stripes that did not fit.
#[derive(Clone, Copy)]
pub(crate) struct Counts {
    pub any_deficient: bool,
    /// Of those that did not fit, only the census tells this.
    pub any_misplaced: bool,
    pub pending: u64,
    /// Of the pending stripes, those that nothing can be done about for now.
    pub waiting: u64,
}

#[derive(Default)]
pub(super) struct Backlog {
    entries: BTreeMap<StripeId, Entry>,
    ready: BTreeSet<Rank>,
    slow: BTreeSet<Rank>,
    delayed: BTreeSet<Retry>,
    parked: BTreeSet<StripeId>,
    deficient: usize,
    misplaced: usize,
    has_dropped_work: bool,
    /// Since the current audit began.
    overflow: Overflow,
    /// From before the current audit. It counts until that has ended.
    earlier_overflow: Overflow,
}

impl Backlog {
    fn insert(&mut self, stripe: StripeId, entry: Entry) {
        match entry.turn() {
            Some(Turn::Now) => self.ready.insert(entry.rank(stripe)),
            Some(Turn::Slowly) => self.slow.insert(entry.rank(stripe)),
            Some(Turn::At(due_ms)) => self.delayed.insert(Retry { due_ms, stripe }),
            Some(Turn::Parked) => self.parked.insert(stripe),
            None => false,
        };
        self.deficient += usize::from(entry.request.deficient);
        self.misplaced += usize::from(entry.request.misplaced);
        self.entries.insert(stripe, entry);
    }

    fn remove(&mut self, stripe: StripeId) -> Option<Entry> {
        let entry = self.entries.remove(&stripe)?;
        match entry.turn() {
            Some(Turn::Now) => self.ready.remove(&entry.rank(stripe)),
            Some(Turn::Slowly) => self.slow.remove(&entry.rank(stripe)),
            Some(Turn::At(due_ms)) => self.delayed.remove(&Retry { due_ms, stripe }),
            Some(Turn::Parked) => self.parked.remove(&stripe),
            None => false,
        };
        self.deficient -= usize::from(entry.request.deficient);
        self.misplaced -= usize::from(entry.request.misplaced);
        Some(entry)
    }

    fn set_stage(&mut self, stripe: StripeId, stage: Stage) {
        if let Some(entry) = self.remove(stripe) {
            self.insert(stripe, Entry { stage, ..entry });
        }
    }

    /// Adds a stripe, or adds to what is known of it.
    pub fn add(&mut self, stripe: StripeId, request: RepairRequest) {
        let Some(mut entry) = self.remove(stripe) else {
            self.insert(stripe, Entry { request, stage: Stage::Queued(Turn::Now) });
            if self.entries.len() > CAPACITY {
                self.evict_one();
            }
            return;
        };
        match &mut entry.stage {
            Stage::WithWorker { news } => news.get_or_insert_default().absorb(request.clone()),
            Stage::Queued(Turn::Parked) => entry.stage = Stage::Queued(Turn::Now),
            Stage::Queued(_) => {}
        }
        entry.request.absorb(request);
        self.insert(stripe, entry);
    }

    /// Adds a stripe. If it is there already, it keeps its turn, and only its urgency can rise.
    pub fn offer(&mut self, stripe: StripeId, request: RepairRequest) {
        let Some(mut entry) = self.remove(stripe) else { return self.add(stripe, request) };
        entry.request.absorb(request);
        self.insert(stripe, entry);
    }

    /// Whether more stripes of this margin should be offered now.
    pub fn has_room_for(&self, margin: i32) -> bool {
        let is_as_urgent = |rank: &Rank| rank.margin <= margin;
        let has_enough =
            self.ready.len() >= ENOUGH_READY && self.ready.iter().nth(ENOUGH_READY - 1).is_some_and(is_as_urgent);
        let is_full = self.entries.len() - self.parked.len() >= CAPACITY_FOR_OFFERS;
        let can_displace_another = self.least_urgent().is_some_and(|rank| !is_as_urgent(&rank));
        !has_enough && (!is_full || can_displace_another)
    }

    fn least_urgent(&self) -> Option<Rank> {
        self.ready.last().max(self.slow.last()).copied()
    }

    /// What cannot be worked on goes first, and then what is furthest from loss.
    fn evict_one(&mut self) {
        let evicted = self.parked.last().copied().or(self.least_urgent().map(|rank| rank.stripe));
        let Some(entry) = evicted.and_then(|stripe| self.remove(stripe)) else { return };
        if entry.request.is_suspicion() {
            self.overflow.stripes += 1;
            self.overflow.deficient |= entry.request.deficient;
            self.overflow.runnable |= !entry.is_parked();
        } else {
            self.has_dropped_work |= !entry.is_parked();
        }
    }

    /// Whether stripes that a census can find again have been evicted since this was last asked.
    pub fn take_dropped_work(&mut self) -> bool {
        std::mem::take(&mut self.has_dropped_work)
    }

    /// Hands a worker the most urgent stripes.
    pub fn take(&mut self, slow_nodes: SlowNodes, now_ms: u64, limit: BatchLimit) -> Vec<Assignment> {
        while let Some(&retry) = self.delayed.first().filter(|retry| retry.due_ms <= now_ms) {
            self.set_stage(retry.stripe, Stage::Queued(Turn::Now));
        }
        let mut batch = Vec::new();
        let mut shard_bytes = 0;
        while batch.len() < limit.stripes
            && shard_bytes < limit.shard_bytes
            && let Some(stripe) = self.most_urgent(slow_nodes)
        {
            self.set_stage(stripe, Stage::WithWorker { news: None });
            let request = self.entries[&stripe].request.clone();
            shard_bytes += request.shard_len.unwrap_or(limit.shard_bytes / 4);
            batch.push(Assignment { stripe, request });
        }
        batch
    }

    fn most_urgent(&self, slow_nodes: SlowNodes) -> Option<StripeId> {
        let queue = match slow_nodes {
            SlowNodes::Skip => &self.ready,
            SlowNodes::Await => &self.slow,
        };
        queue.first().map(|rank| rank.stripe)
    }

    /// Takes a stripe back from its worker, with what is left to do about it, if anything.
    pub fn give_back(&mut self, stripe: StripeId, mut left: Option<Pending>) {
        if let Some(entry) = self.remove(stripe)
            && let Stage::WithWorker { news: Some(news) } = entry.stage
        {
            let pending = left.get_or_insert(Pending { request: RepairRequest::default(), turn: Turn::Now });
            pending.request.absorb(news);
            if pending.turn == Turn::Parked {
                pending.turn = Turn::Now;
            }
        }
        if let Some(Pending { request, turn }) = left {
            self.insert(stripe, Entry { request, stage: Stage::Queued(turn) });
        }
    }

    /// Gives every waiting stripe another look, as the cluster has changed.
    pub fn wake_all(&mut self) {
        for (&stripe, entry) in &mut self.entries {
            entry.request.stuck_at_margin = None;
            match &mut entry.stage {
                Stage::Queued(Turn::Now) => {}
                Stage::Queued(turn) => {
                    *turn = Turn::Now;
                    self.ready.insert(entry.rank(stripe));
                }
                Stage::WithWorker { news } => {
                    news.get_or_insert_default();
                }
            }
        }
        self.parked.clear();
        self.slow.clear();
        self.delayed.clear();
    }

    /// Drops an upload's stripes. Those that a worker has get another look instead, which finds them
    /// unwanted. Or the worker could park one, and nothing would wake it.
    pub fn drop_upload(&mut self, upload: UploadId) {
        let mut queued = Vec::new();
        for (&stripe, entry) in self.entries.range_mut(upload.stripe(0, 0)..=upload.last_possible_stripe()) {
            match &mut entry.stage {
                Stage::Queued(_) => queued.push(stripe),
                Stage::WithWorker { news } => {
                    news.get_or_insert_default();
                }
            }
        }
        for stripe in queued {
            self.remove(stripe);
        }
    }

    /// The margin that a worker found when it could do nothing for a stripe.
    pub fn checked_margin(&self, stripe: StripeId) -> Option<i32> {
        self.entries.get(&stripe)?.request.stuck_at_margin
    }

    /// The stuck stripes that are closest to loss.
    pub fn stuck(&self, limit: usize) -> Vec<Stuck> {
        let stuck =
            |(&stripe, entry): (&StripeId, &Entry)| Some(Stuck { stripe, margin: entry.request.stuck_at_margin? });
        let mut all: Vec<Stuck> = self.entries.iter().filter_map(stuck).collect();
        all.sort_by_key(|stuck| stuck.margin);
        all.truncate(limit);
        all
    }

    /// The stripes that may have fewer shards than the catalog says.
    pub fn doubted(&self) -> Vec<StripeId> {
        let is_doubted = |&stripe: &StripeId| self.checked_margin(stripe).is_some() || self.unchecked(stripe).is_some();
        self.entries.keys().copied().filter(is_doubted).collect()
    }

    /// What is suspected of a stripe that is short of shards, and has yet to be looked at again.
    pub fn unchecked(&self, stripe: StripeId) -> Option<&RepairRequest> {
        let entry = self.entries.get(&stripe).filter(|entry| !entry.is_parked())?;
        Some(&entry.request).filter(|request| request.probe && request.deficient)
    }

    /// `None` if there are more than `limit`, or some have not fitted.
    pub fn suspicions(&self, limit: usize) -> Option<Vec<(StripeId, RepairRequest)>> {
        let suspected = self.entries.iter().filter(|(_, entry)| entry.request.is_suspicion()).take(limit + 1);
        let all: Vec<_> = suspected.map(|(stripe, entry)| (*stripe, entry.request.clone())).collect();
        (all.len() <= limit && self.overflow().stripes == 0).then_some(all)
    }

    pub fn next_retry_ms(&self) -> Option<u64> {
        self.delayed.first().map(|retry| retry.due_ms)
    }

    pub fn begin_audit(&mut self) {
        self.earlier_overflow = self.overflow();
        self.overflow = Overflow::default();
    }

    pub fn end_audit(&mut self) {
        self.earlier_overflow = Overflow::default();
    }

    pub fn overflow(&self) -> Overflow {
        Overflow {
            stripes: self.overflow.stripes.max(self.earlier_overflow.stripes),
            deficient: self.overflow.deficient || self.earlier_overflow.deficient,
            runnable: self.overflow.runnable || self.earlier_overflow.runnable,
        }
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty() || !self.slow.is_empty()
    }

    pub fn counts(&self) -> Counts {
        let overflow = self.overflow();
        let waiting_outside = if overflow.runnable { 0 } else { overflow.stripes };
        Counts {
            any_deficient: self.deficient > 0 || overflow.deficient,
            any_misplaced: self.misplaced > 0,
            pending: self.entries.len() as u64 + overflow.stripes,
            waiting: self.parked.len() as u64 + waiting_outside,
        }
    }
}

#[cfg(test)]
mod tests {
    use regrow_proto::id::NodeId;

    use super::*;

    fn stripe(index: usize) -> StripeId {
        UploadId::new(1, 1).stripe(0, index as u32)
    }

    fn short_by(margin: i32) -> RepairRequest {
        RepairRequest { deficient: true, margin: Some(margin), shard_len: Some(1), ..RepairRequest::default() }
    }

    fn take(backlog: &mut Backlog, stripes: usize) -> Vec<Assignment> {
        backlog.take(SlowNodes::Skip, 0, BatchLimit { stripes, shard_bytes: 100 })
    }

    #[test]
    fn stripes_closest_to_loss_go_first_even_when_the_backlog_overflows() {
        let mut backlog = Backlog::default();
        for index in 0..CAPACITY {
            backlog.add(stripe(index), RepairRequest { probe: true, ..short_by(1) });
        }
        backlog.add(stripe(CAPACITY), short_by(0));
        assert_eq!(take(&mut backlog, 1)[0].stripe, stripe(CAPACITY));
        assert_eq!(backlog.counts().pending, CAPACITY as u64 + 1);
        assert!(backlog.overflow().runnable);
    }

    #[test]
    fn a_full_backlog_has_room_only_for_stripes_that_are_closer_to_loss_and_says_what_it_drops_for_them() {
        let mut backlog = Backlog::default();
        for index in 0..CAPACITY {
            backlog.add(stripe(index), short_by(2));
        }
        assert!(!backlog.has_room_for(2) && backlog.has_room_for(1) && !backlog.take_dropped_work());
        backlog.offer(stripe(CAPACITY), short_by(1));
        assert!(backlog.take_dropped_work() && backlog.overflow().stripes == 0);
        assert_eq!(take(&mut backlog, 1)[0].stripe, stripe(CAPACITY));
    }

    #[test]
    fn a_stripe_that_is_offered_again_moves_up_if_it_has_come_closer_to_loss() {
        let mut backlog = Backlog::default();
        for (index, margin) in [(0, 1), (1, 1), (1, 0)] {
            backlog.offer(stripe(index), short_by(margin));
        }
        assert_eq!(take(&mut backlog, 1)[0].stripe, stripe(1));
    }

    #[test]
    fn a_stripe_that_is_deleted_while_a_worker_has_it_is_not_parked() {
        let mut backlog = Backlog::default();
        for index in 0..2 {
            backlog.add(stripe(index), short_by(1));
        }
        assert_eq!(take(&mut backlog, 1)[0].stripe, stripe(0));
        backlog.drop_upload(stripe(0).upload);
        backlog.give_back(stripe(0), Some(Pending { request: short_by(1), turn: Turn::Parked }));
        let looked_at: Vec<_> = take(&mut backlog, 8).iter().map(|assignment| assignment.stripe).collect();
        assert_eq!(looked_at, [stripe(0)]);
        backlog.give_back(stripe(0), None);
        assert_eq!(backlog.counts().pending, 0);
    }

    #[test]
    fn news_that_comes_while_a_worker_has_the_stripe_is_not_lost() {
        let mut backlog = Backlog::default();
        backlog.add(stripe(0), short_by(1));
        assert_eq!(take(&mut backlog, 8).len(), 1);
        backlog.add(stripe(0), RepairRequest::unusable_on(NodeId(7)));
        assert!(take(&mut backlog, 8).is_empty());
        backlog.give_back(stripe(0), None);
        assert!(backlog.counts().any_deficient);
        assert_eq!(take(&mut backlog, 8)[0].request.also_ask, [NodeId(7)]);
        backlog.give_back(stripe(0), None);
        assert!(!backlog.counts().any_deficient);
    }
}
