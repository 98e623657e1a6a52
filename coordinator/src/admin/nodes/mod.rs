//! Draining, forgetting and scrubbing nodes.

mod dependence;

use std::sync::Arc;

use futures::{StreamExt, stream};
use regrow_proto::{
    id::{NodeId, RequestId},
    v1::{self, NodeStatus, ScrubReport},
};

use super::{CatalogRecovery, Parts, StatusReporter};
use crate::{
    agenda::{Agenda, SurveyReason},
    catalog::{Catalog, keys, records::NodeRecord},
    decide::member::Member,
    error::{Error, Result},
    roster::Roster,
    surveyor::Surveyor,
    term::Term,
};

const SCRUB_CALLS_AT_ONCE: usize = 128;

pub(crate) struct NodeAdmin {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    roster: Arc<Roster>,
    surveyor: Arc<Surveyor>,
    status_reporter: Arc<StatusReporter>,
    catalog_recovery: Arc<CatalogRecovery>,
}

impl NodeAdmin {
    pub fn new(parts: &Parts, status_reporter: Arc<StatusReporter>, catalog_recovery: Arc<CatalogRecovery>) -> Self {
        Self {
            term: parts.term.clone(),
            agenda: parts.agenda.clone(),
            roster: parts.roster.clone(),
            surveyor: parts.surveyor.clone(),
            status_reporter,
            catalog_recovery,
        }
    }

    fn catalog(&self) -> &Catalog {
        self.term.catalog()
    }

    /// The directory of a node that is forgotten may be emptied, and in a server it can hold a member of the catalog.
    fn check_has_no_voter(&self, node: &Member) -> Result<()> {
        let members = self.term.catalog().status().map(|catalog| catalog.members).unwrap_or_default();
        let mut voters = members.iter().filter(|member| member.role != "learner" && member.state != "away");
        match voters.find(|voter| !voter.disk.is_empty() && (&*voter.address, &*voter.disk) == node.place()) {
            None => Ok(()),
            Some(voter) => Err(Error::Refused(format!(
                "node {} has a voter of the catalog on its disk: drain it first, which moves that if another disk is \
                 free, or run `regrow catalog remove {}`",
                node.name(),
                voter.id
            ))),
        }
    }

    pub async fn drain(&self, request: v1::DrainRequest) -> Result<NodeStatus> {
        let id = self.roster.find(&request.node)?.id();
        let status = self.change_node(id, |record| record.draining = !request.cancel).await?;
        let when = if request.cancel { "no longer" } else { "now" };
        self.agenda.tell_operator(format!("node {} is {when} draining", status.name));
        Ok(status)
    }

    pub async fn forget(&self, request: v1::NodeName) -> Result<NodeStatus> {
        // One at a time, or two could each count on the other's node.
        let _lock = self.term.lock(keys::NODES.into()).await;
        let member = self.roster.find(&request.node)?;
        self.check_has_no_voter(&member)?;
        self.check_nothing_depends_on(&member).await?;
        self.catalog_recovery.check_nothing_withheld_depends_on(&member).await?;
        let status = self.change_node(member.id(), |record| record.forgotten = true).await?;
        self.agenda.tell_operator(format!("node {} is forgotten", status.name));
        Ok(status)
    }

    async fn change_node(&self, id: NodeId, change: impl FnOnce(&mut NodeRecord)) -> Result<NodeStatus> {
        self.roster
            .change_node(id, change, |member| self.status_reporter.node_status(member, &self.surveyor.findings().tally))
            .await
    }

    pub async fn scrub(&self, request: v1::ScrubRequest) -> Result<ScrubReport> {
        let view = self.roster.view();
        let id = RequestId::random();
        let ask = |member: &Member| {
            let request = v1::NodeScrubRequest { node: member.id().0, start: request.start };
            self.term.fleet().scrub(view.url(member.id()), id, request)
        };
        let asks: Vec<_> = view.up().map(ask).collect();
        let answers: Vec<_> = stream::iter(asks).buffered(SCRUB_CALLS_AT_ONCE).collect().await;
        let mut report = ScrubReport::default();
        report.silent_nodes = view.members().filter(|member| !member.is_up()).map(Member::name).collect();
        for (member, answer) in view.up().zip(answers) {
            let Ok(progress) = answer else {
                report.silent_nodes.push(member.name());
                continue;
            };
            report.running += u32::from(progress.running);
            report.shards_checked += progress.shards_checked;
            report.bytes_checked += progress.bytes_checked;
            report.shards_damaged += progress.shards_damaged;
            report.shards_unreadable += progress.shards_unreadable;
            report.damaged_nodes.extend((progress.shards_damaged > 0).then(|| member.name()));
        }
        // A finished scrub also looks for shards that have gone altogether. And until that audit has
        // seen what the scrub marked, the cluster does not count as healthy.
        if report.running == 0 {
            self.agenda.surveys().ask(SurveyReason::InventoryInDoubt);
        }
        Ok(report)
    }
}
