//! Audits: passes over the catalog and the inventories. They are the safety net under the index.
//!
//! An audit keeps one page of each in memory, however large they are. A *whole audit* reads everything, every
//! `audit_every` and when the catalog itself is in doubt. A *node audit* reads only what concerns the nodes in doubt.

mod holdings;
mod journal;
mod listed;
mod nodes;
mod pass;
mod resume;
mod schedule;

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::Mutex;
use regrow_proto::id::{NodeId, UploadId};

use self::pass::Outcome;
pub(super) use self::{nodes::NodeAudits, pass::cover_one, schedule::Audits};
use super::Context;
use crate::{agenda::SurveyReason, catalog::records::HandoverRecord, error::Result};

const SILENT_NODE: &str = "a node has not listed its shards";

/// What only an audit can see.
#[derive(Default)]
pub(crate) struct Report {
    /// Shards that the nodes have and the catalog knows nothing of.
    pub unclaimed_shards: u64,
    /// Of their uploads, those that several nodes have a label for. They were objects once, and may be still.
    pub unclaimed_objects: u64,
    /// Uploads that had to be passed over, as one of their records cannot be read.
    pub undecodable_uploads: u64,
    /// Nodes that were up and gave no inventory.
    pub unanswered: BTreeSet<NodeId>,
    /// The first of the objects that lack the record of a stripe.
    pub objects_lacking_stripes: Vec<UploadId>,
    /// Objects that a recovery has left for the operator to publish or discard.
    pub undecided: Withheld,
    /// Objects of which a recovery has found too few shards, if they are known to be live or have nodes that are away.
    pub incomplete: Withheld,
    /// Objects of the catalog that some node knows to be deleted. A recovery without that node has restored them.
    pub deleted_objects: u64,
}

impl Report {
    /// Whether the catalog lacks objects or has too many, for all that the audit can tell.
    pub fn questions_the_catalog(&self) -> bool {
        self.unclaimed_objects
            + self.undecodable_uploads
            + self.undecided.count
            + self.incomplete.count
            + self.deleted_objects
            > 0
    }

    /// Whether it shows anything but nodes that have not answered.
    fn has_findings(&self) -> bool {
        self.questions_the_catalog() || self.unclaimed_shards > 0 || !self.objects_lacking_stripes.is_empty()
    }
}

/// The withheld objects of one kind.
#[derive(Clone, Debug, Default)]
pub(crate) struct Withheld {
    pub count: u64,
    /// The first few, as `bucket/key`.
    pub names: Vec<String>,
}

