//! One survey.
//!
//! Pages of the catalog and of the inventories are read at different moments, so a difference
//! between them is only a suspicion, which goes to the backlog for a worker to check.

use std::sync::Arc;

use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::{NodeId, StripeId, UploadId},
    v1,
};

use super::{
    collect::Collector,
    inventories::{Copies, Inventories},
    tally::Tally,
};
use crate::{
    catalog::{
        Walk,
        records::{State, UploadRecord},
    },
    decide::{
        balance::Balancer,
        members::Liveness,
        stripe::{Case, Seen},
    },
    error::Result,
    leader::{Leader, ms},
    repair::backlog::{Concern, Turn, note},
};

pub(super) struct Outcome {
    pub tally: Tally,
    /// The uploads and stripes that it looked at.
    pub records: u64,
    /// No node that is up failed to give its inventory.
    pub complete: bool,
    /// When the next garbage falls due, for a census and for an audit to collect.
    pub census_due_ms: u64,
    pub audit_due_ms: u64,
}

struct Pass<'a> {
    leader: &'a Arc<Leader>,
    audit: bool,
    walk: Walk<'a>,
    inventories: Inventories<'a>,
    collector: Collector<'a>,
    balancer: Balancer,
    outcome: Outcome,
    /// Uploads from this one on were begun after the pass was, so it ends there.
    horizon: UploadId,
}

pub(super) async fn run(leader: &Arc<Leader>, audit: bool) -> Result<Outcome> {
    let _running = leader.background.read().await;
    // Stripes that nothing can be done about hold up no moves, unless their node is expected back.
    let expecting = leader.view().members().any(|member| member.liveness == Liveness::Suspect);
    let calm = !expecting && leader.repairs.is_idle() && leader.repairs.backlog.lock().next_due_ms().is_none();
    leader.repairs.backlog.lock().begin_survey();
    let now_ms = leader.now_ms();
    leader.holds.lock().retain(|_, held_ms| *held_ms + ms(leader.policy.grace) > now_ms);
    let mut pass = Pass {
        leader,
        audit,
        horizon: leader.new_upload_id(),
        walk: leader.catalog.walk(),
        inventories: if audit { Inventories::open(leader, false).await } else { Inventories::none(leader) },
        collector: Collector::new(leader),
        balancer: if calm { Balancer::new(&leader.view(), leader.policy.rebalance_slack) } else { Balancer::default() },
        outcome: Outcome {
            tally: Tally::default(),
            records: 0,
            complete: false,
            census_due_ms: u64::MAX,
            audit_due_ms: u64::MAX,
        },
    };
    while let Some((id, upload)) = pass.walk.next_upload().await?.filter(|(id, _)| *id < pass.horizon) {
        pass.outcome.records += 1;
        pass.count_unclaimed(Some(id)).await?;
        match upload.state() {
            State::Open | State::Committed => pass.living(id, &upload).await?,
            State::Retired | State::Collected => pass.dead(id, &upload).await?,
        }
        pass.collector.flush_if_full().await?;
    }
    pass.count_unclaimed(None).await?;
    pass.outcome.census_due_ms = pass.outcome.census_due_ms.min(pass.collector.finish().await?);
    pass.outcome.records += pass.outcome.tally.census.stripes;
    pass.outcome.tally.unanswered = pass.inventories.unanswered().collect();
    pass.outcome.complete = pass.outcome.tally.unanswered.is_empty();
    leader.repairs.backlog.lock().end_survey();
    Ok(pass.outcome)
}

