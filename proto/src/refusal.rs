//! Typed errors across gRPC.

use prost::Message;
use tonic::{Code, Status, metadata::MetadataValue};

use crate::v1::{Refusal, refusal::Kind};

const TRAILER: &str = "regrow-refusal-bin";

impl Refusal {
    /// A status that carries this refusal.
    pub fn status(self, message: String) -> Status {
        let code = match self.kind() {
            Kind::NoSuchBucket | Kind::NoSuchObject | Kind::NoSuchUpload => Code::NotFound,
            Kind::BucketExists => Code::AlreadyExists,
            Kind::InvalidPart => Code::InvalidArgument,
            _ => Code::FailedPrecondition,
        };
        let mut status = Status::new(code, message);
        status.metadata_mut().insert_bin(TRAILER, MetadataValue::from_bytes(&self.encode_to_vec()));
        status
    }

    /// The refusal that a status carries; of no kind if it carries none.
    pub fn of(status: &Status) -> Self {
        let bytes = status.metadata().get_bin(TRAILER).and_then(|value| value.to_bytes().ok());
        bytes.and_then(|bytes| Self::decode(bytes).ok()).unwrap_or_default()
    }
}

/// Whether the same call may succeed later, or at another address.
pub fn is_transient(status: &Status) -> bool {
    // A broken connection comes as any of these, depending on when it broke.
    matches!(
        status.code(),
        Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled | Code::Unknown | Code::Internal
    )
}

/// One line for a status: its message, and the root cause if the transport failed.
pub fn describe(status: &Status) -> String {
    let mut root = None;
    let mut source = std::error::Error::source(status);
    while let Some(cause) = source {
        root = Some(cause);
        source = cause.source();
    }
    root.map_or_else(|| status.message().to_owned(), ToString::to_string)
}
