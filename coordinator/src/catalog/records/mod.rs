//! The catalog's records. Objects, stripes and parts are stored as the protocol's own messages.

mod buckets;
mod clocks;
mod handover;
mod receipts;
mod uploads;

use regrow_proto::{id::UploadId, v1::Mark};

pub(crate) use self::{buckets::*, clocks::*, handover::*, receipts::*, uploads::*};

/// Orders events, such as commits, across all terms. Unlike a mark, it says nothing of what is stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct Stamp {
    #[prost(uint64, tag = 1)]
    pub term: u64,
    /// Counts the stamps of the term.
    #[prost(uint64, tag = 2)]
    pub serial: u64,
}

impl Stamp {
    /// The id of an upload that is begun at this stamp.
    pub fn upload_id(self) -> UploadId {
        UploadId::new(self.term, self.serial)
    }

    /// The stamp in a field of a message, or the earliest if there is none.
    pub fn of(field: Option<Mark>) -> Self {
        let Mark { term, revision } = field.unwrap_or_default();
        Self { term, serial: revision }
    }
}

/// The protocol has one message for both.
impl From<Stamp> for Mark {
    fn from(stamp: Stamp) -> Self {
        Self { term: stamp.term, revision: stamp.serial }
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ClusterRecord {
    #[prost(fixed64, tag = 1)]
    pub id: u64,
    /// The latest terms, oldest first, each with the last revision that this catalog has of it.
    #[prost(message, repeated, tag = 2)]
    pub terms: Vec<Mark>,
    /// Marks of earlier terms prove nothing: they were recovered from, or have left `terms`.
    #[prost(uint64, tag = 3)]
    pub ignore_marks_before: u64,
    /// Why the catalog cannot be trusted until it is recovered; empty if it can.
    #[prost(string, tag = 4)]
    pub needs_recovery: String,
    /// An import has begun and not ended.
    #[prost(bool, tag = 5)]
    pub importing: bool,
    /// The catalog was once lost, outdated or damaged, so it may lack objects from the terms before this.
    #[prost(uint64, tag = 6)]
    pub incomplete_before: u64,
    /// Only in an export.
    #[prost(message, optional, tag = 7)]
    pub exported_clocks: Option<ExportedClocks>,
    /// Deletions before this term have no stamps, and the nodes' deletion marks do not cover them. It is 0 if there
    /// were none, and absent only until a term has opened the catalog.
    #[prost(uint64, optional, tag = 50)]
    pub deletions_stamped_from: Option<u64>,
    /// The date of the last recovery of a catalog that had lost records.
    #[prost(uint64, tag = 53)]
    pub recovered_ms: u64,
}

impl ClusterRecord {
    pub fn new(id: u64) -> Self {
        Self { id, deletions_stamped_from: Some(0), ..Self::default() }
    }

    /// Whether this catalog's history, which has come as far as `latest`, reaches the mark. If
    /// not, it is an old copy.
    pub fn knows(&self, mark: Mark, latest: Mark) -> bool {
        let covers = |known: &Mark| known.term == mark.term && known.revision >= mark.revision;
        let proves_nothing = mark.term == 0 || mark.term < self.ignore_marks_before;
        proves_nothing || covers(&latest) || self.terms.iter().any(covers)
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct NodeRecord {
    #[prost(fixed64, tag = 1)]
    pub id: u64,
    #[prost(string, tag = 2)]
    pub name: String,
    #[prost(string, tag = 3)]
    pub zone: String,
    #[prost(string, tag = 4)]
    pub peer_url: String,
    #[prost(string, tag = 5)]
    pub client_url: String,
    #[prost(bool, tag = 6)]
    pub draining: bool,
    /// Stored, so that a restart does not make repair wait out the timeout again.
    #[prost(bool, tag = 7)]
    pub lost: bool,
    /// The record stays, so that the node cannot come back with shards that nobody tracks.
    #[prost(bool, tag = 8)]
    pub forgotten: bool,
    /// While it is lost: it has no shard of any upload that was begun after this stamp.
    #[prost(message, optional, tag = 9)]
    pub lost_at: Option<Stamp>,
    /// Empty in a record of format 1 or 2, until the node has sent its next heartbeat.
    #[prost(string, tag = 10)]
    pub host: String,
    /// The path of its directory, if it shares the address of a server with other nodes.
    #[prost(string, tag = 11)]
    pub disk: String,
}
