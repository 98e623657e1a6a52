//! The state of the cluster, as one report.

use std::collections::BTreeSet;

use regrow_proto::{
    codes, report,
    v1::{ClusterStatus, NodeStatus, Upkeep},
};

use crate::{
    decide::member::Member,
    leader::Leader,
    survey::{Findings, tally::Tally},
};

fn layout(upkeep: Upkeep) -> &'static str {
    match upkeep.old_layout {
        None => "volumes",
        Some(old) if old.lacking_bytes > 0 || old.waits_for_repair => "old",
        Some(_) => "converting",
    }
}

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
            reason: member.reason.as_ref().map(ToString::to_string).unwrap_or_default(),
            absent_ms: member.absence.absent_ms,
            reclaimable_bytes: member.upkeep.map_or(0, |upkeep| upkeep.reclaimable_bytes),
            stray_bytes: member.upkeep.map_or(0, |upkeep| upkeep.stray_bytes),
            layout: member.upkeep.map(layout).unwrap_or_default().into(),
        })
    }

    pub fn status(&self) -> ClusterStatus {
        // In this order: a survey fills the backlog before it ends, so no moment shows neither.
        let view = self.view();
        let findings = self.surveys.latest();
        let Findings { tally, unclaimed, unsettled: surveying, .. } = &findings;
        let surveying = *surveying;
        let (deficient, pending, waiting) = {
            let backlog = self.repairs.backlog.lock();
            (backlog.any_deficient(), backlog.pending(), backlog.waiting())
        };
        let distrust = self.check_trusted().err();
        let unusable = tally.census.stripes == 0 && view.open().count() < codes::write_quorum(&self.policy.code);
        let silent_holder = tally.recorded_shards.keys().any(|&node| !view.is_up(node));
        let has_holes = unclaimed.labelled_uploads > 0
            || tally.undecodable_uploads > 0
            || view.up().any(|member| member.index_had_hole);
        let health = if distrust.is_some() || tally.census.unreadable_objects > 0 || view.up().next().is_none() {
            "unavailable"
        } else if surveying || deficient || silent_holder || unusable || has_holes {
            "degraded"
        } else {
            "healthy"
        };

        let mut nodes: Vec<_> = view.members().map(|member| self.node_status(member, tally)).collect();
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
        status.census.iter_mut().for_each(|census| census.unclaimed_shards = unclaimed.shards);
        status.notices = match distrust {
            Some(error) => vec![error.to_string()],
            None => self.notices(&view, &findings, waiting),
        };
        let ledger = self.repairs.ledger.lock();
        (status.repair, status.events) = (Some(ledger.status(self.now_ms(), pending, waiting)), ledger.events());
        status
    }
}
