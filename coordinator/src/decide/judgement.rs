//! Whether one node is up, suspect or lost, given all that is known of it.

use regrow_proto::{
    id::NodeId,
    v1::{HeartbeatRequest, StoreState},
};

use super::{
    continuity,
    member::{Contact, Liveness, Member, Reason, version_of},
};

/// What a heartbeat, a ping or the passing of time has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// A node is up whose shards have to be checked: it was lost, has had trouble with its store,
    /// has restarted on one that may have changed, or was in doubt when the last term ended.
    Arrived(NodeId),
    /// A node is back, or has restarted, with all that its last heartbeat vouched for.
    Returned(NodeId),
    /// A node without shards is up.
    ArrivedEmpty(NodeId),
    /// A node has become suspect or lost.
    Became(NodeId, Liveness),
    /// A node's record has changed between lost and not lost, and has to be stored.
    RecordChanged(NodeId),
    /// A node has had to rebuild its index.
    FoundHole(NodeId),
    /// A node has found files that no record points to.
    FoundStrays(NodeId),
    /// A full node has room again.
    HasRoom,
    /// No more disks are expected to come or to be forgotten.
    BurstEnded,
}

#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    pub suspect_after_ms: u64,
    pub lost_after_ms: u64,
}

impl Timeouts {
    /// How long a node has to serve for its setbacks to be forgotten.
    pub fn steady_ms(self) -> u64 {
        self.lost_after_ms.min(60_000)
    }

    /// A node lags if a heartbeat is this late, or a disk operation this slow.
    pub(super) fn lagging_ms(self) -> u64 {
        (self.suspect_after_ms * 2 / 5).max(2000)
    }

    pub(super) fn ping_every_ms(self) -> u64 {
        self.suspect_after_ms.clamp(1000, 10_000)
    }
}

/// What it calls for that this node is up, after it was not or in a new process.
pub(super) fn arrival(member: &mut Member) -> Change {
    if !std::mem::take(&mut member.needs_audit) {
        return Change::Returned(member.id());
    }
    member.is_arriving = true;
    Change::Arrived(member.id())
}

/// Notes what a heartbeat says.
pub(super) fn take_in(member: &mut Member, beat: &HeartbeatRequest, timeouts: Timeouts, now_ms: u64) {
    let is_first_of_the_term = member.contact == Contact::Unheard;
    let has_restarted = member.process != beat.process;
    let silent_ms = now_ms - member.heard_ms;
    continuity::take_in(member, beat);
    member.contact = Contact::Heard;
    member.heard_ms = now_ms;
    member.last_heartbeat_ms = now_ms;
    member.clock_ms = beat.time_ms;
    member.shared_clock = (!beat.clock.is_empty()).then(|| beat.clock.as_str().into());
    member.process = beat.process;
    member.incarnation = beat.incarnation;
    member.trouble.clone_from(&beat.trouble);
    member.disk_wait_ms = beat.disk_wait_ms;
    member.cluster = beat.cluster;
    member.has_stored_something = !beat.has_stored_nothing();
    member.store = Some(beat.store());
    if beat.store() == StoreState::Open {
        member.owes_its_mark = false;
        member.shards = beat.shards;
        member.stored_bytes = beat.stored_bytes;
        member.free_bytes = beat.free_bytes;
        member.file_system.clone_from(&beat.file_system);
        member.index_had_hole = beat.index_had_hole;
        member.upkeep = beat.upkeep;
    }
    member.server = beat.server.clone().map(Into::into);
    member.failing_jobs.clone_from(&beat.failing_jobs);
    member.version = version_of(beat).into();

    if !Reason::is_at_work(member.fault().as_ref()) {
        return;
    }
    if is_first_of_the_term {
        member.absence.take_up(beat.serving_ms, timeouts.suspect_after_ms);
    } else if has_restarted && member.was_at_work() {
        member.absence.set_back(silent_ms);
    }
    member.absence.end_if_steady(timeouts.steady_ms());
}

/// Brings a node's liveness in line with what is known of it.
pub(super) fn judge(member: &mut Member, timeouts: Timeouts, now_ms: u64) -> Vec<Change> {
    let fault = member.fault();
    let silent_ms = now_ms - member.heard_ms;
    if !Reason::is_at_work(fault.as_ref()) && member.was_at_work() {
        member.absence.set_back(silent_ms);
    }
    // Whatever earlier terms have counted, a node first gets the time to call this one.
    let may_yet_call = member.contact == Contact::Unheard && silent_ms <= timeouts.suspect_after_ms / 2;
    let is_overdue = member.absence.absent_ms > timeouts.lost_after_ms && !may_yet_call;
    let looping = Reason::Looping { setbacks: member.absence.setbacks };
    let reason = fault.or((is_overdue && member.absence.is_looping()).then_some(looping));
    let liveness = match reason {
        None => Liveness::Up,
        Some(Reason::Displaced) => Liveness::Lost,
        Some(_) if is_overdue || member.liveness == Liveness::Lost => Liveness::Lost,
        Some(_) => Liveness::Suspect,
    };

    let id = member.id();
    let before = member.liveness;
    member.reason = reason;
    member.set(liveness);
    // The nodes of a host that dies were last heard within a heartbeat or two of each other.
    let is_due_soon = member.absence.absent_ms + timeouts.suspect_after_ms / 2 > timeouts.lost_after_ms;
    member.is_nearly_lost = liveness == Liveness::Suspect && is_due_soon && !member.was_at_work();
    let mut changes = Vec::new();
    if liveness != before {
        changes.push(if liveness == Liveness::Up { arrival(member) } else { Change::Became(id, liveness) });
        if liveness == Liveness::Lost || before == Liveness::Lost {
            changes.push(Change::RecordChanged(id));
        }
    }
    changes
}
