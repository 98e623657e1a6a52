//! The nodes and their states.
//!
//! `decide::members` judges the nodes. This part feeds it heartbeats, pings and the passing of time,
//! stores what it decides, and puts on the agenda what follows from that.

mod admission;
mod deletions;
mod doubts;
mod freshness;
mod handover;
mod inventories;
mod strangers;
mod unconfirmed;
mod waiting;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use regrow_proto::{
    id::{NodeId, RequestId, StripeId, UploadId},
    limits::{MAX_CAUSE_LEN, MAX_DISK_PATH_LEN, MAX_NODES, MAX_NOTICE_LEN, MAX_PAGE, MAX_SERVER_NOTICES, at_most},
    refusal::describe,
    v1::{HeartbeatRequest, NodeStatus, PingRequest, Suspicion},
};

use self::{admission::Admission, doubts::Doubt, strangers::Strangers, unconfirmed::Unconfirmed};
pub(crate) use self::{
    admission::GREETING_DEADLINE,
    inventories::{Inventories, Purpose, ShardCopy, StripeCopies},
    strangers::{Stranger, Twin},
    waiting::Stuck,
};
use crate::{
    agenda::{Agenda, RepairRequest, SurveyReason},
    buckets::Buckets,
    catalog::{
        Batch, keys,
        records::{AbsenceRecord, NodeRecord, Stamp},
    },
    decide::{
        deletions::{Deletions, Labels},
        judgement::Change,
        member::Member,
        members::Members,
        view::View,
    },
    error::{Error, Result},
    term::{Inheritance, Term, receipts},
};

const MAX_TEXT_LEN: usize = 256;
const MAX_FAILING_JOBS: usize = 32;
/// How long a new leader waits to hear from every node before it serves without some. Their marks
/// are what shows an old copy of the catalog for what it is.
const WARM_UP: Duration = Duration::from_millis(1500);
/// How long the first object of a new cluster waits for the next node that a server has announced.
const NEXT_NODE_PATIENCE_MS: u64 = 3000;

pub(crate) struct Roster {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    buckets: Arc<Buckets>,
    members: Mutex<Members>,
    strangers: Mutex<Strangers>,
    unconfirmed: Mutex<Unconfirmed>,
    unaudited: Mutex<BTreeMap<NodeId, Doubt>>,
    /// The first upload of the last term's last seconds.
    recent_from: UploadId,
    /// The last term's suspicions, until the nodes have been heard.
    inherited: Mutex<Vec<(StripeId, RepairRequest)>>,
    /// Stripes with a shard that was found unusable, in case their writer has yet to record them.
    reported: Mutex<BTreeSet<StripeId>>,
    deletions: Mutex<Deletions>,
}

impl Roster {
    pub async fn load(
        term: Arc<Term>,
        agenda: Arc<Agenda>,
        buckets: Arc<Buckets>,
        inheritance: &Inheritance,
    ) -> Result<Self> {
        let mut records = Vec::new();
        let mut scan = term.catalog().scan(keys::under(keys::NODES));
        while let Some(record) = scan.next().await? {
            records.push(record);
        }
        let members = Members::new(records, &inheritance.progress.absences, term.policy().timeouts(), term.now_ms());
        let unstamped_until = Stamp { term: term.cluster().deletions_stamped_from.unwrap_or(0), serial: 0 };
        let roster = Self {
            recent_from: inheritance.recent_from,
            deletions: Mutex::new(Deletions::after(unstamped_until)),
            term,
            agenda,
            buckets,
            members: Mutex::new(members),
            strangers: Mutex::default(),
            unconfirmed: Mutex::default(),
            unaudited: Mutex::default(),
            inherited: Mutex::default(),
            reported: Mutex::default(),
        };
        roster.take_over(inheritance.handover.clone().unwrap_or_default());
        Ok(roster)
    }

    /// A snapshot of the nodes.
    pub fn view(&self) -> Arc<View> {
        self.members.lock().view()
    }

