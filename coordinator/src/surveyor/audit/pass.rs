//! One audit.
//!
//! Pages of the catalog and of the inventories are read at different moments, so a difference
//! between them is only a suspicion, which goes to the backlog for a worker to check.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use parking_lot::Mutex;
use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::{NodeId, StripeId, UploadId},
    v1,
};

use super::{Auditor, Report, holdings::Holdings, listed::ListedUploads, nodes::Subjects};
use crate::{
    agenda::{RepairRequest, note_node},
    catalog::{
        Walk,
        records::{Stamp, State, UploadRecord},
    },
    decide::{
        deletions::{Debt, LONG_AGO_MS, Labels},
        member::Member,
        stripe::{Case, Seen},
    },
    error::{Error, Result},
    roster::{Inventories, Purpose, ShardCopy},
    surveyor::{
        Context,
        collector::{Collector, Reach},
    },
};

const MOST_OBJECTS_LACKING_STRIPES: usize = 4096;

#[derive(Default)]
pub(super) struct Outcome {
    pub report: Report,
    /// The uploads and stripes that it looked at.
    pub records: u64,
    /// If a node that is up failed to give its inventory, the upload at which it did.
    pub incomplete_from: Option<UploadId>,
    /// The nodes that have given all of it.
    pub audited: BTreeMap<NodeId, Labels>,
}

struct Pass<'a> {
    context: &'a Context,
    /// The upload that it has reached.
    position: &'a Mutex<UploadId>,
    /// The nodes whose inventories it reads; `None` for all.
    only: Option<&'a Subjects>,
    walk: Walk<'a>,
    inventories: Inventories<'a>,
    /// The nodes that have given their inventory for every range so far; `None` before the first.
    answered: Option<BTreeSet<NodeId>>,
    /// The nodes that have a live label which the catalog knows nothing of, or which no recovery has weighed.
    with_unknown_labels: BTreeSet<NodeId>,
    collector: Collector<'a>,
    outcome: Outcome,
}

/// How the inventories' copies of a stripe differ from its record.
struct Comparison {
    seen: Seen,
    request: RepairRequest,
}

/// Looks at every upload once, beginning at `start`.
pub(super) async fn cover_all(auditor: &Auditor, start: UploadId) -> Result<Outcome> {
    let Auditor { context, position, .. } = auditor;
    let _working = context.term.enter_background_work().await;
    let begun = context.term.next_stamp();
    // It has to find suspicions that did not fit, or what the last term's rebuilds have left.
    let may_miss_no_node = context.agenda.repairs().overflow().stripes > 0 || auditor.record().audited_ms.is_none();
    context.agenda.repairs().begin_audit();
    let mut pass = Pass::new(context, position);
    let covered = pass.cover_all(start).await;
    let outcome = pass.finish(covered).await?;
    for node in context.roster.view().members().map(Member::id) {
        match outcome.audited.get(&node) {
            Some(&labels) => context.roster.note_audited(node, begun, UploadId::FIRST, labels),
            None if may_miss_no_node => context.roster.doubt(node),
            None => {}
        }
    }
    context.agenda.repairs().end_audit();
    Ok(outcome)
}

/// Looks at the uploads from `first` on that concern some nodes, and asks no other node.
pub(super) async fn cover_nodes(context: &Context, subjects: &Subjects) -> Result<Outcome> {
    let &Subjects { ref nodes, from: first, is_recent, .. } = subjects;
    let _working = context.term.enter_background_work().await;
    let end = context.term.new_upload_id();
    let listed = if is_recent { None } else { ListedUploads::of(context.index(), nodes).await? };
    let position = Mutex::new(first);
    let mut pass = Pass { only: Some(subjects), ..Pass::new(context, &position) };
    let covered = async {
        match listed {
            Some(listed) => pass.cover_listed(listed, first..end).await?,
            None => pass.cover(first..end).await?,
        }
        pass.count_unclaimed(None).await?;
        pass.note_silent_nodes();
        Ok(())
    };
    let covered = covered.await;
    pass.finish(covered).await
}

/// Does for one upload what an audit would. The caller has entered background work.
pub(in crate::surveyor) async fn cover_one(context: &Context, id: UploadId) -> Result<()> {
    let position = Mutex::new(id);
    let mut pass = Pass::new(context, &position);
    pass.cover(id..id.offset(1)).await?;
    if let Some(node) = pass.inventories.unanswered().next() {
        return Err(Error::Unavailable(format!("node {} has not listed its shards", context.roster.view().name(node))));
    }
    pass.collector.flush().await.map(drop)
}

