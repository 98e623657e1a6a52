//! One survey.
//!
//! Pages of the catalog and of the inventories are read at different moments, so a difference
//! between them is only a suspicion, which goes to the backlog for a worker to check.

use std::{collections::BTreeSet, ops::Range};

use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::{NodeId, StripeId, UploadId},
    v1,
};

use super::{Depth, Surveyor, collector::Collector, schedule::Earliest, tally::Tally};
use crate::{
    agenda::{RepairRequest, note_node},
    catalog::{
        Catalog, Walk,
        records::{State, UploadRecord},
    },
    config::ms,
    decide::{
        balance::Balancer,
        member::{Liveness, Member},
        stripe::{Case, Seen},
    },
    error::{Error, Result},
    roster::{Inventories, Purpose, ShardCopy},
};

#[derive(Default)]
pub(super) struct Outcome {
    pub tally: Tally,
    /// The uploads and stripes that it looked at.
    pub records: u64,
    /// If a node that is up failed to give its inventory, the upload at which it did.
    pub incomplete_from: Option<UploadId>,
    /// When the next garbage falls due that a census can collect.
    pub census_due: Earliest,
    /// The same for garbage that only an audit can.
    pub audit_due: Earliest,
}

struct Pass<'a> {
    surveyor: &'a Surveyor,
    catalog: &'a Catalog,
    depth: Depth,
    walk: Walk<'a>,
    inventories: Inventories<'a>,
    collector: Collector<'a>,
    balancer: Balancer,
    outcome: Outcome,
}

/// How the inventories' copies of a stripe differ from its record.
struct Comparison {
    seen: Seen,
    request: RepairRequest,
}

/// Looks at every upload once, beginning at `start`.
pub(super) async fn run(surveyor: &Surveyor, depth: Depth, start: UploadId) -> Result<Outcome> {
    let _working = surveyor.term.enter_background_work().await;
    let catalog = surveyor.term.catalog();
    let balancer = balancer(surveyor);
    surveyor.agenda.repairs().begin_survey();
    let mut pass = Pass {
        surveyor,
        catalog,
        depth,
        walk: catalog.walk(),
        inventories: Inventories::none(&surveyor.roster),
        collector: Collector::new(surveyor),
        balancer,
        outcome: Outcome::default(),
    };
    let covered = pass.cover_all(start).await;
    // Even after a failure, or a fault that recurs could keep the same garbage every time.
    let postponed = pass.collector.finish().await;
    covered?;
    pass.outcome.census_due.merge(postponed?);
    pass.outcome.records += pass.outcome.tally.census.stripes;
    surveyor.agenda.repairs().end_survey();
    Ok(pass.outcome)
}

/// Shards are moved to even out the nodes only while repair has nothing to do. Stripes that nothing
/// can be done about do not prevent that, unless their node is expected back.
fn balancer(surveyor: &Surveyor) -> Balancer {
    let view = surveyor.roster.view();
    let repairs = surveyor.agenda.repairs();
    let expects_a_node = view.members().any(|member| member.liveness == Liveness::Suspect);
    let is_repairing = !repairs.is_idle() || repairs.next_retry_ms().is_some();
    if expects_a_node || is_repairing {
        Balancer::default()
    } else {
        Balancer::new(&view, surveyor.term.policy().rebalance_slack)
    }
}

