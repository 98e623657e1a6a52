//! Finding work. Five parts share that, and none waits for another.
//!
//! - The `census` compares the index's groups with the nodes' states, and feeds repair.
//! - `garbage` deletes what falls due in the index's queues.
//! - The `audit` reads records and inventories, for whatever the first two cannot see.
//! - `indexing` builds the index, does the tasks that writes leave in it, and checks it.
//! - `expiry` deletes the objects and aborts the uploads that a bucket's lifecycle names.

mod audit;
mod census;
mod collector;
mod expiry;
mod garbage;
mod indexing;

use std::{collections::BTreeSet, ops::RangeInclusive, sync::Arc, time::Duration};

use regrow_proto::id::{NodeId, UploadId};

pub(crate) use self::{
    audit::{AuditRecord, Report},
    census::Tally,
};
use self::{
    audit::{Auditor, Audits, NodeAudits},
    census::{Census, Censuses},
    expiry::Expiry,
    garbage::Garbage,
    indexing::Indexer,
};
use crate::{
    agenda::Agenda,
    buckets::Buckets,
    catalog::{Catalog, index::Index},
    config::ms,
    roster::Roster,
    term::{Inheritance, Term},
    uploads::Uploads,
};

/// How often a job looks whether the cluster has become ready, unless heartbeats come faster.
const READY_CHECK: Duration = Duration::from_millis(100);
/// Surveys that are not urgent rest this many times as long as they have worked.
const DUTY_CYCLE: u64 = 30;
/// Time beyond this was spent waiting for a frozen node, or frozen, and is not work to rest from.
const MOST_MS_A_RECORD: u64 = 1;

/// The parts that the surveyor's jobs work with.
#[derive(Clone)]
pub(crate) struct Context {
    pub term: Arc<Term>,
    pub agenda: Arc<Agenda>,
    pub buckets: Arc<Buckets>,
    pub roster: Arc<Roster>,
    pub uploads: Arc<Uploads>,
}

pub(crate) struct Surveyor {
    context: Context,
    auditor: Arc<Auditor>,
    census: Arc<Census>,
}

/// What the surveys have shown.
pub(crate) struct Findings {
    /// From the latest census.
    pub tally: Arc<Tally>,
    /// From the latest audit.
    pub report: Arc<Report>,
    /// Nodes that were up and gave an audit no inventory.
    pub unanswered: BTreeSet<NodeId>,
    /// Stripes that can be worked on, and have yet to be put in the backlog.
    pub unswept: u64,
    /// Something may have been lost that these do not show.
    pub unsettled: bool,
    /// Why the last census or audit failed, if one did.
    pub failure: Option<String>,
}

impl Surveyor {
    pub fn new(context: Context, Inheritance { progress, handover, .. }: &Inheritance) -> Self {
        let auditor = Arc::new(Auditor::new(context.clone(), progress.survey_position, handover.as_ref()));
        let census = Arc::new(Census::new(context.clone(), auditor.clone()));
        Self { context, auditor, census }
    }

    /// Starts the jobs, which end with the term. What reads everything keeps the times that the last term had for it.
    pub fn start(&self, &Inheritance { ref handover, recent_from, .. }: &Inheritance) {
        let term = &self.context.term;
        let settled = handover.as_ref().filter(|handover| !handover.needs_whole_audit);
        let due_ms = |audited_ms| term.when_elapsed_ms(audited_ms, term.policy().audit_every);
        // An audit passes over the nodes that have yet to call this term.
        let all_heard_ms = term.now_ms() + ms(term.policy().suspect_after);
        let routine_due_ms = settled.map_or(0, |handover| handover.audited_ms.map_or(0, due_ms).max(all_heard_ms));
        let jobs = term.jobs();
        jobs.start(Audits::new(self.auditor.clone(), routine_due_ms));
        jobs.start(NodeAudits::new(self.auditor.clone(), recent_from));
        jobs.start(Censuses::new(self.census.clone()));
        jobs.start(Garbage::new(self.context.clone(), self.auditor.clone(), recent_from));
        jobs.start(Indexer::new(self.context.clone(), routine_due_ms));
        jobs.start(Expiry::new(self.context.clone()));
    }

    pub fn audits(&self) -> AuditRecord {
        self.auditor.record()
    }

    /// Whether all that the journal of earlier terms names is with repair or the roster.
    pub fn has_read_journal(&self) -> bool {
        self.auditor.has_read_journal()
    }

    /// The upload that the audit under way has reached, or else where the next one begins.
    pub fn position(&self) -> UploadId {
        self.auditor.position()
    }

    pub fn findings(&self) -> Findings {
        // The census comes last, as the other two ask for one before they call themselves done.
        let is_indexed = self.context.index().is_complete();
        let audit = self.auditor.status();
        let census = self.census.status();
        Findings {
            tally: census.tally,
            report: audit.report,
            unanswered: audit.unanswered,
            unswept: census.unswept,
            unsettled: !is_indexed || audit.in_doubt || census.in_doubt,
            failure: audit.failure.or(census.failure),
        }
    }
}

impl Context {
    fn catalog(&self) -> &Catalog {
        self.term.catalog()
    }

    fn index(&self) -> &Index {
        self.term.catalog().index()
    }

    /// A back-off from one number of heartbeats to another.
    fn heartbeats(&self, numbers: RangeInclusive<u32>) -> RangeInclusive<Duration> {
        let heartbeat = self.term.policy().heartbeat_interval();
        heartbeat * *numbers.start()..=heartbeat * *numbers.end()
    }

    /// How long a survey that is due at `due_ms` has yet to wait, if at all.
    fn time_until(&self, due_ms: u64) -> Option<Duration> {
        let now_ms = self.term.now_ms();
        if due_ms > now_ms {
            Some(Duration::from_millis(due_ms - now_ms))
        } else {
            self.roster.check_ready().is_err().then(|| READY_CHECK.min(self.term.policy().heartbeat_interval()))
        }
    }

    /// When a survey that has just ended has rested. Two heartbeats let the nodes' figures catch up with what has moved.
    fn rested_ms(&self, begun_ms: u64, records: u64) -> u64 {
        let ended_ms = self.term.now_ms();
        let worked_ms = (ended_ms - begun_ms).min(records * MOST_MS_A_RECORD);
        let heartbeat_ms = ms(self.term.policy().heartbeat_interval());
        ended_ms + (DUTY_CYCLE * worked_ms).max(2 * heartbeat_ms)
    }
}
