//! What repair has done and is doing, for operators.

use std::collections::{BTreeMap, VecDeque};

use regrow_codec::route::Traffic;
use regrow_proto::{
    id::{NodeId, StripeId},
    v1::{self, ActiveRepair, RepairStatus, order::Method},
};

use super::job::Job;
use crate::{
    agenda::Counts,
    decide::{rebuild::Rebuild, view::View},
};

const SHOWN_REPAIRS: usize = 32;
/// Most rebuilds are over between two looks at the dashboard, so they stay in view this long.
const RECENT_MS: u64 = 5000;
/// The rate behind the time left is that of the latest seconds in which any work ended.
const RATE_SECONDS: usize = 30;

#[derive(Default)]
pub(super) struct Ledger {
    /// Only its totals are kept here.
    totals: RepairStatus,
    active: BTreeMap<StripeId, ActiveRepair>,
    ended: VecDeque<EndedRepair>,
    /// Since the term began, whatever came of them.
    orders_ended: u64,
    finished: VecDeque<FinishedStripes>,
}

struct EndedRepair {
    ended_ms: u64,
    repair: ActiveRepair,
}

/// The stripes that were finished in one second.
struct FinishedStripes {
    second: u64,
    count: u64,
}

impl Ledger {
    pub fn begin(&mut self, stripe: StripeId, repair: ActiveRepair) {
        self.active.insert(stripe, repair);
    }

    pub fn end(&mut self, stripe: StripeId, now_ms: u64) {
        self.orders_ended += 1;
        self.ended.extend(self.active.remove(&stripe).map(|repair| EndedRepair { ended_ms: now_ms, repair }));
        if self.ended.len() > SHOWN_REPAIRS {
            self.ended.pop_front();
        }
    }

    /// The rebuilds that have just ended, newest first.
    pub fn recent(&self, now_ms: u64) -> Vec<ActiveRepair> {
        let recent = self.ended.iter().rev().take_while(|ended| ended.ended_ms + RECENT_MS > now_ms);
        recent.map(|ended| ended.repair.clone()).collect()
    }

    /// Counts what a rebuild has cost, whether or not it worked. Moves are counted by their shards instead.
    pub fn count_traffic(&mut self, method: Method, view: &View, cost: &v1::Cost) {
        if method == Method::Copy {
            return;
        }
        let site = |node: u64| view.site_of(NodeId(node));
        let sent: Traffic = cost
            .transfers
            .iter()
            .map(|transfer| Traffic::between(site(transfer.from), site(transfer.to), transfer.bytes))
            .sum();
        self.totals.network_bytes += sent.total;
        self.totals.cross_host_bytes += sent.between_hosts;
        self.totals.cross_zone_bytes += sent.between_zones;
        self.totals.disk_read_bytes += cost.disk_read_bytes;
    }

    /// Counts the shards of a stripe that have just been recorded on their new nodes.
    pub fn count_shards(&mut self, job: &mut Job, rebuild: &Rebuild, shards: usize, now_ms: u64) {
        self.count_finished_stripe(now_ms);
        let totals = &mut self.totals;
        let bytes = (shards * job.shard_len()) as u64;
        match rebuild.method {
            Method::Adopt | Method::Unspecified => {}
            Method::Copy => {
                totals.shards_moved += shards as u64;
                totals.bytes_moved += bytes;
            }
            Method::Regenerate | Method::Reconstruct | Method::Widen => {
                totals.shards_rebuilt += shards as u64;
                totals.bytes_rebuilt += bytes;
                totals.shards_reconstructed += if rebuild.method == Method::Reconstruct { shards as u64 } else { 0 };
                // Reed-Solomon would do in one step what may take several here, so it is counted with the first.
                let compared = &mut job.request.compared_shards;
                if *compared == 0 {
                    *compared = rebuild.targets.len() + rebuild.deferred;
                    totals.reed_solomon_bytes += rebuild.reed_solomon.total;
                    totals.reed_solomon_cross_host_bytes += rebuild.reed_solomon.between_hosts;
                }
                *compared = compared.saturating_sub(shards);
            }
        }
    }

    fn count_finished_stripe(&mut self, now_ms: u64) {
        let second = now_ms / 1000;
        match self.finished.back_mut() {
            Some(latest) if latest.second == second => latest.count += 1,
            _ => self.finished.push_back(FinishedStripes { second, count: 1 }),
        }
        if self.finished.len() > RATE_SECONDS {
            self.finished.pop_front();
        }
    }

    /// Called when there is nothing left, so that the next repair's rate is its own.
    pub fn rest(&mut self) {
        self.finished.clear();
    }

    pub fn totals(&self) -> &RepairStatus {
        &self.totals
    }

    pub fn status(&self, now_ms: u64, backlog: Counts) -> RepairStatus {
        let mut status = self.totals.clone();
        status.pending = backlog.pending;
        status.waiting = backlog.waiting;
        status.seconds_left = self.seconds_for(backlog.pending.saturating_sub(backlog.waiting), now_ms);
        status.active = self.active.values().take(SHOWN_REPAIRS).cloned().collect();
        status
    }

    pub fn orders_ended(&self) -> u64 {
        self.orders_ended
    }

    /// Whether no order is active, and none has ended since `orders_ended` had this value.
    pub fn is_idle_since(&self, orders_ended: u64) -> bool {
        self.active.is_empty() && self.orders_ended == orders_ended
    }

    /// How long some stripes will take at the latest rate; `None` if there are none, or there is no rate yet.
    fn seconds_for(&self, stripes: u64, now_ms: u64) -> Option<u64> {
        let earliest = self.finished.front().filter(|_| stripes > 0)?;
        let span_ms = now_ms - earliest.second * 1000;
        let finished: u64 = self.finished.iter().map(|finished| finished.count).sum();
        Some((stripes * span_ms / finished).div_ceil(1000))
    }
}
