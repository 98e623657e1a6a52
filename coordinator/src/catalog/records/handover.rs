//! What one term knows of the nodes' shards beyond the catalog, so that the next need not audit them all.

use regrow_proto::v1::LogPlace;

use super::Stamp;

/// With the journal, it names all that is in doubt. docs/architecture.md explains why that is enough.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct HandoverRecord {
    /// The first upload whose latest changes may be missing from the journal. The next term audits from here on.
    #[prost(bytes, tag = 1)]
    pub recent_from: Vec<u8>,
    /// A node that is not among them is wholly in doubt.
    #[prost(message, repeated, tag = 2)]
    pub nodes: Vec<ContinuityRecord>,
    #[prost(message, repeated, tag = 3)]
    pub suspicions: Vec<SuspicionRecord>,
    /// Something is in doubt that only an audit of everything can settle.
    #[prost(bool, tag = 4)]
    pub needs_whole_audit: bool,
    /// The stopwatch at the end of the last such audit. Absent if the next one is due at once.
    #[prost(uint64, optional, tag = 5)]
    pub audited_ms: Option<u64>,
    /// As that audit has counted them.
    #[prost(uint64, tag = 6)]
    pub unclaimed_shards: u64,
    #[prost(message, required, tag = 7)]
    pub latest_deletion: Stamp,
}

/// A node that had all that the catalog says, as of a heartbeat.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ContinuityRecord {
    #[prost(fixed64, tag = 1)]
    pub node: u64,
    /// This and the next two are from that heartbeat.
    #[prost(fixed64, tag = 2)]
    pub process: u64,
    #[prost(fixed64, tag = 3)]
    pub incarnation: u64,
    #[prost(message, optional, tag = 4)]
    pub log_end: Option<LogPlace>,
    /// The first upload for which that is not certain, if it is before `recent_from`.
    #[prost(bytes, optional, tag = 5)]
    pub doubted_from: Option<Vec<u8>>,
    /// Deletions that it has yet to be told of.
    #[prost(message, repeated, tag = 6)]
    pub debts: Vec<DebtRecord>,
    /// It may have missed others too, which only an audit can name.
    #[prost(bool, tag = 7)]
    pub has_unknown_debts: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct DebtRecord {
    #[prost(bytes, tag = 1)]
    pub upload: Vec<u8>,
    #[prost(message, required, tag = 2)]
    pub stamp: Stamp,
}

/// A stripe whose nodes may not have what its record says.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct SuspicionRecord {
    #[prost(bytes, tag = 1)]
    pub stripe: Vec<u8>,
    /// Other nodes that may have a copy of one of its shards.
    #[prost(fixed64, repeated, tag = 2)]
    pub also_ask: Vec<u64>,
    /// It may lack a shard.
    #[prost(bool, tag = 3)]
    pub deficient: bool,
    /// A node has found a shard of it unusable, and its writer may have yet to record it.
    #[prost(bool, tag = 4)]
    pub is_reported: bool,
}

/// The older uploads and stripes that one write has changed.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct JournalRecord {
    /// Their keys.
    #[prost(bytes, repeated, tag = 1)]
    pub keys: Vec<Vec<u8>>,
}
