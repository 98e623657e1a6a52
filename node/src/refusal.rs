//! Turning the store's errors into gRPC's.

use regrow_store::Error::{self, *};
use tonic::Status;

pub(crate) fn refusal(error: Error) -> Status {
    let message = error.to_string();
    match error {
        Missing | NoBucketPage(_) => Status::not_found(message),
        Damaged | Unreadable(_) | Unlistable(_) => Status::data_loss(message),
        Exists => Status::already_exists(message),
        WrongDigest => Status::invalid_argument(message),
        Full(_) | NoRoomToConvert { .. } => Status::resource_exhausted(message),
        Deposed { .. } => Status::failed_precondition(message),
        Closed | ReadFailed(_) => Status::unavailable(message),
        Io(_) | Sled(_) => {
            tracing::error!(error = message, "the store failed");
            Status::internal(message)
        }
    }
}
