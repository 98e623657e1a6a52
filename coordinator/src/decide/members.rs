//! Membership: which nodes are up, suspect or lost, going by their heartbeats and by pings.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use regrow_proto::{
    id::NodeId,
    limits::MAX_PINGED_PEERS,
    v1::{HeartbeatRequest, PingRequest, PingResponse, StoreState, ping_request::Peer},
};

use super::{
    absence::Absence,
    burst::Burst,
    continuity,
    judgement::{Change, Timeouts, arrival, judge, take_in},
    member::{Contact, HostName, Liveness, Member},
    reach::{Failure, Pings, Testimony, WITNESSES},
    topology::{Topology, adopt_zones},
    view::View,
};
use crate::catalog::records::{AbsenceRecord, ContinuityRecord, NodeRecord, Stamp};

/// A node with less room than this counts as full when deciding whether to look again.
pub(crate) const SOME_ROOM: u64 = 8 << 20;
/// This much more room on a node that stays below that is a reason to look again too, as small shards may fit now.
const LEAST_GAIN: u64 = 64 << 10;
const PING_AGAIN_AFTER_FAILURE_MS: u64 = 1000;
/// While many nodes are suspect at once, their clocks run this many times slower.
pub(crate) const MASS_FAILURE_SLOWDOWN: u32 = 10;

pub(crate) struct Members {
    nodes: BTreeMap<NodeId, Member>,
    forgotten: BTreeSet<NodeId>,
    /// Of empty disks.
    arrivals: Burst,
    /// Of disks that an operator has forgotten.
    departures: Burst,
    timeouts: Timeouts,
    began_ms: u64,
    ticked_ms: u64,
    /// Remade after any change of liveness, and after each tick for the figures.
    view: Option<Arc<View>>,
    /// Remade after a node has come, gone or moved, or has begun or ceased to drain.
    topology: Option<Arc<Topology>>,
}

impl Members {
    pub fn new(records: Vec<NodeRecord>, absences: &[AbsenceRecord], timeouts: Timeouts, now_ms: u64) -> Self {
        let (forgotten, members): (Vec<_>, Vec<_>) = records.into_iter().partition(|record| record.forgotten);
        let mut nodes: BTreeMap<_, _> =
            members.into_iter().map(|record| (NodeId(record.id), Member::new(record, now_ms))).collect();
        for absence in absences {
            if let Some(member) = nodes.get_mut(&NodeId(absence.node)) {
                member.absence = Absence::resume(absence.absent_ms, absence.setbacks);
                member.cut_off = absence.cut_off;
            }
        }
        let forgotten = forgotten.iter().map(|record| NodeId(record.id)).collect();
        Self {
            nodes,
            forgotten,
            arrivals: Burst::default(),
            departures: Burst::default(),
            timeouts,
            began_ms: now_ms,
            ticked_ms: now_ms,
            view: None,
            topology: None,
        }
    }

    /// The clocks that are running, for the next term.
    pub fn absences(&self) -> Vec<AbsenceRecord> {
        let record = |member: &Member| AbsenceRecord {
            node: member.record.id,
            absent_ms: member.absence.absent_ms,
            setbacks: member.absence.setbacks,
            cut_off: member.cut_off,
        };
        self.nodes.values().filter(|member| member.absence.is_running()).map(record).collect()
    }

    /// Goes on from what the last term knew of a node. Returns false if that is of no use.
    pub fn resume(&mut self, record: &ContinuityRecord) -> bool {
        let member = self.nodes.get_mut(&NodeId(record.node)).filter(|member| !member.record.lost);
        member.map(|member| member.resume(record)).is_some()
    }

    /// Of the nodes whose heartbeats cast no doubt on their shards.
    pub fn continuity(&self) -> Vec<ContinuityRecord> {
        self.nodes.values().filter_map(Member::continuity).collect()
    }

    /// Takes in that the roster has acted on a node's arrival.
    pub fn note_arrived(&mut self, id: NodeId) {
        self.nodes.entry(id).and_modify(|member| member.is_arriving = false);
    }

    pub fn get(&self, id: NodeId) -> Option<&Member> {
        self.nodes.get(&id)
    }

    pub fn is_forgotten(&self, id: NodeId) -> bool {
        self.forgotten.contains(&id)
    }

