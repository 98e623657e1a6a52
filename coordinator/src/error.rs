//! Why the coordinator refuses or fails a request.

use regrow_disk::record::Unreadable;
use regrow_proto::{
    limits::Invalid,
    v1::{Refusal, refusal::Kind},
};
use tonic::Status;

/// A message may quote its request, and travels in a header, where escaping can triple it.
const MAX_MESSAGE_LEN: usize = 2048;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("there is no bucket {0:?}")]
    NoSuchBucket(String),
    #[error("there is no object {1:?} in bucket {0:?}")]
    NoSuchObject(String, String),
    #[error("there is no such upload: it was completed or aborted, or has expired")]
    NoSuchUpload,
    #[error("the bucket {0:?} exists already")]
    BucketExists(String),
    #[error("the bucket {0:?} is not empty: remove its objects first")]
    BucketNotEmpty(String),
    #[error(
        "the bucket {0:?} has undecided or incomplete objects: see `regrow undecided list {0}`, and discard them first"
    )]
    BucketHasWithheld(String),
    #[error("the condition does not hold for {0:?}")]
    ConditionFailed(String),
    #[error("{cause}")]
    NotEnoughNodes { have: usize, need: usize, cause: String },
    /// A commit was refused, and its upload is still open.
    #[error("a stripe of this upload has lost shards since it was written, so nothing was committed")]
    ShortStripe { have: usize, need: usize, healing: bool },
    #[error("the bucket has changed since this spare ticket was given")]
    StaleTicket,
    #[error("{0}")]
    InvalidPart(String),
    #[error("{0}")]
    NeedsRecovery(String),
    #[error("{0}")]
    NotAMember(String),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// Not in the cluster's present state.
    #[error("{0}")]
    Refused(String),
    /// Worth trying again, here or at another coordinator.
    #[error("{0}")]
    Unavailable(String),
    #[error("the catalog cannot be read: {0}")]
    Unreadable(#[from] Unreadable),
}

impl Error {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(Invalid(message.into()))
    }

    pub fn not_leading() -> Self {
        regrow_catalog::Error::not_leading().into()
    }
}

impl From<regrow_catalog::Error> for Error {
    fn from(error: regrow_catalog::Error) -> Self {
        match error {
            regrow_catalog::Error::Invalid(invalid) => Self::Invalid(invalid),
            regrow_catalog::Error::Refused(why) => Self::Refused(why),
            regrow_catalog::Error::Unavailable(why) => Self::Unavailable(why),
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let mut message = error.to_string();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_LEN));
        let of_kind = |kind: Kind| Refusal { kind: kind.into(), ..Refusal::default() };
        let too_few = |have: usize, need: usize| Refusal {
            have: have as u32,
            need: need as u32,
            ..of_kind(Kind::NotEnoughNodes)
        };
        let refusal = match error {
            Error::NoSuchBucket(_) => of_kind(Kind::NoSuchBucket),
            Error::NoSuchObject(..) => of_kind(Kind::NoSuchObject),
            Error::NoSuchUpload => of_kind(Kind::NoSuchUpload),
            Error::BucketExists(_) => of_kind(Kind::BucketExists),
            Error::BucketNotEmpty(_) | Error::BucketHasWithheld(_) => of_kind(Kind::BucketNotEmpty),
            Error::ConditionFailed(_) => of_kind(Kind::ConditionFailed),
            Error::NotEnoughNodes { have, need, .. } => too_few(have, need),
            Error::ShortStripe { have, need, healing } => Refusal { healing, ..too_few(have, need) },
            Error::StaleTicket => of_kind(Kind::StaleTicket),
            Error::InvalidPart(_) => of_kind(Kind::InvalidPart),
            Error::NeedsRecovery(_) => of_kind(Kind::NeedsRecovery),
            Error::NotAMember(_) => of_kind(Kind::NotAMember),
            Error::Invalid(_) => return Self::invalid_argument(message),
            Error::Refused(_) => return Self::failed_precondition(message),
            Error::Unavailable(_) => return Self::unavailable(message),
            Error::Unreadable(_) => return Self::data_loss(message),
        };
        refusal.status(message)
    }
}