impl Pass<'_> {
    async fn cover_all(&mut self, start: UploadId) -> Result<()> {
        // Uploads from this one on were begun after the pass was.
        let horizon = self.surveyor.term.new_upload_id();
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
        self.surveyor.move_to(uploads.start);
        self.walk = self.catalog.walk_from(uploads.start);
        if self.depth == Depth::Audit {
            self.inventories = Inventories::open(&self.surveyor.roster, Purpose::Audit, uploads.start).await;
        }
        loop {
            let surveyed = match self.walk.next_upload().await {
                Ok(Some((id, upload))) if id < uploads.end => self.survey_upload(id, &upload).await,
                Ok(_) => return Ok(()),
                Err(error) => Err(error),
            };
            match surveyed {
                Err(error @ (Error::Unreadable(_) | Error::Invalid(_))) => {
                    tracing::debug!(%error, "a survey passes over an upload");
                    self.outcome.tally.undecodable_uploads += 1;
                }
                other => other?,
            }
            self.collector.flush_if_full().await?;
        }
    }

    async fn survey_upload(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        self.surveyor.move_to(id);
        self.outcome.records += 1;
        self.count_unclaimed(Some(id)).await?;
        match upload.state() {
            State::Open | State::Committed => self.survey_live_upload(id, upload).await,
            State::Retired | State::Collected => self.survey_garbage(id, upload).await,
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
            while let Some(found) = self.inventories.next_if(|id| id.upload == first.upload).await {
                shards += found.copies.len() as u64;
                labelled.extend(found.copies.iter().filter(|copy| copy.holding.labelled).map(|copy| copy.node));
            }
            if !self.catalog.has_upload(first.upload).await? {
                let unclaimed = &mut self.outcome.tally.unclaimed;
                unclaimed.shards += shards;
                unclaimed.labelled_uploads += u64::from(labelled.len() > 1);
            }
        }
        Ok(())
    }

    /// Whether this survey may delete an upload's garbage, which it takes a survey of at least
    /// `needs` to find. If not, notes when to come back for it.
    fn may_collect(&mut self, upload: &UploadRecord, needs: Depth) -> bool {
        let due_ms = self.surveyor.uploads.due_ms(upload);
        if due_ms <= self.surveyor.term.now_ms() {
            if !self.surveyor.roster.may_delete() {
                // It is seen again when the nodes that are awaited arrive or are lost.
                return false;
            }
            if self.depth == Depth::Audit || needs == Depth::Census {
                return true;
            }
        }
        match needs {
            Depth::Census => self.outcome.census_due.include(due_ms),
            Depth::Audit => self.outcome.audit_due.include(due_ms),
        }
        false
    }

    async fn survey_garbage(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        // A worker or an earlier survey may have put its stripes back just after it was retired.
        self.surveyor.agenda.repairs().drop_upload(id);
        let mut holders = BTreeSet::new();
        while let Some(found) = self.inventories.next_if(|stripe| stripe.upload == id).await {
            holders.extend(found.copies.iter().map(|copy| copy.node));
        }
        let has_stripes = self.walk.next_stripe(id).await?.is_some();
        let awaits_collection = upload.state() == State::Retired || has_stripes;
        if awaits_collection {
            if self.may_collect(upload, Depth::Census) {
                self.collector.collect(id);
            } else {
                self.outcome.tally.census.garbage_uploads += 1;
            }
        } else if holders.is_empty() {
            if self.may_forget(id, upload) {
                self.collector.forget_upload(id);
            }
        } else if self.surveyor.roster.may_delete() {
            self.collector.discard_upload(id, holders);
        }
        Ok(())
    }

    /// Whether the record of a collected upload can go, now that no inventory has shown a shard of it.
    fn may_forget(&self, id: UploadId, upload: &UploadRecord) -> bool {
        // The grace time has to pass once more, for writes that were still on their way.
        if self.depth != Depth::Audit || self.surveyor.uploads.due_ms(upload) > self.surveyor.term.now_ms() {
            return false;
        }
        let view = self.surveyor.roster.view();
        let mut silent = view.members().filter(|member| !self.inventories.is_answering(member.id()));
        !silent.any(|member| self.is_owed_deletion(member, id, upload))
    }

    /// Whether the record of a collected upload has to stay for the sake of a node that has not
    /// said what it has. A lost node that returns after the record has gone keeps its shards of
    /// the upload as unclaimed ones.
    fn is_owed_deletion(&self, member: &Member, id: UploadId, upload: &UploadRecord) -> bool {
        if !member.record.lost {
            return true;
        }
        let term = &self.surveyor.term;
        let was_lost_before = member.record.lost_at.is_some_and(|lost_at| lost_at.upload_id() < id);
        let has_waited_enough = upload.touched_ms + ms(term.policy().remember_deletions) <= term.now_ms();
        !was_lost_before && !has_waited_enough
    }

    async fn survey_live_upload(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        let code = codes::from_description(&upload.code)?;
        let parts: BTreeSet<u32> = upload.parts.iter().copied().collect();
        let wants = |part: u32| upload.state() == State::Open || parts.contains(&part);
        let has_label = |copies: &[ShardCopy]| copies.iter().any(|copy| copy.holding.labelled);
        let mut is_labelled = false;
        let mut fewest_live = code.n();
        let mut stripes_found = 0;
        loop {
            let stripe = self.walk.next_stripe(id).await?;
            let recorded = stripe.as_ref().map(|stripe| stripe.id(id));
            // Shards that the catalog has no stripe for: of a part that is being written, or was left out.
            let comes_before = |next: StripeId| next.upload == id && recorded.is_none_or(|recorded| next < recorded);
            while let Some(unrecorded) = self.inventories.next_if(comes_before).await {
                is_labelled |= has_label(&unrecorded.copies);
                if !wants(unrecorded.stripe.part) && self.may_collect(upload, Depth::Audit) {
                    self.collector.discard_stripe(unrecorded.stripe, unrecorded.copies);
                }
            }
            let Some(stripe) = stripe else { break };
            let stripe_id = stripe.id(id);
            let found = self.inventories.next_if(|next| next == stripe_id).await;
            let copies = found.map(|found| found.copies).unwrap_or_default();
            is_labelled |= has_label(&copies);
            if wants(stripe.part) {
                fewest_live = fewest_live.min(self.survey_stripe(stripe_id, upload, &code, &stripe, copies));
                stripes_found += 1;
            } else if self.may_collect(upload, Depth::Audit) {
                self.collector.discard_stripe(stripe_id, copies);
            }
            self.collector.flush_if_full().await?;
        }
        if upload.state() == State::Open {
            if is_labelled {
                self.check_was_committed_since(id).await?;
            } else if self.may_collect(upload, Depth::Census) {
                self.collector.collect(id);
            }
        }
        // Only recovery, with nodes away, leaves an object without a record for each stripe. An
        // object that was collected while this read it has none either, and is no loss.
        if stripes_found < upload.total_stripes() && self.is_now_in(State::Committed, id).await? {
            fewest_live = 0;
        }
        self.outcome.tally.count_upload(upload, &code, fewest_live);
        Ok(())
    }

    async fn is_now_in(&self, state: State, id: UploadId) -> Result<bool> {
        Ok(self.catalog.upload(id).await?.is_some_and(|upload| upload.state() == state))
    }

    /// Labels are sent only after a commit. If the catalog still has the upload as open, it has lost
    /// that commit, and would collect an object as abandoned.
    async fn check_was_committed_since(&self, id: UploadId) -> Result<()> {
        if self.is_now_in(State::Open, id).await? {
            let why =
                format!("this catalog is damaged: the nodes know that upload {id} was committed, and it does not");
            self.surveyor.term.distrust_catalog(why).await?;
        }
        self.surveyor.roster.check_trusted()
    }

    /// Hands a stripe to repair if it needs anything, and returns how many live shards it has.
    fn survey_stripe(
        &mut self,
        id: StripeId,
        upload: &UploadRecord,
        code: &Code,
        stripe: &v1::Stripe,
        copies: Vec<ShardCopy>,
    ) -> usize {
        let view = self.surveyor.roster.view();
        let repairs = self.surveyor.agenda.repairs();
        let Comparison { seen, mut request } = self.compare(id, upload, stripe, copies);
        let case = Case { view: &view, code, stripe, seen: &seen, shunned: &[], relocate: None, blocks_commit: false };
        let verdict = case.decide(&mut *self.surveyor.term.rng());
        let shard_len = code.geometry(stripe.data_len as usize).shard_len;
        let live: Vec<NodeId> = verdict.live.iter().map(|seat| seat.node).collect();
        // Until a worker has checked a suspicion, the counts go by the catalog.
        let recorded: Vec<_> = stripe.holders().filter(|&node| view.is_up(node)).collect();
        let sound = match repairs.checked_margin(id) {
            Some(margin) => recorded.len().min((margin + code.k() as i32) as usize),
            None => recorded.len(),
        };
        self.outcome.tally.count_stripe(&view, code, stripe, &recorded, sound);

        request.probe |= live.len() < recorded.len();
        request.deficient = live.len() < code.n();
        request.shard_len = Some(shard_len);
        request.margin = Some(live.len() as i32 - code.k() as i32);
        if verdict.is_settled() && upload.state() == State::Committed {
            request.relocate = self.balancer.propose(&view, &live, shard_len as u64);
        }
        let is_suspected = request.probe || !request.also_ask.is_empty();
        if verdict.rebuild.is_some() || is_suspected || request.relocate.is_some() {
            repairs.add(id, request);
        } else if verdict.waiting {
            repairs.park(id, request);
        }
        sound
    }

    /// Sets the inventories' copies of a stripe against its record.
    fn compare(&self, id: StripeId, upload: &UploadRecord, stripe: &v1::Stripe, copies: Vec<ShardCopy>) -> Comparison {
        let answering = stripe.holders().filter(|&node| self.inventories.is_answering(node));
        let mut seen: Seen = answering.map(|node| (node, Vec::new())).collect();
        let mut request = RepairRequest::default();
        let needs_label = upload.first_stripe(id.upload) == Some(id);
        for ShardCopy { node, holding } in copies {
            if stripe.holder(holding.index as usize) != Some(node) {
                note_node(&mut request.also_ask, node);
            }
            request.probe |= needs_label && !holding.labelled;
            seen.entry(node).or_default().push(holding);
        }
        Comparison { seen, request }
    }
}
