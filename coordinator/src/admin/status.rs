//! The state of the cluster, as one report.

use std::collections::BTreeSet;

use regrow_proto::{
    codes, report,
    v1::{ClusterStatus, NodeStatus},
};

use crate::{
    decide::{
        members::{Liveness, Member},
        view::View,
    },
    leader::Leader,
    survey::tally::Tally,
};

impl Leader {
    pub fn node_status(&self, member: &Member, tally: &Tally) -> NodeStatus {
        let recorded = tally.recorded_shards.get(&member.id()).copied().unwrap_or(0);
        report!(NodeStatus {
            id: member.id().to_string(),
            name: member.name(),
            address: member.record.peer_url.clone(),
            client_address: member.record.client_url.clone(),
            zone: member.record.zone.clone(),
            state: member.liveness.name().into(),
            draining: member.record.draining,
            shards: if member.is_up() { member.shards } else { recorded },
            recorded_shards: recorded,
            stored_bytes: member.stored_bytes,
            free_bytes: member.free_bytes,
            faults: member.faults,
            silent_ms: self.now_ms().saturating_sub(member.heard_ms),
        })
    }

    pub fn status(&self) -> ClusterStatus {
        // In this order: a survey fills the backlog before it ends, so no moment shows neither.
        let (view, (tally, unclaimed_shards, surveying)) = (self.view(), self.surveys.latest());
        let (deficient, pending, waiting) = {
            let backlog = self.repairs.backlog.lock();
            (backlog.any_deficient(), backlog.pending(), backlog.waiting())
        };
        let distrust = self.check_trusted().err();
        let unusable = tally.census.stripes == 0 && view.open().count() < codes::write_quorum(&self.policy.code);
        let silent_holder = tally.recorded_shards.keys().any(|&node| !view.is_up(node));
        let health = if distrust.is_some() || tally.census.unreadable_objects > 0 || view.up().next().is_none() {
            "unavailable"
        } else if surveying || deficient || silent_holder || unusable {
            "degraded"
        } else {
            "healthy"
        };

        let mut nodes: Vec<_> = view.members().map(|member| self.node_status(member, &tally)).collect();
        nodes.sort_by(|a, b| (&a.zone, a.name.len(), &a.name).cmp(&(&b.zone, b.name.len(), &b.name)));
        let zone = |zone: &str| {
            let exposed = tally.exposed_stripes.get(zone).copied().unwrap_or(0);
            report!(ZoneStatus { zone: zone.into(), survivable: exposed == 0, exposed_stripes: exposed })
        };
        let mut status = report!(ClusterStatus {
            health: health.into(),
            cluster: format!("{:016x}", self.cluster.lock().id),
            zones: nodes.iter().map(|node| node.zone.as_str()).collect::<BTreeSet<_>>().into_iter().map(zone).collect(),
            nodes: nodes,
            census: Some(tally.census),
            surveying: surveying,
            at_risk: tally.at_risk.clone(),
        });
        if surveying && tally.census.stripes == 0 {
            status.zones.clear();
        }
        status.census.iter_mut().for_each(|census| census.unclaimed_shards = unclaimed_shards);
        status.notices = match distrust {
            Some(error) => vec![error.to_string()],
            None => self.notices(&view, &tally, surveying, unclaimed_shards, waiting),
        };
        let ledger = self.repairs.ledger.lock();
        (status.repair, status.events) = (Some(ledger.status(self.now_ms(), pending, waiting)), ledger.events());
        status
    }

    fn notices(&self, view: &View, tally: &Tally, surveying: bool, unclaimed_shards: u64, waiting: u64) -> Vec<String> {
        let mut notices = Vec::new();
        let unreadable = tally.census.unreadable_objects;
        if unreadable > 0 {
            notices.push(format!("unreadable objects: {unreadable}. Bring back a node that is down, or remove them"));
        }
        for &node in tally.unanswered.iter().filter(|&&node| view.is_up(node)).take(8) {
            notices.push(format!(
                "node {} sends heartbeats but does not answer at {}: check its --advertise, its log and the network",
                view.name(node),
                view.url(node)
            ));
        }
        let (open, n) = (view.open().filter(|member| member.free_bytes > 0).count(), self.policy.code.n());
        if open < n {
            let quorum = codes::write_quorum(&self.policy.code);
            notices.push(format!(
                "nodes that can take shards: {open}. The default profile needs {quorum} to write and {n} to be whole"
            ));
        }
        if waiting > 0 && view.members().any(|member| member.liveness == Liveness::Suspect) {
            let patience = humantime::format_duration(self.policy.lost_after);
            notices.push(format!("repair waits for a silent node, which counts as lost after {patience}"));
        } else if waiting > 0 {
            notices.push("repair waits for a node to return, or for another node with room".into());
        }
        let spent =
            |member: &&Member| member.liveness == Liveness::Lost && !tally.recorded_shards.contains_key(&member.id());
        for member in view.members().filter(|_| !surveying).filter(spent).take(8) {
            notices.push(format!(
                "nothing depends on lost node {} any more: `regrow forget {}`",
                member.name(),
                member.id()
            ));
        }
        if unclaimed_shards > 0 {
            notices.push(format!(
                "{unclaimed_shards} shards belong to no upload in the catalog: `regrow recover` looks for their objects, \
                 and with --discard-unclaimed deletes the rest. Clients are refused while it runs"
            ));
        }
        if let Some((node, cluster)) = self.strangers.lock().recent(self.now_ms()).first() {
            notices.push(format!("node {node} of another cluster, {cluster:016x}, is calling this coordinator"));
        }
        notices
    }
}
