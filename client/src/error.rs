//! What can go wrong.

use regrow_proto::{
    limits::Invalid,
    refusal::{describe, is_transient},
    v1::{Refusal, refusal::Kind},
};
use tonic::{Code, Status};

/// The result of a call to the cluster.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed, after whatever retries could help. Each prints as one line.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bucket does not exist.
    #[error("{0}")]
    NoSuchBucket(String),
    /// The bucket has no object with that key.
    #[error("{0}")]
    NoSuchObject(String),
    /// The upload was completed, aborted or has expired.
    #[error("{0}")]
    NoSuchUpload(String),
    /// A bucket of that name exists already.
    #[error("{0}")]
    BucketExists(String),
    /// The bucket still has objects.
    #[error("{0}")]
    BucketNotEmpty(String),
    /// The [`Condition`](crate::Condition) did not hold, and nothing was changed.
    #[error("{0}")]
    ConditionFailed(String),
    /// A part to assemble is missing, or has other bytes than the caller expects.
    #[error("{0}")]
    InvalidPart(String),
    /// The range does not lie in the object.
    #[error("the range does not lie in the object, which has {size} bytes")]
    #[non_exhaustive]
    InvalidRange {
        /// The object's size.
        size: u64,
    },
    /// A name, a setting or a profile is not valid.
    #[error("{0}")]
    InvalidInput(String),
    /// Too few nodes can take shards for a write to be safe.
    #[error("too few nodes can take shards: there are {have}, and {need} are needed ({cause})")]
    #[non_exhaustive]
    NotEnoughNodes {
        /// Nodes that are up and have room.
        have: usize,
        /// Nodes that the profile needs for a write.
        need: usize,
        /// What is wrong with the others.
        cause: String,
    },
    /// Too few shards of a stripe can be read.
    #[error("too few shards can be read: there are {have}, and {need} are needed; bring back a node ({cause})")]
    #[non_exhaustive]
    NotEnoughShards {
        /// Shards that can be read.
        have: usize,
        /// The profile's k.
        need: usize,
        /// What is wrong with the others.
        cause: String,
    },
    /// The token is missing, unknown or lacks the right.
    #[error("{0}")]
    AccessDenied(String),
    /// No coordinator answered in time. A change that was asked for may or may not have been made.
    #[error("no coordinator is serving: {0}")]
    Unavailable(String),
    /// The cluster will not do this in its present state; the message says why.
    #[error("{0}")]
    Refused(String),
    /// The catalog is empty, outdated or half imported, and an operator has to act.
    #[error("{0}")]
    NeedsRecovery(String),
    /// The object or bucket has a code that this release cannot build.
    #[error("this release cannot use the code ({0}); if the cluster runs a later one, upgrade")]
    Unsupported(String),
    /// The caller's reader or writer failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The cluster sent something that fails its checks.
    #[error("the cluster's answer is damaged: {0}")]
    Damaged(String),
}

// These are not `From` impls, which would make tonic's types part of this crate's interface.
impl Error {
    pub(crate) fn from_status(status: Status) -> Self {
        let refusal = Refusal::of(&status);
        let message = describe(&status);
        match (refusal.kind(), status.code()) {
            (Kind::NoSuchBucket, _) => Self::NoSuchBucket(message),
            (Kind::NoSuchObject, _) => Self::NoSuchObject(message),
            (Kind::NoSuchUpload, _) => Self::NoSuchUpload(message),
            (Kind::BucketExists, _) => Self::BucketExists(message),
            (Kind::BucketNotEmpty, _) => Self::BucketNotEmpty(message),
            (Kind::ConditionFailed, _) => Self::ConditionFailed(message),
            (Kind::InvalidPart, _) => Self::InvalidPart(message),
            (Kind::NeedsRecovery, _) => Self::NeedsRecovery(message),
            (Kind::NotEnoughNodes, _) => {
                Self::NotEnoughNodes { have: refusal.have as usize, need: refusal.need as usize, cause: message }
            }
            (_, Code::InvalidArgument) => Self::InvalidInput(message),
            (_, Code::Unauthenticated | Code::PermissionDenied) => Self::AccessDenied(message),
            (_, Code::DataLoss) => Self::Damaged(message),
            _ if is_transient(&status) => Self::Unavailable(message),
            _ => Self::Refused(message),
        }
    }

    pub(crate) fn input(invalid: Invalid) -> Self {
        Self::InvalidInput(invalid.0)
    }

    pub(crate) fn unusable_code(cause: impl ToString) -> Self {
        Self::Unsupported(cause.to_string())
    }

    pub(crate) fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }
}