impl Withheld {
    fn add(&mut self, name: impl FnOnce() -> String) {
        const NAMED: usize = 3;
        self.count += 1;
        if self.names.len() < NAMED {
            self.names.push(name());
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct AuditStatus {
    /// From the last whole audit.
    pub report: Arc<Report>,
    /// The nodes that were up and gave the last audit of either kind no inventory.
    pub unanswered: BTreeSet<NodeId>,
    /// An audit that decides the cluster's health is awaited, or the last one was not complete.
    pub in_doubt: bool,
    pub failure: Option<String>,
    pub is_running: bool,
}

/// What the next term has to know of whole audits.
pub(crate) struct AuditRecord {
    pub needs_whole_audit: bool,
    /// The stopwatch at the end of the last one; `None` if the next is due at once.
    pub audited_ms: Option<u64>,
    pub unclaimed_shards: u64,
}

#[derive(Default)]
struct State {
    whole: AuditStatus,
    /// Its report stays empty, and the roster knows what is in doubt.
    nodes: AuditStatus,
    audited_ms: Option<u64>,
    has_audited_whole: bool,
    has_read_journal: bool,
}

pub(super) struct Auditor {
    context: Context,
    position: Mutex<UploadId>,
    state: Mutex<State>,
}

impl Auditor {
    pub fn new(context: Context, position: UploadId, handover: Option<&HandoverRecord>) -> Self {
        let in_doubt = handover.is_none_or(|handover| handover.needs_whole_audit);
        let unclaimed_shards = handover.map_or(0, |handover| handover.unclaimed_shards);
        let state = State {
            whole: AuditStatus {
                in_doubt,
                report: Arc::new(Report { unclaimed_shards, ..Report::default() }),
                ..AuditStatus::default()
            },
            audited_ms: handover.and_then(|handover| handover.audited_ms),
            has_read_journal: handover.is_none(),
            ..State::default()
        };
        Self { context, position: Mutex::new(position), state: Mutex::new(state) }
    }

    pub fn position(&self) -> UploadId {
        *self.position.lock()
    }

    pub fn status(&self) -> AuditStatus {
        // First, as a node audit asks for a whole one before it clears a doubt.
        let doubts_a_node = !self.context.roster.doubts().is_empty();
        let state = self.state.lock();
        let State { whole, nodes, .. } = &*state;
        AuditStatus {
            report: whole.report.clone(),
            unanswered: &whole.unanswered | &nodes.unanswered,
            in_doubt: doubts_a_node || !state.has_read_journal || self.doubts_the_whole(&state),
            failure: whole.failure.clone().or_else(|| nodes.failure.clone().filter(|_| doubts_a_node)),
            is_running: whole.is_running || nodes.is_running,
        }
    }

    /// The agenda is read under the state's lock, so a request is seen either there or here.
    fn doubts_the_whole(&self, state: &State) -> bool {
        state.whole.in_doubt || self.context.agenda.surveys().audit().awaits_decision()
    }

    /// Whether a whole audit is about to settle the nodes' doubts too. One that has failed may go on failing.
    fn awaits_whole_audit(&self) -> bool {
        let state = self.state.lock();
        self.doubts_the_whole(&state) && state.whole.failure.is_none() && state.whole.unanswered.is_empty()
    }

    pub fn record(&self) -> AuditRecord {
        let state = self.state.lock();
        // Its findings are not stored, so the next term has to make them again.
        let report = &state.whole.report;
        let has_findings = report.questions_the_catalog() || !report.objects_lacking_stripes.is_empty();
        AuditRecord {
            needs_whole_audit: self.doubts_the_whole(&state) || has_findings,
            audited_ms: state.audited_ms,
            unclaimed_shards: report.unclaimed_shards,
        }
    }

    /// Whether this term has read all of the catalog against the nodes.
    pub fn has_audited_whole(&self) -> bool {
        self.state.lock().has_audited_whole
    }

    pub fn has_read_journal(&self) -> bool {
        self.state.lock().has_read_journal
    }

    fn note_journal_read(&self) {
        self.state.lock().has_read_journal = true;
    }

    fn begin(&self) {
        let status = &mut self.state.lock().whole;
        status.in_doubt |= self.context.agenda.surveys().audit().begin_survey().decides_health;
        status.is_running = true;
    }

    fn begin_nodes(&self) {
        self.state.lock().nodes.is_running = true;
    }

    /// Returns why a node audit has to be made again, if it has.
    fn publish_nodes(&self, outcome: Result<Outcome>) -> Result<(), String> {
        let status = &mut self.state.lock().nodes;
        status.is_running = false;
        status.failure = outcome.as_ref().err().map(ToString::to_string);
        let Outcome { report, audited, .. } = outcome.map_err(|error| error.to_string())?;
        status.unanswered.retain(|node| !audited.contains_key(node));
        status.unanswered.extend(&report.unanswered);
        if report.unanswered.is_empty() { Ok(()) } else { Err(SILENT_NODE.into()) }
    }

    fn publish(&self, outcome: Result<Outcome>) {
        let mut state = self.state.lock();
        if let Ok(Outcome { incomplete_from: None, .. }) = outcome {
            state.audited_ms = Some(self.context.term.stopwatch().read());
            state.has_audited_whole = true;
            state.nodes.unanswered.clear();
        }
        let status = &mut state.whole;
        status.is_running = false;
        match outcome {
            Ok(Outcome { report, incomplete_from, .. }) => {
                // The census counts them as unreadable, for as long as they are objects.
                if report.objects_lacking_stripes != status.report.objects_lacking_stripes {
                    self.context.agenda.surveys().ask(SurveyReason::RedundancyChanged);
                }
                status.unanswered.clone_from(&report.unanswered);
                status.report = Arc::new(report);
                status.failure = None;
                status.in_doubt = incomplete_from.is_some();
            }
            Err(error) => {
                status.failure = Some(error.to_string());
                status.in_doubt = true;
            }
        }
    }
}
