//! The state of the cluster, as one report.

mod certificates;
mod clock_notice;
mod confirmation;
mod notices;
mod profiles;
mod servers;

use std::sync::Arc;

use parking_lot::Mutex;
use regrow_proto::{
    id::NodeId,
    report,
    v1::{Census, ClusterStatus, HostStatus, NodeStatus, StoreState, ZoneStatus},
};

use self::{certificates::CertificateReports, profiles::Profiles};
use super::{Parts, ProgressSaver};
use crate::{
    agenda::{Agenda, Counts},
    buckets::Buckets,
    catalog::Catalog,
    decide::{member::Member, spread::FailureDomain, topology::Host, view::View},
    repairer::Repairer,
    roster::Roster,
    surveyor::{Findings, Surveyor, Tally},
    term::Term,
    uploads::Uploads,
};

/// Empty until the node has been heard.
fn layout(member: &Member) -> &'static str {
    match member.store {
        Some(StoreState::Converting) if member.is_opening() => "converting",
        Some(_) => "volumes",
        None => "",
    }
}

pub(crate) struct StatusReporter {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    buckets: Arc<Buckets>,
    roster: Arc<Roster>,
    uploads: Arc<Uploads>,
    surveyor: Arc<Surveyor>,
    repairer: Arc<Repairer>,
    progress_saver: Arc<ProgressSaver>,
    certificates: Mutex<CertificateReports>,
}

impl StatusReporter {
    pub fn new(parts: &Parts, progress_saver: Arc<ProgressSaver>) -> Self {
        Self {
            term: parts.term.clone(),
            agenda: parts.agenda.clone(),
            buckets: parts.buckets.clone(),
            roster: parts.roster.clone(),
            uploads: parts.uploads.clone(),
            surveyor: parts.surveyor.clone(),
            repairer: parts.repairer.clone(),
            progress_saver,
            certificates: Mutex::default(),
        }
    }

    fn catalog(&self) -> &Catalog {
        self.term.catalog()
    }

    pub(super) fn node_status(&self, member: &Member, tally: &Tally) -> NodeStatus {
        let recorded = tally.recorded_shards.get(&member.id()).copied().unwrap_or(0);
        report!(NodeStatus {
            id: member.id().to_string(),
            name: member.name(),
            address: member.record.peer_url.clone(),
            client_address: member.record.client_url.clone(),
            zone: member.host().zone,
            host: member.host().host,
            disk: member.record.disk.clone(),
            state: member.liveness.name().into(),
            draining: member.record.draining,
            shards: if member.is_up() { member.shards } else { recorded },
            recorded_shards: recorded,
            stored_bytes: member.stored_bytes,
            free_bytes: member.free_bytes,
            faults: member.faults,
            silent_ms: self.term.now_ms().saturating_sub(member.heard_ms),
            reason: member.reason.as_ref().map(ToString::to_string).unwrap_or_default(),
            absent_ms: member.absence.absent_ms,
            reclaimable_bytes: member.upkeep.map_or(0, |upkeep| upkeep.reclaimable_bytes),
            stray_bytes: member.upkeep.map_or(0, |upkeep| upkeep.stray_bytes),
            stubs: member.upkeep.map_or(0, |upkeep| upkeep.stubs),
            caught_up: self.roster.deletions().is_caught_up(member.id()),
            version: member.version.to_string(),
            layout: layout(member).into(),
        })
    }