    /// The time since an empty disk last joined, if that was a moment ago.
    pub fn since_last_arrival_ms(&self, now_ms: u64) -> Option<u64> {
        self.arrivals.latest_ms().map(|latest_ms| now_ms.saturating_sub(latest_ms))
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub fn view(&mut self) -> Arc<View> {
        let topology = self.topology.get_or_insert_with(|| {
            adopt_zones(&mut self.nodes);
            Arc::new(Topology::of(self.nodes.values()))
        });
        let view = self.view.get_or_insert_with(|| {
            let mut nodes = self.nodes.clone();
            for member in nodes.values_mut() {
                member.is_on_growing_host = self.arrivals.includes(|| member.host());
                member.is_nearly_lost |=
                    member.liveness == Liveness::Suspect && self.departures.includes(|| member.host());
            }
            Arc::new(View::new(nodes, topology.clone()))
        });
        view.clone()
    }

    /// The record that the node should have after this heartbeat, if that is not the one it has.
    pub fn changed_record(&self, beat: &HeartbeatRequest) -> Option<NodeRecord> {
        let before = self.get(NodeId(beat.node)).map(|member| &*member.record);
        let record = NodeRecord {
            id: beat.node,
            name: beat.name.clone(),
            zone: beat.zone.clone(),
            host: beat.host.clone(),
            disk: beat.disk.clone(),
            peer_url: beat.peer_url.clone(),
            client_url: beat.client_url.clone(),
            ..before.cloned().unwrap_or_default()
        };
        (before != Some(&record)).then_some(record)
    }

    /// Whether the sender of this heartbeat has to be pinged before it counts: it is new, was
    /// silent, or is another process or at another address than the last one.
    pub fn needs_greeting(&self, beat: &HeartbeatRequest) -> bool {
        self.get(NodeId(beat.node)).is_none_or(|member| {
            let in_touch = matches!(member.contact, Contact::Heard | Contact::Left);
            !in_touch || member.process != beat.process || member.record.peer_url != beat.peer_url
        })
    }

    /// Takes in that a node is stopping. Only the process that has its identity can say so.
    pub fn farewell(&mut self, beat: &HeartbeatRequest, now_ms: u64) -> Vec<Change> {
        let id = NodeId(beat.node);
        let is_sender = |member: &&mut Member| member.contact == Contact::Heard && member.process == beat.process;
        let Some(member) = self.nodes.get_mut(&id).filter(is_sender) else { return Vec::new() };
        continuity::take_in(member, beat);
        member.contact = Contact::Left;
        member.heard_ms = now_ms;
        member.trouble.clone_from(&beat.trouble);
        self.view = None;
        judge(member, self.timeouts, now_ms)
    }

    /// Takes in a heartbeat, with the answer to its sender's greeting if it needed one.
    pub fn heartbeat(
        &mut self,
        beat: &HeartbeatRequest,
        greeting: Option<Result<(), Failure>>,
        now_ms: u64,
    ) -> Vec<Change> {
        let id = NodeId(beat.node);
        // The farewell may have overtaken its last heartbeat.
        if self.get(id).is_some_and(|member| member.contact == Contact::Left && member.process == beat.process) {
            return Vec::new();
        }
        let is_empty_newcomer = !self.nodes.contains_key(&id) && beat.cluster == 0;
        let displaces = is_empty_newcomer || self.may_have_displaced_unrecorded(beat);
        let mut changes = if displaces { self.displace(id, (&beat.peer_url, &beat.disk), now_ms) } else { Vec::new() };
        if greeting.is_some() {
            self.nodes.values_mut().for_each(|witness| witness.pings.forget_peer(id));
        }
        let record = self.changed_record(beat);
        let member = self.nodes.entry(id).or_insert_with(|| Member::new(NodeRecord::default(), now_ms));
        if let Some(record) = record {
            member.record = Arc::new(record);
            self.topology = None;
            self.view = None;
        }
        if let Some(answer) = greeting {
            member.pings = Pings::after_greeting(answer);
            member.cut_off &= member.contact == Contact::Unheard;
        }

        let was_up = member.is_up();
        let has_restarted = member.process != beat.process;
        let has_room_again =
            member.free_bytes < SOME_ROOM && beat.free_bytes >= (member.free_bytes + LEAST_GAIN).min(SOME_ROOM);
        if beat.index_had_hole && !member.index_had_hole {
            changes.push(Change::FoundHole(id));
        } else if member.index_had_hole && !beat.index_had_hole && beat.store() == StoreState::Open {
            // Its scrub has ended, and what that found must be known before the cluster is healthy.
            member.is_arriving = true;
            changes.push(Change::Arrived(id));
        }
        if beat.upkeep.unwrap_or_default().strays > member.upkeep.unwrap_or_default().strays {
            changes.push(Change::FoundStrays(id));
        }
        take_in(member, beat, self.timeouts, now_ms);
        changes.extend(judge(member, self.timeouts, now_ms));
        if was_up && member.is_up() {
            if has_restarted || member.needs_audit {
                changes.push(arrival(member));
            } else if has_room_again {
                changes.push(Change::HasRoom);
            }
        }
        if let Some(arrival) = changes.iter_mut().find(|change| is_empty_newcomer && **change == Change::Arrived(id)) {
            *arrival = Change::ArrivedEmpty(id);
            // A node that has named no host is one of its own, which gets no more.
            if !beat.host.is_empty() {
                self.arrivals.note(member.host(), now_ms);
            }
        }
        if !changes.is_empty() {
            self.view = None;
        }
        changes
    }

    /// Whether an empty disk of a server is first heard in this term. The last may have ended just after recording it.
    fn may_have_displaced_unrecorded(&self, beat: &HeartbeatRequest) -> bool {
        let is_empty_disk = !beat.disk.is_empty() && beat.store() == StoreState::Open && beat.shards == 0;
        let was_there =
            |member: &Member| member.contact == Contact::Unheard && member.place() == (&beat.peer_url, &beat.disk);
        is_empty_disk && self.get(NodeId(beat.node)).is_some_and(was_there)
    }

    /// A new directory in a node's place is that node's disk, wiped or replaced.
    fn displace(&mut self, by: NodeId, place: (&str, &str), now_ms: u64) -> Vec<Change> {
        let mut changes = Vec::new();
        for other in self.nodes.values_mut().filter(|other| other.place() == place && other.id() != by) {
            other.contact = Contact::Displaced;
            changes.extend(judge(other, self.timeouts, now_ms));
        }
        changes
    }

    /// The pings that are due. The outcome of each must be handed to [`Members::pinged`].
    pub fn due_pings(&mut self, now_ms: u64) -> Vec<PingRequest> {
        let heard = || self.nodes.values().filter(|member| member.contact == Contact::Heard);
        let ring: Vec<&Member> = heard().collect();
        let ping = |(position, member): (usize, &Member)| {
            let mut peers = Vec::new();
            let mut in_good_standing = 0;
            // Those that are cut off do not count, so that every node has witnesses that are not.
            for peer in ring.iter().cycle().skip(position + 1).take(MAX_PINGED_PEERS.min(ring.len() - 1)) {
                peers.push(Peer { node: peer.record.id, url: peer.record.peer_url.clone() });
                in_good_standing += usize::from(!peer.cut_off);
                if in_good_standing == WITNESSES {
                    break;
                }
            }
            PingRequest { node: member.record.id, peers, wants_heartbeat: false }
        };
        let is_due = |(_, member): &(usize, &Member)| member.next_ping_ms.is_some_and(|due_ms| due_ms <= now_ms);
        let pings: Vec<_> = heard().enumerate().filter(is_due).map(ping).collect();
        for ping in &pings {
            self.nodes.entry(NodeId(ping.node)).and_modify(|member| member.next_ping_ms = None);
        }
        pings
    }

    /// Takes in the outcome of a ping. The next tick acts on it.
    pub fn pinged(&mut self, ping: &PingRequest, outcome: Result<PingResponse, Failure>, now_ms: u64) {
        let Some(member) = self.nodes.get_mut(&NodeId(ping.node)) else { return };
        match outcome {
            Ok(answer) => {
                let peers = ping.peers.iter().zip(&answer.failures);
                member.pings.answered(peers.map(|(peer, failure)| (NodeId(peer.node), failure.is_empty())));
            }
            Err(cause) => member.pings.failed(cause),
        }
        let in_doubt = member.pings.has_any_failure();
        let pause_ms = if in_doubt { PING_AGAIN_AFTER_FAILURE_MS } else { self.timeouts.ping_every_ms() };
        member.next_ping_ms = Some(now_ms + pause_ms);
    }

    /// Lets time pass. Meant to be called several times within `suspect_after`.
    pub fn tick(&mut self, now_ms: u64) -> Vec<Change> {
        let timeouts = self.timeouts;
        // Time in which the coordinator itself was not running says nothing about the nodes.
        let gap_ms = now_ms - std::mem::replace(&mut self.ticked_ms, now_ms);
        let observed_ms = if gap_ms > timeouts.suspect_after_ms / 2 { 0 } else { gap_ms };
        let many_are_suspect = is_mass_failure(self.nodes.values());
        let mut testimony = self.testimony();
        let owing = self.nodes.values().filter(|member| member.owes_its_mark && member.is_opening()).count();
        let can_do_without_marks = now_ms - self.began_ms > timeouts.lost_after_ms && 3 * owing <= self.nodes.len();

        let ended = [&mut self.arrivals, &mut self.departures].map(|burst| burst.tick(now_ms));
        let mut changes = Vec::from_iter(ended.contains(&true).then_some(Change::BurstEnded));
        for member in self.nodes.values_mut() {
            member.heard_ms = now_ms.min(member.heard_ms + gap_ms - observed_ms);
            let silent_ms = now_ms - member.heard_ms;
            member.owes_its_mark &= !(member.is_opening() && can_do_without_marks);
            if member.is_opening() {
                member.absence.pass_opening(observed_ms);
            } else if member.was_at_work() {
                member.absence.pass_serving(observed_ms);
            } else if many_are_suspect {
                member.absence.excuse();
                member.absence.pass_away(observed_ms.div_ceil(MASS_FAILURE_SLOWDOWN.into()));
            } else {
                member.absence.pass_away(observed_ms);
            }
            if member.contact == Contact::Heard && silent_ms > timeouts.suspect_after_ms {
                member.contact = Contact::Silent;
            }
            // Of a node that has just died, the peers' word would only be a worse reason.
            let is_late = silent_ms > timeouts.lagging_ms() || member.pings.is_failing();
            if !is_late {
                let said = testimony.remove(&member.id()).unwrap_or_default();
                member.cut_off = said.shows_cut_off(member.cut_off);
            }
            changes.extend(judge(member, timeouts, now_ms));
            member.lagging = member.is_up() && (is_late || member.disk_wait_ms > timeouts.lagging_ms());
        }
        self.view = None;
        changes
    }

    /// What the witnesses of each node say of it.
    fn testimony(&self) -> BTreeMap<NodeId, Testimony> {
        let mut testimony: BTreeMap<NodeId, Testimony> = BTreeMap::new();
        for witness in self.nodes.values().filter(|witness| witness.contact == Contact::Heard) {
            for &pings in witness.pings.testimony() {
                let said = testimony.entry(pings.node).or_default();
                if witness.cut_off { said.by_the_cut_off.push(pings) } else { said.by_the_rest.push(pings) }
            }
        }
        testimony
    }

    /// A node's record, to be stored. If the node has just been lost, `now` goes into it as when.
    pub fn record_to_store(&mut self, id: NodeId, now: Stamp) -> Option<Arc<NodeRecord>> {
        let member = self.nodes.get_mut(&id)?;
        if member.record.lost {
            Arc::make_mut(&mut member.record).lost_at.get_or_insert(now);
        }
        Some(member.record.clone())
    }

    /// Takes an operator's change to a node's record.
    pub fn update(&mut self, record: &NodeRecord) {
        let id = NodeId(record.id);
        if record.forgotten {
            if let Some(member) = self.nodes.remove(&id) {
                self.departures.note(member.host(), self.ticked_ms);
            }
            self.forgotten.insert(id);
        } else if let Some(member) = self.nodes.get_mut(&id) {
            Arc::make_mut(&mut member.record).draining = record.draining;
        }
        self.topology = None;
        self.view = None;
    }

    pub fn count_fault(&mut self, id: NodeId) {
        if let Some(member) = self.nodes.get_mut(&id) {
            member.faults += 1;
        }
    }
}

/// Whether so many nodes are suspect at once that the cause is more likely one that they share, such as the
/// coordinator's own network. That goes by whole hosts: at least two, and over a third. So one large host does not
/// slow its own repair, nor do single disks on several. Only a cluster of one host goes by its nodes.
pub(crate) fn is_mass_failure<'a>(members: impl Iterator<Item = &'a Member> + Clone) -> bool {
    let liveness_of = |member: &Member| if member.is_opening() { Liveness::Up } else { member.liveness };
    let count = |liveness: Liveness| members.clone().filter(|member| liveness_of(member) == liveness).count();
    let suspect_nodes = count(Liveness::Suspect);
    if suspect_nodes < 2 {
        return false;
    }
    let mut has_a_node_up: BTreeMap<HostName, bool> = BTreeMap::new();
    for member in members.clone().filter(|member| member.liveness != Liveness::Lost) {
        *has_a_node_up.entry(member.host()).or_default() |= liveness_of(member) == Liveness::Up;
    }
    let hosts = has_a_node_up.len();
    if hosts == 1 {
        return suspect_nodes >= 3 && 2 * suspect_nodes > count(Liveness::Up);
    }
    let suspect_hosts = has_a_node_up.values().filter(|&&is_up| !is_up).count();
    suspect_hosts >= 2 && 3 * suspect_hosts > hosts
}