impl Pass<'_> {
    /// Counts the shards of the uploads before `next` that the catalog does not have.
    async fn count_unclaimed(&mut self, next: Option<UploadId>) -> Result<()> {
        let mut checked: Option<(UploadId, bool)> = None;
        while let Some((id, copies)) = self.inventories.next_if(|id| next.is_none_or(|next| id.upload < next)).await {
            let unknown = match checked {
                Some((upload, unknown)) if upload == id.upload => unknown,
                _ => self.leader.catalog.upload(id.upload).await?.is_none(),
            };
            checked = Some((id.upload, unknown));
            self.outcome.tally.census.unclaimed_shards += if unknown { copies.len() as u64 } else { 0 };
        }
        Ok(())
    }

    /// Whether garbage may be collected now. If not, notes when to come back for it.
    fn is_due(&mut self, id: UploadId, upload: &UploadRecord, by_audit: bool) -> bool {
        let (due_ms, now_ms) = (self.leader.due_ms(id, upload), self.leader.now_ms());
        if due_ms <= now_ms && self.leader.may_delete() && (self.audit || !by_audit) {
            return true;
        }
        // What may not be deleted yet is seen again when the nodes that are awaited arrive or are lost.
        if due_ms > now_ms || self.leader.may_delete() {
            let next = if by_audit { &mut self.outcome.audit_due_ms } else { &mut self.outcome.census_due_ms };
            *next = due_ms.min(*next);
        }
        false
    }

    async fn dead(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        // A worker or an earlier survey may have put its stripes back just after it was retired.
        self.leader.repairs.drop_upload(id);
        let mut holders = Vec::new();
        while let Some((_, copies)) = self.inventories.next_if(|stripe| stripe.upload == id).await {
            holders.extend(copies.iter().map(|(node, _)| *node));
            holders.sort();
            holders.dedup();
        }
        let has_stripes = self.walk.next_stripe(id).await?.is_some();
        if upload.state() == State::Retired || has_stripes {
            self.outcome.tally.census.garbage_uploads += 1;
            if self.is_due(id, upload, false) {
                self.outcome.tally.census.garbage_uploads -= 1;
                self.collector.collect(id);
            }
        } else if !holders.is_empty() && self.leader.may_delete() {
            self.collector.discard_upload(id, &holders);
        } else if self.audit && holders.is_empty() && self.leader.due_ms(id, upload) <= self.leader.now_ms() {
            // The grace time has passed once more, for writes that were still on their way.
            if self.leader.view().members().all(|member| self.inventories.is_answering(member.id())) {
                self.collector.forget_upload(id);
            }
        }
        Ok(())
    }

    async fn living(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        if upload.state() == State::Open && self.is_due(id, upload, false) {
            self.collector.collect(id);
        }
        let code = codes::from_description(&upload.code)?;
        let mut parts = upload.parts.clone();
        parts.sort_unstable();
        let wants = |part: u32| upload.state() == State::Open || parts.binary_search(&part).is_ok();
        let (mut worst, mut found) = (code.n(), 0u64);
        loop {
            let stripe = self.walk.next_stripe(id).await?;
            let recorded = stripe.as_ref().map(|stripe| id.stripe(stripe.part, stripe.index));
            // Shards that the catalog has no stripe for: of a part that is being written, or was left out.
            let before = |next: StripeId| next.upload == id && recorded.is_none_or(|recorded| next < recorded);
            while let Some((unrecorded, copies)) = self.inventories.next_if(before).await {
                if !wants(unrecorded.part) && self.is_due(id, upload, true) {
                    self.collector.discard_stripe(unrecorded, copies);
                }
            }
            let Some((stripe, stripe_id)) = stripe.zip(recorded) else { break };
            let copies =
                self.inventories.next_if(|next| next == stripe_id).await.map_or(Vec::new(), |(_, copies)| copies);
            if wants(stripe.part) {
                worst = worst.min(self.look_at(stripe_id, upload, &code, &stripe, copies));
                found += 1;
            } else if self.is_due(id, upload, true) {
                self.collector.discard_stripe(stripe_id, copies);
            }
            self.collector.flush_if_full().await?;
        }
        // Only recovery, with nodes away, leaves an object without a record for each stripe. An
        // object that was collected while this read it has none either, and is no loss.
        let lacking = found < upload.part_sizes.iter().map(|&size| upload.stripe_count(size)).sum()
            && self.leader.catalog.upload(id).await?.is_some_and(|now| now.state() == State::Committed);
        self.outcome.tally.count_upload(upload, &code, if lacking { 0 } else { worst });
        Ok(())
    }

    /// Hands a stripe to repair if it needs anything, and returns how many live shards it has.
    fn look_at(
        &mut self,
        id: StripeId,
        upload: &UploadRecord,
        code: &Code,
        stripe: &v1::Stripe,
        copies: Copies,
    ) -> usize {
        let view = self.leader.view();
        let (seen, mut concern) = self.compare(id, upload, stripe, copies);
        let case = Case { view: &view, code, stripe, seen: &seen, shunned: &[], relocate: None };
        let verdict = case.decide(&mut *self.leader.rng.lock());
        let shard_len = code.geometry(stripe.data_len as usize).shard_len;
        let live: Vec<NodeId> = verdict.live.iter().map(|(_, node)| *node).collect();
        // Until a worker has checked a suspicion, the counts go by the catalog.
        let recorded: Vec<_> = stripe.nodes.iter().copied().map(NodeId).filter(|&node| view.is_up(node)).collect();
        let checked = self.leader.repairs.backlog.lock().parked_margin(id);
        let sound = checked.map_or(recorded.len(), |margin| recorded.len().min((margin + code.k() as i32) as usize));
        self.outcome.tally.count_stripe(&view, code, stripe, &recorded, sound);

        concern.probe |= live.len() < recorded.len();
        if verdict.is_settled() && upload.state() == State::Committed {
            concern.relocate = self.balancer.propose(&view, &live, shard_len as u64);
        }
        let suspected = concern.probe || !concern.also_ask.is_empty();
        let runnable = verdict.rebuild.is_some() || suspected || concern.relocate.is_some();
        if runnable || verdict.waiting {
            (concern.deficient, concern.shard_len) = (live.len() < code.n(), Some(shard_len));
            concern.margin = Some(live.len() as i32 - code.k() as i32);
            self.leader.repairs.add_with_turn(id, concern, if runnable { Turn::Now } else { Turn::Parked });
        }
        sound
    }

    /// Sets the inventories' copies of a stripe against its record.
    fn compare(&self, id: StripeId, upload: &UploadRecord, stripe: &v1::Stripe, copies: Copies) -> (Seen, Concern) {
        let holders = stripe.nodes.iter().copied().map(NodeId).filter(|&node| self.inventories.is_answering(node));
        let mut seen: Seen = holders.map(|node| (node, Vec::new())).collect();
        let mut concern = Concern::default();
        for (node, holding) in copies {
            if stripe.nodes.get(holding.index as usize) != Some(&node.0) {
                note(&mut concern.also_ask, node);
            }
            concern.probe |= !holding.labelled && upload.anchor(id.upload) == Some(id);
            seen.entry(node).or_default().push(holding);
        }
        (seen, concern)
    }
}