    pub fn status(&self) -> ClusterStatus {
        // In this order: a survey fills the backlog before it ends, so no moment shows neither.
        let view = self.roster.view();
        let findings = self.surveyor.findings();
        let backlog = with_unlisted_work(self.agenda.repairs().counts(), &findings);
        let refusal = self.roster.check_trusted().err();
        let profiles = self.profiles(&view);
        let census = self.census(&findings, &profiles);

        let tally = &findings.tally;
        let cannot_serve = refusal.is_some() || view.up().next().is_none();
        let is_available = !cannot_serve && tally.unreadable_objects == 0;
        let is_whole = is_available && !backlog.any_deficient && !may_lack_redundancy(&view, &findings);
        let is_spread = !backlog.any_misplaced && tally.misplaced_stripes == 0;
        let catalog = self.catalog().status();
        let has_all_members = catalog.as_ref().is_none_or(|catalog| catalog.whole);
        let is_protected = is_whole && is_spread && profiles.underprotected_objects == 0;
        let health = if is_protected && has_all_members && profiles.refusals.is_empty() {
            "healthy"
        } else if is_available {
            "degraded"
        } else {
            "unavailable"
        };
        let mut nodes: Vec<_> = view.members().map(|member| self.node_status(member, tally)).collect();
        nodes.sort_by(|a, b| (&a.zone, a.name.len(), &a.name).cmp(&(&b.zone, b.name.len(), &b.name)));
        let is_uncounted = findings.unsettled && tally.recorded_shards.is_empty();
        let (zones, hosts) = if is_uncounted { Default::default() } else { failure_domains(&view, tally) };
        let clock_warning = self.clock_notice();
        let mut notices = match refusal {
            Some(error) => vec![error.to_string()],
            None => self.notices(&view, &findings, &profiles, backlog.waiting),
        };
        notices.extend(clock_warning.clone());
        let certificate_warnings = self.certificates.lock().warnings(self.term.now_ms());
        notices.extend(certificate_warnings.clone());
        report!(ClusterStatus {
            version: env!("CARGO_PKG_VERSION").into(),
            default_profile: self.term.policy().default_profile.spec().to_string(),
            auto_profile: profiles.auto.map(|auto| auto.to_string()).unwrap_or_default(),
            health: health.into(),
            cluster: format!("{:016x}", self.term.cluster_id()),
            zones: zones,
            hosts: hosts,
            clock_warning: clock_warning.unwrap_or_default(),
            certificate_warnings: certificate_warnings,
            whole: is_whole,
            catalog: catalog,
            profiles: profiles.statuses,
            nodes: nodes,
            census: Some(census),
            surveying: findings.unsettled,
            at_risk: tally.at_risk.clone(),
            notices: notices,
            repair: Some(self.repairer.status(backlog)),
            events: self.agenda.events(),
        })
    }

    fn census(&self, findings: &Findings, profiles: &Profiles) -> Census {
        let totals = self.catalog().index().totals();
        report!(Census {
            objects: totals.usage.objects,
            object_bytes: totals.usage.bytes,
            stripes: totals.stripes,
            degraded_stripes: findings.tally.degraded_stripes,
            misplaced_stripes: findings.tally.misplaced_stripes,
            unreadable_objects: findings.tally.unreadable_objects,
            underprotected_objects: profiles.underprotected_objects,
            garbage_uploads: totals.usage.garbage_uploads,
            unclaimed_shards: findings.report.unclaimed_shards,
            undecided_objects: findings.report.undecided.count,
            incomplete_objects: findings.report.incomplete.count,
        })
    }

    /// A whole cluster has seen n shards of every stripe in the nodes' inventories, and a stray is
    /// in none of those. Unclaimed shards may belong to an object that `recover` has yet to bring back.
    pub fn is_whole_without_strays_of(&self, node: NodeId) -> bool {
        let status = self.status();
        let has_no_unclaimed = status.census.is_some_and(|census| census.unclaimed_shards == 0);
        self.roster.view().is_up(node) && status.whole && has_no_unclaimed
    }
}

/// Whether something that the backlog does not show may have cost a stripe a shard.
fn may_lack_redundancy(view: &View, findings: &Findings) -> bool {
    let tally = &findings.tally;
    let has_silent_holder = tally.recorded_shards.keys().any(|&node| !view.is_up(node));
    let catalog_has_holes = findings.report.questions_the_catalog();
    let a_node_has_holes = view.up().any(|member| member.index_had_hole);
    let lacks_shards = tally.degraded_stripes > 0 || has_silent_holder;
    findings.unsettled || lacks_shards || catalog_has_holes || a_node_has_holes
}

/// The backlog has only some of the stripes that need attention. The census has counted the others, and some of the same.
fn with_unlisted_work(backlog: Counts, findings: &Findings) -> Counts {
    let workable = backlog.pending - backlog.waiting + findings.unswept;
    let waiting = backlog.waiting.max(findings.tally.waiting_stripes);
    Counts { pending: workable + waiting, waiting, ..backlog }
}

/// What the loss of each zone and of each host would do.
fn failure_domains(view: &View, tally: &Tally) -> (Vec<ZoneStatus>, Vec<HostStatus>) {
    let exposed_by = |domain: FailureDomain| tally.exposed_stripes.get(&domain).copied().unwrap_or(0);
    let zone = |hosts: &[Host]| {
        let zone = &hosts[0].name.zone;
        let exposed = exposed_by(FailureDomain::Zone(zone.clone()));
        report!(ZoneStatus { zone: zone.clone(), survivable: exposed == 0, exposed_stripes: exposed })
    };
    let host = |Host { name, .. }: &Host| {
        let exposed = exposed_by(FailureDomain::Host(name.clone()));
        report!(HostStatus {
            host: name.host.clone(),
            zone: name.zone.clone(),
            survivable: exposed == 0,
            exposed_stripes: exposed,
        })
    };
    (view.topology().zones().map(zone).collect(), view.topology().hosts().iter().map(host).collect())
}