impl<'a> Pass<'a> {
    fn new(context: &'a Context, position: &'a Mutex<UploadId>) -> Self {
        Self {
            context,
            position,
            only: None,
            walk: context.catalog().walk(),
            inventories: Inventories::none(&context.roster),
            answered: None,
            with_unknown_labels: BTreeSet::new(),
            collector: Collector::new(context),
            outcome: Outcome::default(),
        }
    }

    async fn cover_all(&mut self, start: UploadId) -> Result<()> {
        // Uploads from this one on were begun after the pass was.
        let end = self.context.term.new_upload_id();
        let start = if start < end { start } else { UploadId::FIRST };
        self.cover(start..end).await?;
        self.count_unclaimed(None).await?;
        self.note_silent_nodes();
        if start != UploadId::FIRST {
            self.cover(UploadId::FIRST..start).await?;
            self.count_unclaimed(Some(start)).await?;
            self.note_silent_nodes();
        }
        Ok(())
    }

    async fn finish(mut self, covered: Result<()>) -> Result<Outcome> {
        // Even after a failure, or a fault that recurs could keep the same garbage every time.
        let flushed = self.collector.flush().await;
        covered.and(flushed)?;
        let labels =
            |node| if self.with_unknown_labels.contains(&node) { Labels::SomeUnknown } else { Labels::AllKnown };
        let audited = self.answered.iter().flatten().map(|&node| (node, labels(node))).collect();
        Ok(Outcome { audited, ..self.outcome })
    }

    async fn open_inventories(&mut self, first: UploadId) {
        let roster = &self.context.roster;
        self.inventories = match self.only {
            Some(Subjects { nodes, slow_nodes, .. }) => {
                Inventories::open_some(roster, Purpose::NodeAudit(*slow_nodes), first, |node| nodes.contains(&node))
                    .await
            }
            None => Inventories::open(roster, Purpose::Audit, first).await,
        };
    }

    async fn cover(&mut self, uploads: Range<UploadId>) -> Result<()> {
        *self.position.lock() = uploads.start;
        self.walk = self.context.catalog().walk_from(uploads.start);
        self.open_inventories(uploads.start).await;
        self.audit_walk(uploads.end).await
    }

    /// Looks at those of some uploads that are listed, or that the inventories have.
    async fn cover_listed(
        &mut self,
        mut listed: ListedUploads<'_>,
        Range { start, end }: Range<UploadId>,
    ) -> Result<()> {
        self.open_inventories(start).await;
        if start != UploadId::FIRST {
            listed.skip_through(start.offset(-1)).await?;
        }
        while self.has_anyone_to_ask() {
            let held = self.inventories.peek().map(|stripe| stripe.upload);
            let Some(next) = listed.peek().into_iter().chain(held).min().filter(|&next| next < end) else {
                return Ok(());
            };
            self.walk = self.context.catalog().walk_of(next);
            self.audit_walk(end).await?;
            self.count_unclaimed(Some(next.offset(1))).await?;
            listed.skip_through(next).await?;
        }
        Ok(())
    }

    /// A node audit whose nodes have all failed to answer can find nothing more.
    fn has_anyone_to_ask(&self) -> bool {
        self.only.is_none() || self.inventories.answering().next().is_some()
    }

    /// Looks at the rest of the walk's uploads before `end`.
    async fn audit_walk(&mut self, end: UploadId) -> Result<()> {
        loop {
            let audited = match self.walk.next_upload().await {
                Ok(Some((id, upload))) if id < end && self.has_anyone_to_ask() => self.audit_upload(id, &upload).await,
                Ok(_) => return Ok(()),
                Err(error) => Err(error),
            };
            match audited {
                Err(error @ (Error::Unreadable(_) | Error::Invalid(_))) => {
                    tracing::debug!(%error, "an audit passes over an upload");
                    self.outcome.report.undecodable_uploads += 1;
                }
                other => other?,
            }
            self.collector.flush_if_full().await?;
        }
    }

    async fn audit_upload(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        *self.position.lock() = id;
        self.outcome.records += 1;
        self.count_unclaimed(Some(id)).await?;
        match upload.state() {
            State::Open | State::Committed => self.audit_live_upload(id, upload).await,
            State::Retired | State::Collected => self.audit_garbage(id, upload).await,
            State::Undecided | State::Incomplete => self.audit_withheld(id, upload).await,
        }
    }

    fn note_silent_nodes(&mut self) {
        let answered = self.answered.get_or_insert_with(|| self.inventories.answering().collect());
        answered.retain(|&node| self.inventories.is_answering(node));
        self.outcome.report.unanswered.extend(self.inventories.unanswered());
        self.outcome.incomplete_from = self.outcome.incomplete_from.or(self.inventories.incomplete_from());
    }

