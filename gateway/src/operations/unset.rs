//! What S3 answers about a feature that was never turned on. Terraform and consoles ask about all of them.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use s3s::{S3Result, s3_error};

use crate::{error::unlisted, xml};

#[derive(Clone, Copy)]
pub enum Unset {
    /// A document with this root and nothing in it.
    Empty(&'static str),
    /// A list with this root and no entries.
    EmptyList(&'static str),
    OwnerPays,
    /// An error with this code.
    NotFound(&'static str),
    NoObjectLock,
    NothingToDelete,
}

impl Unset {
    pub fn answer(self) -> S3Result<Response> {
        match self {
            Self::Empty(root) => xml::answer(root, |_| Ok(())),
            Self::EmptyList(root) => xml::answer(root, |list| list.content("IsTruncated", &false)),
            Self::OwnerPays => {
                xml::answer("RequestPaymentConfiguration", |payment| payment.content("Payer", "BucketOwner"))
            }
            Self::NotFound(code) => Err(unlisted(code, StatusCode::NOT_FOUND, "the bucket has no such configuration")),
            Self::NoObjectLock => Err(s3_error!(InvalidRequest, "Bucket is missing Object Lock Configuration")),
            Self::NothingToDelete => Ok(StatusCode::NO_CONTENT.into_response()),
        }
    }
}
