//! One survey.
//!
//! Pages of the catalog and of the inventories are read at different moments, so a difference
//! between them is only a suspicion, which goes to the backlog for a worker to check.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::{NodeId, StripeId, UploadId},
    v1,
};

use super::{
    collect::Collector,
    inventories::{Copies, Inventories, Purpose},
    tally::Tally,
};
use crate::{
    catalog::{
        Walk,
        records::{State, UploadRecord},
    },
    decide::{
        balance::Balancer,
        member::Liveness,
        stripe::{Case, Seen},
    },
    error::{Error, Result},
    leader::Leader,
    repair::backlog::{Concern, Turn, note},
};

pub(super) struct Outcome {
    pub tally: Tally,
    /// The uploads and stripes that it looked at.
    pub records: u64,
    /// If a node that is up failed to give its inventory, the upload at which it did.
    pub incomplete_from: Option<UploadId>,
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
}

/// Looks at every upload once, beginning at `start`.
pub(super) async fn run(leader: &Arc<Leader>, audit: bool, start: UploadId) -> Result<Outcome> {
    let _running = leader.background.read().await;
    // Stripes that nothing can be done about hold up no moves, unless their node is expected back.
    let expecting = leader.view().members().any(|member| member.liveness == Liveness::Suspect);
    let calm = !expecting && leader.repairs.is_idle() && leader.repairs.backlog.lock().next_due_ms().is_none();
    leader.repairs.backlog.lock().begin_survey();
    let mut pass = Pass {
        leader,
        audit,
        walk: leader.catalog.walk(),
        inventories: Inventories::none(leader),
        collector: Collector::new(leader),
        balancer: if calm { Balancer::new(&leader.view(), leader.policy.rebalance_slack) } else { Balancer::default() },
        outcome: Outcome {
            tally: Tally::default(),
            records: 0,
            incomplete_from: None,
            census_due_ms: u64::MAX,
            audit_due_ms: u64::MAX,
        },
    };
    let covered = pass.cover_all(start).await;
    // Even after a failure, or a fault that recurs could keep the same garbage every time.
    let collected = pass.collector.finish().await;
    covered?;
    pass.outcome.census_due_ms = pass.outcome.census_due_ms.min(collected?);
    pass.outcome.records += pass.outcome.tally.census.stripes;
    leader.repairs.backlog.lock().end_survey();
    Ok(pass.outcome)
}