    /// Counts the shards of the uploads before `next` that the catalog does not have.
    async fn count_unclaimed(&mut self, next: Option<UploadId>) -> Result<()> {
        while let Some(first) = self.inventories.peek().filter(|id| next.is_none_or(|next| id.upload < next)) {
            let holdings = Holdings::take(&mut self.inventories, first.upload).await;
            if !self.context.catalog().has_upload(first.upload).await? {
                self.add_unclaimed(&holdings);
                self.with_unknown_labels.extend(holdings.live_labels.keys());
            }
        }
        Ok(())
    }

    fn add_unclaimed(&mut self, holdings: &Holdings) {
        self.outcome.report.unclaimed_shards += holdings.shards;
        self.outcome.report.unclaimed_objects += u64::from(holdings.live_labels.len() > 1);
    }

    /// Has these nodes sent an upload's label, and keeps them from catching up to the stamp until they have it.
    fn send_label_to(&self, nodes: impl Iterator<Item = NodeId>, upload: UploadId, stamp: Stamp) {
        let mut deletions = self.context.roster.deletions();
        deletions.note(stamp);
        nodes.for_each(|node| deletions.owe(node, Debt { upload, stamp }, LONG_AGO_MS));
    }

    async fn audit_withheld(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        let holdings = Holdings::take(&mut self.inventories, id).await;
        if upload.in_doubt {
            // Such a node would vouch for it once it has caught up. So it is told of the doubt, or it stays as far behind
            // as it is until a recovery has weighed its label.
            let unaware = holdings.live_labels.iter().filter(|(_, holding)| upload.label_is_missing_from(holding));
            let (weighed, late): (Vec<NodeId>, Vec<NodeId>) =
                unaware.map(|(node, _)| *node).partition(|node| upload.doubted_on.contains(&node.0));
            self.send_label_to(weighed.into_iter(), id, Stamp::default());
            self.with_unknown_labels.extend(late);
        }
        let name = || format!("{}/{}", upload.bucket, upload.key);
        if upload.state() == State::Undecided {
            self.outcome.report.undecided.add(name);
            return Ok(());
        }
        self.add_unclaimed(&holdings);
        let view = self.context.roster.view();
        let is_away = |node| view.get(node).is_some_and(|member| !member.is_up());
        let awaits_a_node = self.walk.next_stripe(id).await?.is_some_and(|stripe| stripe.holders().any(is_away));
        // A catalog that was lost does not know of the nodes that are away.
        if awaits_a_node || !upload.in_doubt {
            self.outcome.report.incomplete.add(name);
        }
        Ok(())
    }

    fn is_due(&self, upload: &UploadRecord) -> bool {
        self.context.uploads.due_ms(upload) <= self.context.term.now_ms()
    }

    /// Whether an upload's garbage may be deleted now.
    fn may_collect(&self, upload: &UploadRecord) -> bool {
        self.is_due(upload) && self.context.roster.may_delete()
    }

    async fn audit_garbage(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        // A worker or a census may have put its stripes back just after it was retired.
        self.context.agenda.repairs().drop_upload(id);
        let Holdings { nodes: holders, live_labels, .. } = Holdings::take(&mut self.inventories, id).await;
        if upload.summary.is_some() {
            self.send_label_to(live_labels.into_keys(), id, upload.retired.unwrap_or_default());
        } else {
            self.with_unknown_labels.extend(live_labels.keys());
        }
        let has_stripes = self.walk.next_stripe(id).await?.is_some();
        let awaits_collection = upload.state() == State::Retired || has_stripes;
        if awaits_collection {
            if self.may_collect(upload) {
                self.collector.collect(id);
            }
        } else if holders.is_empty() {
            if self.may_forget(id, upload) {
                self.collector.forget_upload(id);
            }
        } else if self.context.roster.may_delete() {
            self.collector.discard_upload(id, upload, holders, self.reach(id, upload));
        }
        Ok(())
    }

    /// Whether the record of a collected upload can go, now that no inventory has shown a shard of it.
    fn may_forget(&self, id: UploadId, upload: &UploadRecord) -> bool {
        // The grace time has to pass once more, for writes that were still on their way. And a whole audit that runs
        // beside a node audit would take the shards that it has read of a forgotten upload for unclaimed.
        self.only.is_none() && self.is_due(upload) && self.reach(id, upload) == Reach::AllHolders
    }

    fn reach(&self, id: UploadId, upload: &UploadRecord) -> Reach {
        Reach::of(self.context, id, upload, |member| self.inventories.is_answering(member.id()))
    }

