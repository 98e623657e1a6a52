//! Turning the client library's errors into S3's.

use http::StatusCode;
use regrow_client::Error;
use s3s::{S3Error, S3ErrorCode as Code, S3Result};

/// The S3 error for a failed call to the cluster.
pub fn translate(error: Error) -> S3Error {
    let code = match error {
        // The reader was a request's body, or the source of a copy.
        Error::Io(error) => return error.downcast().unwrap_or_else(S3Error::internal_error),
        Error::NoSuchBucket(_) => Code::NoSuchBucket,
        Error::NoSuchObject(_) => Code::NoSuchKey,
        Error::NoSuchUpload(_) => Code::NoSuchUpload,
        Error::BucketExists(_) => Code::BucketAlreadyOwnedByYou,
        Error::BucketNotEmpty(_) => Code::BucketNotEmpty,
        Error::ConditionFailed(_) => Code::PreconditionFailed,
        Error::InvalidPart(_) => Code::InvalidPart,
        Error::InvalidRange { .. } => Code::InvalidRange,
        Error::InvalidInput(_) => Code::InvalidArgument,
        Error::AccessDenied(cause) => {
            tracing::warn!(%cause, "the cluster refuses the gateway's token");
            return S3Error::with_message(Code::AccessDenied, format!("the cluster refuses the gateway: {cause}"));
        }
        Error::NotEnoughNodes { .. }
        | Error::NotEnoughShards { .. }
        | Error::Unavailable(_)
        | Error::Refused(_)
        | Error::NeedsRecovery(_) => Code::ServiceUnavailable,
        _ => Code::InternalError,
    };
    if matches!(code, Code::ServiceUnavailable | Code::InternalError) {
        tracing::warn!(%error, "the cluster cannot serve a request");
    }
    S3Error::with_message(code, error.to_string())
}

/// An error with one of S3's codes that `s3s` does not list.
pub fn unlisted(code: &'static str, status: StatusCode, message: impl Into<String>) -> S3Error {
    let mut error = S3Error::with_message(Code::Custom(code.into()), message.into());
    error.set_status_code(status);
    error
}

/// The error for a body that is not the one that was signed.
pub fn payload_mismatch() -> S3Error {
    unlisted("XAmzContentSHA256Mismatch", StatusCode::BAD_REQUEST, "the body does not match x-amz-content-sha256")
}

pub fn malformed_trailers() -> S3Error {
    let message = "the body's trailers are malformed, or are not those that x-amz-trailer announced";
    unlisted("MalformedTrailerError", StatusCode::BAD_REQUEST, message)
}

/// `.s3()?` after a call to the cluster.
pub trait Translate<T> {
    fn s3(self) -> S3Result<T>;
}

impl<T> Translate<T> for regrow_client::Result<T> {
    fn s3(self) -> S3Result<T> {
        self.map_err(translate)
    }
}
