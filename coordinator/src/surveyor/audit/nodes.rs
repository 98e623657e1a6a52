//! Auditing only the nodes that are in doubt, and only from the first upload that they are in doubt about.

use std::{collections::BTreeSet, ops::RangeInclusive, sync::Arc, time::Duration};

use regrow_daemon::job::Job;
use regrow_proto::id::{NodeId, UploadId};

use super::{Auditor, Context, journal, pass};
use crate::agenda::SurveyReason;

pub(in crate::surveyor) struct NodeAudits {
    auditor: Arc<Auditor>,
    /// A node in doubt from here on has only its part in the end of the last term to be checked.
    recent_from: UploadId,
    /// No audit that the cluster's health does not wait for begins before this.
    rested_ms: u64,
}

/// The nodes of one audit.
struct Subjects {
    nodes: BTreeSet<NodeId>,
    from: UploadId,
}

impl NodeAudits {
    pub fn new(auditor: Arc<Auditor>, recent_from: UploadId) -> Self {
        Self { auditor, recent_from, rested_ms: 0 }
    }

    /// The quick audit comes first, so that a long one need not read the inventories of those nodes too.
    fn next_subjects(&self) -> Option<Subjects> {
        let context = &self.auditor.context;
        let mut doubts = context.roster.doubts();
        if context.term.now_ms() < self.rested_ms && doubts.values().all(|doubt| !doubt.decides_health) {
            return None;
        }
        // A node that does not answer must not hold up the others for ever.
        let unanswered = self.auditor.status().unanswered;
        let is_quick = |node: &NodeId, from: UploadId| from >= self.recent_from && !unanswered.contains(node);
        if doubts.iter().any(|(node, doubt)| is_quick(node, doubt.from)) {
            doubts.retain(|node, doubt| is_quick(node, doubt.from));
        }
        Some(Subjects { from: doubts.values().map(|doubt| doubt.from).min()?, nodes: doubts.into_keys().collect() })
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
        let Some(Subjects { nodes, from }) = self.next_subjects().filter(|_| !auditor.awaits_whole_audit()) else {
            return Ok(idle);
        };
        let begun_ms = term.now_ms();
        auditor.begin_nodes();
        let outcome = pass::cover_nodes(context, &nodes, from).await;
        if let Ok(outcome) = &outcome {
            // What the catalog lacks or has too much of can be told only from all nodes together.
            if outcome.report.has_findings() || (from == UploadId::FIRST && auditor.status().report.has_findings()) {
                agenda.surveys().ask(SurveyReason::InventoryInDoubt);
            }
            agenda.surveys().ask(SurveyReason::RedundancyChanged);
            outcome.audited.iter().for_each(|(&node, &labels)| roster.note_audited(node, begun, labels));
            self.rested_ms = context.rested_ms(begun_ms, outcome.records);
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