impl Pass<'_> {
    async fn cover_all(&mut self, start: UploadId) -> Result<()> {
        // Uploads from this one on were begun after the pass was.
        let horizon = self.leader.new_upload_id();
        let start = if start < horizon { start } else { UploadId::FIRST };
        self.cover(start..horizon).await?;
        self.count_unclaimed(None).await?;
        self.note_silent_nodes();
        if start != UploadId::FIRST {
            self.cover(UploadId::FIRST..start).await?;
            self.count_unclaimed(Some(start)).await?;
            self.note_silent_nodes();
        }
        Ok(())
    }

    async fn cover(&mut self, uploads: Range<UploadId>) -> Result<()> {
        *self.leader.surveys.position.lock() = uploads.start;
        self.walk = self.leader.catalog.walk_from(uploads.start);
        if self.audit {
            self.inventories = Inventories::open(self.leader, Purpose::Audit, uploads.start).await;
        }
        loop {
            let looked = match self.walk.next_upload().await {
                Ok(Some((id, upload))) if id < uploads.end => self.look_at_upload(id, &upload).await,
                Ok(_) => return Ok(()),
                Err(error) => Err(error),
            };
            match looked {
                Err(error @ (Error::Unreadable(_) | Error::Invalid(_))) => {
                    tracing::debug!(%error, "a survey passes over an upload");
                    self.outcome.tally.undecodable_uploads += 1;
                }
                other => other?,
            }
            self.collector.flush_if_full().await?;
        }
    }

    async fn look_at_upload(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        *self.leader.surveys.position.lock() = id;
        self.outcome.records += 1;
        self.count_unclaimed(Some(id)).await?;
        match upload.state() {
            State::Open | State::Committed => self.living(id, upload).await,
            State::Retired | State::Collected => self.dead(id, upload).await,
        }
    }

    fn note_silent_nodes(&mut self) {
        self.outcome.tally.unanswered.extend(self.inventories.unanswered());
        self.outcome.incomplete_from = self.outcome.incomplete_from.or(self.inventories.incomplete_from());
    }

    /// Counts the shards of the uploads before `next` that the catalog does not have.
    async fn count_unclaimed(&mut self, next: Option<UploadId>) -> Result<()> {
        while let Some(first) = self.inventories.peek().filter(|id| next.is_none_or(|next| id.upload < next)) {
            let mut shards = 0;
            let mut labelled = BTreeSet::new();
            while let Some((_, copies)) = self.inventories.next_if(|id| id.upload == first.upload).await {
                shards += copies.len() as u64;
                labelled.extend(copies.iter().filter(|(_, holding)| holding.labelled).map(|(node, _)| *node));
            }
            if !self.leader.catalog.has_upload(first.upload).await? {
                let unclaimed = &mut self.outcome.tally.unclaimed;
                unclaimed.shards += shards;
                unclaimed.labelled_uploads += u64::from(labelled.len() > 1);
            }
        }
        Ok(())
    }

    /// Whether garbage may be collected now. If not, notes when to come back for it.
    fn is_due(&mut self, upload: &UploadRecord, by_audit: bool) -> bool {
        let (due_ms, now_ms) = (self.leader.due_ms(upload), self.leader.now_ms());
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
            if self.is_due(upload, false) {
                self.outcome.tally.census.garbage_uploads -= 1;
                self.collector.collect(id);
            }
        } else if !holders.is_empty() && self.leader.may_delete() {
            self.collector.discard_upload(id, &holders);
        } else if self.audit && holders.is_empty() && self.leader.due_ms(upload) <= self.leader.now_ms() {
            // The grace time has passed once more, for writes that were still on their way.
            let view = self.leader.view();
            let mut silent = view.members().filter(|member| !self.inventories.is_answering(member.id()));
            if !silent.any(|member| self.leader.is_owed_deletion(member, id, upload)) {
                self.collector.forget_upload(id);
            }
        }
        Ok(())
    }

    async fn living(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        let mut is_labelled = false;
        let has_label = |copies: &Copies| copies.iter().any(|(_, holding)| holding.labelled);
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
                is_labelled |= has_label(&copies);
                if !wants(unrecorded.part) && self.is_due(upload, true) {
                    self.collector.discard_stripe(unrecorded, copies);
                }
            }
            let Some((stripe, stripe_id)) = stripe.zip(recorded) else { break };
            let copies =
                self.inventories.next_if(|next| next == stripe_id).await.map_or(Vec::new(), |(_, copies)| copies);
            is_labelled |= has_label(&copies);
            if wants(stripe.part) {
                worst = worst.min(self.look_at(stripe_id, upload, &code, &stripe, copies));
                found += 1;
            } else if self.is_due(upload, true) {
                self.collector.discard_stripe(stripe_id, copies);
            }
            self.collector.flush_if_full().await?;
        }
        if upload.state() == State::Open && is_labelled {
            self.check_was_committed_since(id).await?;
        } else if upload.state() == State::Open && self.is_due(upload, false) {
            self.collector.collect(id);
        }
        // Only recovery, with nodes away, leaves an object without a record for each stripe. An
        // object that was collected while this read it has none either, and is no loss.
        let lacking = found < upload.part_sizes.iter().map(|&size| upload.stripe_count(size)).sum()
            && self.leader.catalog.upload(id).await?.is_some_and(|now| now.state() == State::Committed);
        self.outcome.tally.count_upload(upload, &code, if lacking { 0 } else { worst });
        Ok(())
    }

    /// Labels are sent only after a commit. If the catalog still has the upload as open, it has lost
    /// that commit, and would collect an object as abandoned.
    async fn check_was_committed_since(&self, id: UploadId) -> Result<()> {
        if self.leader.catalog.upload(id).await?.is_some_and(|now| now.state() == State::Open) {
            let why =
                format!("this catalog is damaged: the nodes know that upload {id} was committed, and it does not");
            tracing::error!("{why}; run `regrow recover`");
            self.leader.change_cluster(|cluster| cluster.distrust = why).await?;
        }
        self.leader.check_trusted()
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
        let case =
            Case { view: &view, code, stripe, seen: &seen, shunned: &[], relocate: None, holds_up_commit: false };
        let verdict = case.decide(&mut *self.leader.rng.lock());
        let shard_len = code.geometry(stripe.data_len as usize).shard_len;
        let live: Vec<NodeId> = verdict.live.iter().map(|(_, node)| *node).collect();
        // Until a worker has checked a suspicion, the counts go by the catalog.
        let recorded: Vec<_> = stripe.nodes.iter().copied().map(NodeId).filter(|&node| view.is_up(node)).collect();
        let checked = self.leader.repairs.backlog.lock().checked_margin(id);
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
