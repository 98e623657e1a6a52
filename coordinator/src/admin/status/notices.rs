//! What the operator should know or do now, most urgent first.

use bytesize::ByteSize;
use humantime::format_duration;
use regrow_proto::{codes, v1::Upkeep};

use super::{StatusReporter, profiles::Profiles, servers};
use crate::{
    admin::recover,
    decide::{
        member::{Liveness, Member, Reason},
        members::{MASS_FAILURE_SLOWDOWN, SOME_ROOM, is_mass_failure},
        view::View,
    },
    roster::{Stranger, Twin},
    surveyor::Findings,
};

/// Nodes that are named for any one kind of notice.
const NAMED_NODES: usize = 8;

impl StatusReporter {
    pub(super) fn notices(&self, view: &View, findings: &Findings, profiles: &Profiles, waiting: u64) -> Vec<String> {
        let mut notices = self.catalog_notices(findings);
        notices.extend(self.node_notices(view, findings));
        notices.extend(profiles.refusals.iter().take(NAMED_NODES).cloned());
        notices.extend(servers::disk_notices(view).take(NAMED_NODES));
        notices.extend(underprotection(profiles));
        notices.extend(misplacement(view, findings));
        notices.extend(self.repair_notices(view, waiting));
        notices.extend(self.housekeeping_notices(view, findings));
        for notice in [damaged_volumes, inodes, strays] {
            notices.extend(view.up().filter_map(|member| notice(&member.name(), member.upkeep?)).take(NAMED_NODES));
        }
        notices.extend(self.failing_jobs(view).take(NAMED_NODES));
        notices.extend(servers::shared_devices(view).take(NAMED_NODES));
        notices.extend(host_warnings(profiles));
        notices
    }

    fn failing_jobs(&self, view: &View) -> impl Iterator<Item = String> {
        let own = self.term.jobs().failing().into_iter().map(|failure| format!("on the coordinator, {failure}"));
        own.chain(view.up().flat_map(|member| {
            member.failing_jobs.iter().map(|failure| format!("on node {}, {failure}", member.name()))
        }))
    }

    fn catalog_notices(&self, findings: &Findings) -> Vec<String> {
        let mut notices = Vec::new();
        let unreadable = findings.tally.unreadable_objects;
        if unreadable > 0 {
            notices.push(format!(
                "unreadable objects: {unreadable}. Bring back a node that is down, or remove them. If a recovery has \
                 left them, run `regrow recover` again once their nodes are back"
            ));
        }
        let missing = findings.report.unclaimed_objects;
        if missing > 0 {
            notices.push(format!(
                "objects that the nodes know of and the catalog does not: {missing}. Nothing has been deleted. Run \
                 `regrow recover`. What it leaves out may be left of deleted objects, which --discard-unclaimed removes"
            ));
        }
        notices.extend(recover::notices(findings));
        let undecodable = findings.report.undecodable_uploads;
        if undecodable > 0 {
            notices.push(format!(
                "uploads whose records cannot be read: {undecodable}. If a later release wrote them, upgrade regrow. \
                 Otherwise start the coordinator on an empty catalog, and run `regrow recover`"
            ));
        }
        if let Some(failure) = &findings.failure {
            notices.push(format!("the last survey of the catalog failed, so the counts are out of date: {failure}"));
        }
        if !self.catalog().index().is_complete() {
            notices.push("the catalog's index is being built, and the counts are too low until that is done".into());
        }
        notices.extend(self.catalog().notice());
        notices.extend(self.catalog().status().into_iter().flat_map(|members| members.notices));
        notices
    }

    fn node_notices(&self, view: &View, findings: &Findings) -> Vec<String> {
        let mut notices = Vec::new();
        if is_mass_failure(view.members()) && self.term.age() > self.term.policy().suspect_after {
            notices.push(format!(
                "many nodes are suspect at once: check the coordinator's own network, and what those nodes share. \
                 Meanwhile they count as lost only after {}. `regrow forget` starts the repair of one at once",
                format_duration(self.term.policy().lost_after.saturating_mul(MASS_FAILURE_SLOWDOWN))
            ));
        }
        notices.extend(view.members().filter_map(|member| self.ailment(member)).take(NAMED_NODES));
        for &node in findings.unanswered.iter().filter(|&&node| view.is_up(node)).take(NAMED_NODES) {
            notices.push(format!(
                "node {} sends heartbeats but does not answer at {} when asked for its shards: read its log",
                view.name(node),
                view.url(node)
            ));
        }
        for member in view.up().filter(|member| member.index_had_hole).take(NAMED_NODES) {
            notices.push(format!(
                "node {} has had to rebuild its index of shards. Nothing has been deleted: it is checking every \
                 shard, and what it has lost regrows. Check its disk",
                member.name()
            ));
        }
        for Twin { node, url, .. } in self.roster.twins().into_iter().take(NAMED_NODES) {
            notices.push(format!(
                "a copy of node {}'s directory was started at {url}, and turned away: empty the copy",
                view.name(node)
            ));
        }
        notices
    }

