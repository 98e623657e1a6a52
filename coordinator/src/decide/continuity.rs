//! Whether a node still has all that it was known to have, going by its heartbeats.

use regrow_proto::v1::{HeartbeatRequest, LogPlace};

use super::member::Member;
use crate::catalog::records::ContinuityRecord;

/// Notes what a heartbeat says of the node's store. The member must still be as the one before left it.
pub(super) fn take_in(member: &mut Member, beat: &HeartbeatRequest) {
    member.needs_audit |= casts_doubt(member, beat);
    member.log_end = log_end(member, beat);
}

impl Member {
    /// What the next term needs to tell that the node has lost nothing, if this one can.
    pub fn continuity(&self) -> Option<ContinuityRecord> {
        let is_unbroken = !self.needs_audit && !self.is_arriving && !self.index_had_hole;
        is_unbroken.then(|| ContinuityRecord {
            node: self.record.id,
            process: self.process,
            incarnation: self.incarnation,
            log_end: self.log_end,
            ..ContinuityRecord::default()
        })
    }

    /// Goes on from what the last term knew.
    pub(super) fn resume(&mut self, record: &ContinuityRecord) {
        self.needs_audit = false;
        self.process = record.process;
        self.incarnation = record.incarnation;
        self.log_end = record.log_end;
    }
}

/// Whether a heartbeat leaves it open which shards the node has, so that only its inventory can tell.
///
/// A restart does not, if the new process has found the store as the last one left it, undamaged. A
/// store that was set back to an earlier time has another previous process, or a shorter log.
fn casts_doubt(member: &Member, beat: &HeartbeatRequest) -> bool {
    if !beat.trouble.is_empty() {
        return true;
    }
    if member.process == beat.process {
        // A machine that is set back with its memory keeps its process, and is silent meanwhile.
        let was_set_back = !member.is_up() && is_shorter(beat.log_end, member.log_end);
        return member.incarnation != beat.incarnation || was_set_back;
    }
    let Some(resumed) = beat.resumed else { return true };
    let has_whole_log = member.log_end.is_some() && !is_shorter(resumed.log_end, member.log_end);
    let asks_for_audit = beat.incarnation != beat.process;
    resumed.previous_process != member.process || !has_whole_log || asks_for_audit
}

/// How far the node's log is known to reach after a heartbeat. Those of a node that is up may overtake each other.
fn log_end(member: &Member, beat: &HeartbeatRequest) -> Option<LogPlace> {
    let was_overtaken = member.is_up() && member.process == beat.process && is_shorter(beat.log_end, member.log_end);
    if was_overtaken { member.log_end } else { beat.log_end }
}

fn is_shorter(log: Option<LogPlace>, other: Option<LogPlace>) -> bool {
    let order = |end: LogPlace| (end.volume, end.offset);
    log.map(order) < other.map(order)
}
