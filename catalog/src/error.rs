//! Why a back end fails.

use regrow_proto::limits::Invalid;

/// The outcome of a call to a back end.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a back end fails.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Its settings make no sense.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// It will not work until an operator has seen to it.
    #[error("{0}")]
    Refused(String),
    /// Worth trying again, here or at another coordinator.
    #[error("{0}")]
    Unavailable(String),
}

impl Error {
    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(Invalid(message.into()))
    }

    /// The lead has ended.
    pub fn not_leading() -> Self {
        Self::Unavailable("this coordinator has stopped leading".into())
    }
}
