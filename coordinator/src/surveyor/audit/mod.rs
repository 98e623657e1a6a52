//! Audits: passes over the whole catalog and all inventories. They are the safety net under the index.
//!
//! An audit keeps one page of each in memory, however large they are. One runs when a term begins, when
//! a node's store is in doubt, and every `audit_every`.

mod holdings;
mod pass;
mod resume;
mod schedule;

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::Mutex;
use regrow_proto::id::{NodeId, UploadId};

use self::pass::Outcome;
pub(super) use self::{pass::cover_one, schedule::Audits};
use super::Context;
use crate::{agenda::SurveyReason, error::Result};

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
    pub report: Arc<Report>,
    /// An audit that decides the cluster's health is awaited, or the last one was not complete.
    pub in_doubt: bool,
    pub failure: Option<String>,
    pub is_running: bool,
}

pub(super) struct Auditor {
    context: Context,
    position: Mutex<UploadId>,
    status: Mutex<AuditStatus>,
}

impl Auditor {
    pub fn new(context: Context, position: UploadId) -> Self {
        let status = AuditStatus { in_doubt: true, ..AuditStatus::default() };
        Self { context, position: Mutex::new(position), status: Mutex::new(status) }
    }

    pub fn position(&self) -> UploadId {
        *self.position.lock()
    }

    pub fn status(&self) -> AuditStatus {
        // The agenda is read under this lock, so a request is seen either there or here.
        let status = self.status.lock();
        let in_doubt = status.in_doubt || self.context.agenda.surveys().audit().awaits_decision();
        AuditStatus { in_doubt, ..status.clone() }
    }

    fn begin(&self) {
        let mut status = self.status.lock();
        status.in_doubt |= self.context.agenda.surveys().audit().begin_survey().decides_health;
        status.is_running = true;
    }

    fn publish(&self, outcome: Result<Outcome>) {
        let mut status = self.status.lock();
        status.is_running = false;
        match outcome {
            Ok(Outcome { report, incomplete_from, .. }) => {
                // The census counts them as unreadable, for as long as they are objects.
                if report.objects_lacking_stripes != status.report.objects_lacking_stripes {
                    self.context.agenda.surveys().ask(SurveyReason::RedundancyChanged);
                }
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