    async fn audit_live_upload(&mut self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        let code = codes::from_description(&upload.code)?;
        let parts: BTreeSet<u32> = upload.parts.iter().copied().collect();
        let wants = |part: u32| upload.state() == State::Open || parts.contains(&part);
        let has_label = |copies: &[ShardCopy]| copies.iter().any(|copy| copy.holding.labelled);
        let mut is_labelled = false;
        let mut has_tombstone = false;
        let mut stripes_found = 0;
        loop {
            let stripe = self.walk.next_stripe(id).await?;
            let recorded = stripe.as_ref().map(|stripe| stripe.id(id));
            // Shards that the catalog has no stripe for: of a part that is being written, or was left out.
            let comes_before = |next: StripeId| next.upload == id && recorded.is_none_or(|recorded| next < recorded);
            while let Some(unrecorded) = self.inventories.next_if(comes_before).await {
                is_labelled |= has_label(&unrecorded.copies);
                if wants(unrecorded.stripe.part) {
                    for copy in unrecorded.copies.iter().filter(|copy| !copy.holding.is_sound()) {
                        self.context.roster.report_unusable(copy.node, unrecorded.stripe);
                    }
                } else if self.may_collect(upload) {
                    self.collector.discard_stripe(unrecorded.stripe, unrecorded.copies);
                }
            }
            let Some(stripe) = stripe else { break };
            let stripe_id = stripe.id(id);
            let found = self.inventories.next_if(|next| next == stripe_id).await;
            let copies = found.map(|found| found.copies).unwrap_or_default();
            is_labelled |= has_label(&copies);
            has_tombstone |= copies.iter().any(|copy| copy.holding.label_retired);
            if wants(stripe.part) {
                self.audit_stripe(stripe_id, upload, &code, &stripe, copies);
                stripes_found += 1;
            } else if self.may_collect(upload) {
                self.collector.discard_stripe(stripe_id, copies);
            }
            self.collector.flush_if_full().await?;
        }
        if upload.state() == State::Open {
            if is_labelled {
                self.check_was_committed_since(id).await?;
            } else if self.may_collect(upload) {
                self.collector.collect(id);
            }
        }
        if has_tombstone && self.is_now_in(State::Committed, id).await? {
            self.outcome.report.deleted_objects += 1;
        }
        // Only recovery, with nodes away, leaves an object without a record for each stripe. An
        // object that was collected while this read it has none either, and is no loss.
        let lacks_stripes = stripes_found < upload.total_stripes() && self.is_now_in(State::Committed, id).await?;
        if lacks_stripes && self.outcome.report.objects_lacking_stripes.len() < MOST_OBJECTS_LACKING_STRIPES {
            self.outcome.report.objects_lacking_stripes.push(id);
        }
        self.outcome.records += stripes_found;
        Ok(())
    }

    async fn is_now_in(&self, state: State, id: UploadId) -> Result<bool> {
        Ok(self.context.catalog().upload(id).await?.is_some_and(|upload| upload.state() == state))
    }

    /// Labels are sent only after a commit. If the catalog still has the upload as open, it has lost
    /// that commit, and would collect an object as abandoned.
    async fn check_was_committed_since(&self, id: UploadId) -> Result<()> {
        if self.is_now_in(State::Open, id).await? {
            let why =
                format!("this catalog is damaged: the nodes know that upload {id} was committed, and it does not");
            self.context.term.require_recovery(why).await?;
        }
        self.context.roster.check_trusted()
    }

    /// Hands a stripe to repair if the nodes have not what its record says, or if anything can be done for it.
    fn audit_stripe(
        &mut self,
        id: StripeId,
        upload: &UploadRecord,
        code: &Code,
        stripe: &v1::Stripe,
        copies: Vec<ShardCopy>,
    ) {
        let view = self.context.roster.view();
        let repairs = self.context.agenda.repairs();
        let Comparison { seen, mut request } = self.compare(id, upload, stripe, copies);
        let case = Case {
            view: &view,
            code,
            stripe,
            seen: &seen,
            shunned: &[],
            relocate: None,
            blocks_commit: false,
            successors: 1,
        };
        let verdict = case.decide(&mut *self.context.term.rng());
        let live = verdict.live.len();
        request.probe |= live < stripe.holders().filter(|&node| view.is_up(node)).count();
        request.deficient = live < code.n();
        request.misplaced = verdict.misplaced;
        request.shard_len = Some(code.geometry(stripe.data_len as usize).shard_len);
        let margin = live as i32 - code.k() as i32;
        request.margin = Some(margin);
        if request.is_suspicion() {
            repairs.add(id, request);
        } else if verdict.rebuild.is_some() && repairs.has_room_for(margin) {
            // The census finds these too, unless the index is unfinished or wrong.
            repairs.offer(id, request);
        }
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
            request.probe |= needs_label && upload.label_is_missing_from(&holding);
            seen.entry(node).or_default().push(holding);
        }
        Comparison { seen, request }
    }
}
