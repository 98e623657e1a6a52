//! The answers that are kept for changes which a client may send again.

use regrow_proto::v1;

/// What a change was answered with.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ReceiptRecord {
    /// By the cluster's stopwatch.
    #[prost(uint64, tag = 1)]
    pub issued_ms: u64,
    /// The response, unless the change was refused.
    #[prost(bytes, tag = 2)]
    pub answer: Vec<u8>,
    #[prost(message, optional, tag = 3)]
    pub refusal: Option<RefusalRecord>,
    /// The upload whose label the change has outdated; empty if there is none.
    #[prost(bytes, tag = 4)]
    pub upload: Vec<u8>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct RefusalRecord {
    /// A gRPC status code.
    #[prost(int32, tag = 1)]
    pub code: i32,
    #[prost(string, tag = 2)]
    pub message: String,
    #[prost(message, required, tag = 3)]
    pub detail: v1::Refusal,
}