    /// Refuses while the nodes of a new cluster are joining, as `auto` would choose a code for the first few alone.
    pub fn check_has_assembled(&self) -> Result<()> {
        let since_ms = self.members.lock().since_last_arrival_ms(self.term.now_ms());
        let is_assembling = since_ms.is_some_and(|since_ms| since_ms < NEXT_NODE_PATIENCE_MS)
            && self.term.catalog().index().totals().usage.objects == 0
            && self.view().lacks_announced_nodes();
        if is_assembling || self.is_empty() {
            return Err(Error::Unavailable("the cluster is new, and waits for its nodes to join".into()));
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.members.lock().is_empty()
    }

    /// The clocks of the nodes that are away, for the next term.
    pub fn absences(&self) -> Vec<AbsenceRecord> {
        self.members.lock().absences()
    }

    /// The nodes of other clusters that have called lately.
    pub fn strangers(&self) -> Vec<Stranger> {
        self.strangers.lock().recent(self.term.now_ms())
    }

    /// The processes that have lately been turned away for claiming a running node's identity.
    pub fn twins(&self) -> Vec<Twin> {
        self.strangers.lock().twins(self.term.now_ms())
    }

    /// The latest term that any node of this cluster has heard of.
    pub fn latest_term_heard_of(&self) -> u64 {
        self.strangers.lock().latest_term()
    }

    /// Refuses, with what to do about it, while the catalog or the nodes show that the catalog cannot be trusted.
    pub fn check_trusted(&self) -> Result<()> {
        self.term.check_catalog_is_whole()?;
        self.check_not_empty_by_mistake()
    }

    /// Refuses unless clients can be served.
    pub fn check_ready(&self) -> Result<()> {
        self.check_trusted()?;
        let is_warming_up = self.term.age() < WARM_UP && self.view().awaits_anyone();
        if is_warming_up {
            return Err(Error::Unavailable("the coordinator has just started, and is waiting for the nodes".into()));
        }
        Ok(())
    }

    /// Shards are deleted only once every node that may know a later catalog has had its say.
    pub fn may_delete(&self) -> bool {
        self.check_trusted().is_ok() && !self.view().awaits_anyone() && self.term.catalog().check_lease().is_ok()
    }

    /// Names a node for a damaged shard or a wrong product.
    pub fn blame(&self, id: NodeId, what: &str) {
        self.members.lock().count_fault(id);
        self.agenda.tell_operator(format!("node {} {what}", self.view().name(id)));
    }

    /// Makes an operator's change to a node's record, and returns what `describe` makes of the node with it.
    pub async fn change_node(
        &self,
        id: NodeId,
        change: impl FnOnce(&mut NodeRecord),
        describe: impl FnOnce(&Member) -> NodeStatus,
    ) -> Result<NodeStatus> {
        let _lock = self.term.lock(keys::node(id)).await;
        let mut member = self.find(&id.to_string())?;
        change(Arc::make_mut(&mut member.record));
        let status = describe(&member);
        let mut batch = Batch::of(keys::node(id), &*member.record);
        receipts::attach(&mut batch, &status);
        self.term.catalog().write(batch).await?;
        if member.record.forgotten {
            self.unconfirmed.lock().take(id);
            self.unaudited.lock().remove(&id);
            self.deletions().forget(id);
        }
        // Asked for on both sides of the change, so that no status falls between the two.
        self.agenda.surveys().ask(SurveyReason::RedundancyChanged);
        self.members.lock().update(&member.record);
        self.agenda.surveys().ask(SurveyReason::RedundancyChanged);
        Ok(status)
    }

    /// The node that an operator means by a name, an address or the start of an id.
    pub fn find(&self, name: &str) -> Result<Member> {
        let view = self.view();
        match view.called(name)[..] {
            [member] => Ok(member.clone()),
            [] => Err(Error::invalid(format!("no node has the id, name or address {name:?}: see `regrow status`"))),
            ref several => {
                let describe = |member: &&Member| format!("{} ({})", member.id(), member.liveness.name());
                let ids: Vec<_> = several.iter().take(8).map(describe).collect();
                Err(Error::invalid(format!("{name:?} fits several nodes, so give an id: {}", ids.join(", "))))
            }
        }
    }

    /// Takes in a heartbeat, or refuses its sender. Returns the sender's id, unless it has to change its cluster first.
    pub async fn take_heartbeat(&self, beat: &HeartbeatRequest) -> Result<Option<NodeId>> {
        let id = NodeId::in_slot(beat.node).ok_or_else(|| Error::invalid("a node's id cannot be 0"))?;
        check_lengths(beat)?;
        let suspected: Vec<_> =
            beat.suspicions.iter().map(|suspicion| StripeId::parse(&suspicion.stripe)).collect::<Result<_, _>>()?;
        if let Admission::MustJoinFirst = self.admit(id, beat).await? {
            return Ok(None);
        }
        let changes = self.hear(id, beat).await?;
        if changes.is_empty() && self.members.lock().get(id).is_some_and(Member::is_up) {
            self.unconfirmed.lock().note_heartbeat(id);
        }
        self.act_on(changes).await?;
        for (suspicion, stripe) in beat.suspicions.iter().zip(suspected) {
            self.follow_up(id, stripe, suspicion);
        }
        Ok(Some(id))
    }

    async fn hear(&self, id: NodeId, beat: &HeartbeatRequest) -> Result<Vec<Change>> {
        {
            let mut members = self.members.lock();
            if beat.leaving {
                return Ok(members.farewell(beat, self.term.now_ms()));
            }
            let is_routine = !members.needs_greeting(beat) && members.changed_record(beat).is_none();
            if is_routine {
                return Ok(members.heartbeat(beat, None, self.term.now_ms()));
            }
        }
        // Of two processes with one identity, the second must find the first admitted.
        let _lock = self.term.lock(keys::node(id)).await;
        self.check_may_join(id)?;
        let needs_greeting = self.members.lock().needs_greeting(beat);
        let greeting = if needs_greeting { Some(self.greet(id, beat).await?) } else { None };
        // A node is in the catalog before anything is placed on it.
        let record = self.members.lock().changed_record(beat);
        if let Some(record) = record {
            self.term.catalog().write(Batch::of(keys::node(id), &record)).await?;
        }
        Ok(self.members.lock().heartbeat(beat, greeting, self.term.now_ms()))
    }

    /// Has repair look at a shard that its node has reported.
    fn follow_up(&self, node: NodeId, stripe: StripeId, suspicion: &Suspicion) {
        let Suspicion { index, damaged, read_error, .. } = suspicion;
        if *damaged {
            self.blame(node, &format!("found shard {index} of stripe {stripe} damaged"));
            self.report_unusable(node, stripe);
        } else if !read_error.is_empty() {
            let name = self.view().name(node);
            let text = format!("node {name} could not read shard {index} of stripe {stripe}: {read_error}");
            self.agenda.tell_operator(text);
            self.report_unusable(node, stripe);
        } else {
            self.agenda.repairs().add(stripe, RepairRequest::missed_by(node));
        }
    }

    async fn act_on(&self, changes: Vec<Change>) -> Result<()> {
        for &change in &changes {
            self.announce(change);
        }
        for change in changes {
            if let Change::RecordChanged(id) = change {
                self.store_record(id).await?;
            }
        }
        Ok(())
    }

    async fn store_record(&self, id: NodeId) -> Result<()> {
        let _lock = self.term.lock(keys::node(id)).await;
        let record = self.members.lock().record_to_store(id, self.term.next_stamp());
        match record {
            Some(record) => self.term.catalog().write(Batch::of(keys::node(id), &*record)).await,
            None => Ok(()),
        }
    }

    /// Asks for the survey that a change calls for, and tells the operator.
    fn announce(&self, change: Change) {
        let surveys = self.agenda.surveys();
        let tell = |id: NodeId, what: &str| self.agenda.tell_operator(format!("node {} {what}", self.view().name(id)));
        match change {
            Change::Arrived(id) => {
                self.ask_for_audit_of(id);
                self.members.lock().note_arrived(id);
                tell(id, "is up, and its shards are being checked");
            }
            Change::Returned(id) => {
                self.check_after_return(id);
                surveys.ask(SurveyReason::RedundancyChanged);
                tell(id, "is up");
            }
            Change::ArrivedEmpty(id) => {
                self.deletions().note_audited(id, self.term.next_stamp(), Labels::AllKnown);
                self.members.lock().note_arrived(id);
                // It may be on a new host, and stripes that were spread as well as could be are then misplaced.
                surveys.ask(SurveyReason::RedundancyChanged);
                tell(id, "is up");
            }
            Change::Became(id, liveness) => {
                surveys.ask(SurveyReason::RedundancyChanged);
                match self.view().get(id).and_then(|member| member.reason.as_ref()) {
                    Some(reason) => tell(id, &format!("is {}: {reason}", liveness.name())),
                    None => tell(id, &format!("is {}", liveness.name())),
                }
            }
            Change::HasRoom | Change::BurstEnded => surveys.ask(SurveyReason::CapacityChanged),
            Change::FoundHole(id) => self.blame(id, "has had to rebuild its index of shards"),
            Change::FoundStrays(id) => tell(id, "found files that no record points to"),
            // Deleted uploads may have waited for its return, and only all nodes together show that they can be forgotten.
            Change::RecordChanged(id) if self.view().is_up(id) => surveys.ask(SurveyReason::InventoryInDoubt),
            Change::RecordChanged(_) => {}
        }
    }

    /// Starts to watch the members and their clocks. Those are two jobs, as the second waits for the catalog.
    pub fn start(self: &Arc<Self>) {
        self.view().members().for_each(|member| self.term.spawn(self.clone().ask_for_heartbeat(member.id())));
        self.term.repeat("membership", self.tick_interval(), self, |roster| async move {
            roster.tick();
            Ok(roster.tick_interval())
        });
        self.term.repeat("clocks", Duration::ZERO, self, |roster| async move {
            roster.term.compare_clocks(&roster.view()).await.map(|()| roster.tick_interval())
        });
    }

    /// Clients wait until the nodes have been heard, so those should not wait for their next turn.
    async fn ask_for_heartbeat(self: Arc<Self>, node: NodeId) {
        let request = PingRequest { node: node.0, wants_heartbeat: true, ..PingRequest::default() };
        let _or_it_calls_in_time = self.term.fleet().ping(self.view().url(node), RequestId::random(), request).await;
    }

    fn tick_interval(&self) -> Duration {
        self.term.policy().heartbeat_interval() / 2
    }

    /// Lets time pass for the members, and pings them. All that may wait runs apart, so that it does not stop the clock.
    fn tick(self: &Arc<Self>) {
        self.term.stopwatch().tick();
        let changes = self.members.lock().tick(self.term.now_ms());
        if !changes.is_empty() {
            let roster = self.clone();
            // A write that fails ends the term, and there is nobody else to tell.
            self.term.spawn(async move { drop(roster.act_on(changes).await) });
        }
        let pings = self.members.lock().due_pings(self.term.now_ms());
        for request in pings {
            self.term.spawn(self.clone().ping(request));
        }
    }

    async fn ping(self: Arc<Self>, request: PingRequest) {
        let url = self.view().url(NodeId(request.node)).to_owned();
        let outcome = self.term.fleet().ping(&url, RequestId::random(), request.clone()).await;
        self.members.lock().pinged(&request, outcome.map_err(|status| describe(&status)), self.term.now_ms());
    }
}

fn check_lengths(beat: &HeartbeatRequest) -> Result<()> {
    let file_system = beat.file_system.iter().map(|file_system| &file_system.id);
    for text in [&beat.name, &beat.zone, &beat.host, &beat.clock, &beat.peer_url, &beat.client_url]
        .into_iter()
        .chain(file_system)
    {
        at_most("bytes in a node's name, zone, host, clock or address", text.len(), MAX_TEXT_LEN)?;
    }
    at_most("suspicions", beat.suspicions.len(), MAX_PAGE)?;
    let missed = beat.deletion_marks.as_ref().map_or(0, |marks| marks.missed.len());
    at_most("nodes that have missed a deletion", missed, MAX_NODES)?;
    at_most("failing jobs", beat.failing_jobs.len(), MAX_FAILING_JOBS)?;
    let read_errors = beat.suspicions.iter().map(|suspicion| &suspicion.read_error);
    at_most("bytes in the path of a node's disk", beat.disk.len(), MAX_DISK_PATH_LEN)?;
    let notices = beat.server.as_ref().map_or(&[][..], |server| &server.notices);
    at_most("notices of a server", notices.len(), MAX_SERVER_NOTICES)?;
    for notice in notices {
        at_most("bytes in a notice of a server", notice.len(), MAX_NOTICE_LEN)?;
    }
    for cause in read_errors.chain([&beat.trouble]).chain(&beat.failing_jobs) {
        at_most("bytes in the cause of a fault", cause.len(), MAX_CAUSE_LEN)?;
    }
    Ok(())
}