    /// What is wrong with a node that sends heartbeats, if anything.
    fn ailment(&self, member: &Member) -> Option<String> {
        let name = member.name();
        let url = &member.record.peer_url;
        let check_network = "check its --advertise, its log and the network";
        match &member.reason {
            Some(Reason::Trouble(trouble) | Reason::Opening(trouble)) => {
                Some(format!("node {name} cannot serve shards, as {trouble}"))
            }
            Some(Reason::Unreachable { cause, .. }) => {
                Some(format!("node {name} sends heartbeats but does not answer at {url} ({cause}): {check_network}"))
            }
            Some(Reason::CutOff { .. }) => {
                Some(format!("node {name} sends heartbeats but does not answer other nodes at {url}: {check_network}"))
            }
            Some(Reason::Looping { setbacks }) => Some(format!(
                "node {name} has failed or restarted {setbacks} times in a row, and stays lost until it has served \
                 for {}: read its log",
                format_duration(std::time::Duration::from_millis(self.term.policy().timeouts().steady_ms()))
            )),
            None if member.reaches_no_peer() => Some(format!(
                "node {name} reaches none of the nodes that it pings, so it cannot rebuild shards: check the network"
            )),
            Some(Reason::Silent | Reason::Stopped | Reason::Displaced) | None => None,
        }
    }

    fn repair_notices(&self, view: &View, waiting: u64) -> Vec<String> {
        let mut notices = Vec::new();
        let open = view.open().filter(|member| member.free_bytes > 0).count();
        let default = view.code_for(&self.term.policy().default_profile);
        let n = default.n();
        if open < n {
            let quorum = codes::write_quorum(&default);
            notices.push(format!(
                "nodes that can take shards: {open}. The default profile needs {quorum} to write and {n} to be whole"
            ));
        }
        if waiting > 0 && view.has_suspects() {
            let patience = format_duration(self.term.policy().lost_after);
            notices.push(format!("repair waits for a suspect node, which counts as lost after {patience}"));
        } else if waiting > 0 {
            notices.push("repair waits for a node to return, or for another node with room".into());
        }
        notices
    }

    fn housekeeping_notices(&self, view: &View, findings: &Findings) -> Vec<String> {
        let mut notices = Vec::new();
        // The tally leaves out their shards.
        let has_withheld = findings.report.undecided.count + findings.report.incomplete.count > 0;
        let is_spent = |member: &&Member| {
            let has_nothing = !findings.unsettled && !findings.tally.recorded_shards.contains_key(&member.id());
            member.liveness == Liveness::Lost && has_nothing && !has_withheld
        };
        for member in view.members().filter(is_spent).take(NAMED_NODES) {
            notices.push(format!(
                "nothing depends on lost node {} any more: `regrow forget {}`",
                member.name(),
                member.id()
            ));
        }
        let unclaimed = findings.report.unclaimed_shards;
        if unclaimed > 0 {
            notices.push(format!(
                "{unclaimed} shards belong to no upload in the catalog, or to incomplete objects: `regrow recover` \
                 looks for their objects, and with --discard-unclaimed deletes the rest. Clients are refused while it runs"
            ));
        }
        if let Some(Stranger { node, cluster, .. }) = self.roster.strangers().first() {
            notices.push(format!("node {node} of another cluster, {cluster:016x}, is calling this coordinator"));
        }
        notices
    }
}

fn underprotection(profiles: &Profiles) -> Option<String> {
    let count = Some(profiles.underprotected_objects).filter(|&count| count > 0)?;
    Some(format!(
        "older objects that are protected less than new ones: {count}. `regrow recode --underprotected` mends them"
    ))
}

fn misplacement(view: &View, findings: &Findings) -> Option<String> {
    let count = Some(findings.tally.misplaced_stripes).filter(|&count| count > 0)?;
    let is_short_of_room = |member: &&Member| !member.record.draining && member.free_bytes < SOME_ROOM;
    let full: Vec<String> = view.up().filter(is_short_of_room).take(NAMED_NODES).map(Member::name).collect();
    let outlook = if full.is_empty() {
        "Their shards move by themselves to the nodes that are up".into()
    } else {
        format!("Their shards move as far as there is room. Add disks beside these full nodes: {}", full.join(", "))
    };
    Some(format!("stripes that are spread over hosts or zones worse than the cluster allows: {count}. {outlook}"))
}

/// With one host, all profiles have the same.
fn host_warnings(profiles: &Profiles) -> Vec<String> {
    let mut warnings: Vec<_> = profiles.statuses.iter().map(|profile| profile.host_warning.clone()).collect();
    warnings.retain(|warning| !warning.is_empty());
    warnings.dedup();
    warnings.truncate(NAMED_NODES);
    warnings
}

fn damaged_volumes(name: &str, upkeep: Upkeep) -> Option<String> {
    let count = upkeep.damaged_volumes;
    (count > 0).then(|| {
        format!(
            "volumes of node {name} that are damaged or missing: {count}. Their shards regrow, and their space then \
             comes back. Check its disk"
        )
    })
}

fn inodes(name: &str, upkeep: Upkeep) -> Option<String> {
    upkeep.lacks_inodes.then(|| {
        format!(
            "node {name} takes no shards, as its file system has run out of inodes. Raise its spill_above, or give it \
             a file system with more of them"
        )
    })
}

fn strays(name: &str, upkeep: Upkeep) -> Option<String> {
    (upkeep.strays > 0).then(|| {
        format!(
            "files on node {name} that no record points to: {} ({}). They are freed once every stripe is whole and \
             no shard is unclaimed",
            upkeep.strays,
            ByteSize(upkeep.stray_bytes)
        )
    })
}
