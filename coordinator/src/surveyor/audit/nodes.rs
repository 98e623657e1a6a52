//! Auditing only the nodes that are in doubt, and only from the first upload that they are in doubt about.

use std::{collections::BTreeSet, ops::RangeInclusive, sync::Arc, time::Duration};

use regrow_daemon::job::Job;
use regrow_proto::id::{NodeId, UploadId};

use super::{Auditor, Context, journal, pass};
use crate::agenda::{SlowNodes, SurveyReason};

pub(in crate::surveyor) struct NodeAudits {
    auditor: Arc<Auditor>,
    /// A node in doubt from here on has only its part in the end of the last term to be checked.
    recent_from: UploadId,
}

/// What one audit covers.
pub(super) struct Subjects {
    pub nodes: BTreeSet<NodeId>,
    pub from: UploadId,
    /// It is only the end of the last term, and what has come since.
    pub is_recent: bool,
    pub slow_nodes: SlowNodes,
}

impl NodeAudits {
    pub fn new(auditor: Arc<Auditor>, recent_from: UploadId) -> Self {
        Self { auditor, recent_from }
    }

    /// Nodes that need only a short audit come first. One that lags must not keep what the others have lost from being
    /// found, so it is waited for only once they are done.
    fn next_subjects(&self) -> Option<Subjects> {
        let unanswered = self.auditor.status().unanswered;
        let kind = |node: &NodeId, from: UploadId| (unanswered.contains(node), from < self.recent_from);
        let mut doubts = self.auditor.context.roster.doubts();
        let first @ (has_lagged, is_old) = doubts.iter().map(|(node, doubt)| kind(node, doubt.from)).min()?;
        doubts.retain(|node, doubt| kind(node, doubt.from) == first);
        Some(Subjects {
            from: doubts.values().map(|doubt| doubt.from).min()?,
            nodes: doubts.into_keys().collect(),
            is_recent: !is_old,
            slow_nodes: if has_lagged { SlowNodes::Await } else { SlowNodes::Skip },
        })
    }
}

impl Job for NodeAudits {
    type Error = String;

    fn name(&self) -> &'static str {
        "node audit"
    }

    async fn step(&mut self) -> Result<Duration, String> {
        let auditor = self.auditor.clone();
        let context @ Context { term, agenda, roster, .. } = &auditor.context;
        let idle = term.policy().heartbeat_interval();
        if let Some(pause) = context.time_until(0) {
            return Ok(pause);
        }
        if !auditor.has_read_journal() {
            roster.follow_up_inherited();
            let _working = term.enter_background_work().await;
            journal::follow_up(context).await.map_err(|error| error.to_string())?;
            auditor.note_journal_read();
        }
        // Before the doubts are read, as any that arises later must outlast this audit.
        let begun = term.next_stamp();
        let Some(subjects) = self.next_subjects().filter(|_| !auditor.awaits_whole_audit()) else {
            return Ok(idle);
        };
        let from = subjects.from;
        auditor.begin_nodes();
        let outcome = pass::cover_nodes(context, &subjects).await;
        if let Ok(outcome) = &outcome {
            // What the catalog lacks or has too much of can be told only from all nodes together.
            if outcome.report.has_findings() || (from == UploadId::FIRST && auditor.status().report.has_findings()) {
                agenda.surveys().ask(SurveyReason::InventoryInDoubt);
            }
            agenda.surveys().ask(SurveyReason::RedundancyChanged);
            outcome.audited.iter().for_each(|(&node, &labels)| roster.note_audited(node, begun, from, labels));
        }
        auditor.publish_nodes(outcome).map(|()| Duration::ZERO)
    }

    async fn woken(&mut self) {
        self.auditor.context.agenda.surveys().node_in_doubt().await;
    }

    fn backoff(&self) -> RangeInclusive<Duration> {
        self.auditor.context.heartbeats(2..=32)
    }
}
