//! Operators' commands and reports, each of which needs several of the other parts.

mod buckets;
mod code_change;
mod handover;
mod keys;
mod nodes;
mod progress;
mod recover;
mod status;
mod transfer;

use std::sync::Arc;

pub(crate) use self::{
    buckets::BucketAdmin, code_change::CodeChanger, handover::HandoverKeeper, keys::KeyAdmin, nodes::NodeAdmin,
    progress::ProgressSaver, recover::CatalogRecovery, status::StatusReporter, transfer::CatalogTransfer,
};
use crate::{
    agenda::Agenda, buckets::Buckets, keyring::Keyring, labeller::Labeller, repairer::Repairer, roster::Roster,
    surveyor::Surveyor, term::Term, uploads::Uploads,
};

/// The parts below this module. Each of its types keeps only those that it uses.
pub(crate) struct Parts {
    pub term: Arc<Term>,
    pub agenda: Arc<Agenda>,
    pub buckets: Arc<Buckets>,
    pub keyring: Arc<Keyring>,
    pub roster: Arc<Roster>,
    pub labeller: Arc<Labeller>,
    pub uploads: Arc<Uploads>,
    pub surveyor: Arc<Surveyor>,
    pub repairer: Arc<Repairer>,
}
