//! Finding out who has signed a request.
//!
//! `s3s` can check signatures too, but it refuses a region with a capital letter, holds each signed chunk and
//! each form in memory, and needs the secret, which the coordinator does not give out.

mod v2;
pub mod v4;
mod verifier;

use http::{HeaderName, HeaderValue};
use regrow_proto::v1::CheckSignatureRequest;
use s3s::{S3Result, s3_error};

pub use self::{
    v4::ChunkSigner,
    verifier::{Verified, Verifier},
};
use crate::{
    access::Caller,
    checksum::Checksum,
    request::{RequestHead, too_many_headers},
};

const MAX_URL_LIFE_SECONDS: u64 = 7 * 24 * 3600;
const MAX_CLOCK_SKEW_SECONDS: u64 = 15 * 60;

pub struct Authenticated {
    pub caller: Caller,
    /// What checks the chunks of a body. There is none if the cluster's token does not let this gateway write.
    pub chunk_signer: Option<ChunkSigner>,
}

/// Checks a request's signature, if it has one. Its headers are then tidy, and include those in its query.
pub async fn authenticate(head: &mut RequestHead, verifier: &Verifier) -> S3Result<Authenticated> {
    let has_header = head.header("authorization").is_some();
    let has_v4_query = head.parameter("X-Amz-Signature").is_some();
    // A CDN may pass on a `Signature` of its own.
    let has_v2_query = head.parameter("Signature").is_some() && head.parameter("AWSAccessKeyId").is_some();
    let v4_claim = match (has_header, has_v4_query, has_v2_query) {
        (true, false, false) => Some(v4::Claim::from_header(head)?),
        (false, true, false) => Some(v4::Claim::from_query(head)?),
        (false, false, _) => None,
        _ => return Err(s3_error!(InvalidArgument, "a request may be signed in only one way")),
    };
    let lifted = lift_parameters(head)?;

    let authenticated = if let Some(claim) = v4_claim {
        let verified = verify(claim.to_check(head), head, verifier).await?;
        let chunk_signer = verified.signing_key.map(|key| claim.into_chunk_signer(key));
        Authenticated { caller: Caller::Key(verified.rights), chunk_signer }
    } else if has_v2_query {
        let verified = verify(v2::to_check(head)?, head, verifier).await?;
        Authenticated { caller: Caller::Key(verified.rights), chunk_signer: None }
    } else {
        Authenticated { caller: Caller::Anonymous, chunk_signer: None }
    };
    drop_checksum_placeholders(head, &lifted);
    head.tidy_headers();
    Ok(authenticated)
}

/// Checks a signature, and makes its key that of the request.
pub async fn verify(
    signature: CheckSignatureRequest,
    head: &mut RequestHead,
    verifier: &Verifier,
) -> S3Result<Verified> {
    let access_key = signature.access_key.clone();
    let verified = verifier.verify(signature).await?;
    head.requester.access_key = Some(access_key);
    Ok(verified)
}

/// Presigners move `x-amz-` headers into the query. This moves them back, and returns their names.
fn lift_parameters(head: &mut RequestHead) -> S3Result<Vec<HeaderName>> {
    let mut lifted = Vec::new();
    for (name, value) in &head.parameters {
        if !name.to_ascii_lowercase().starts_with("x-amz-") || v4::PARAMETERS.contains(&name.as_str()) {
            continue;
        }
        let invalid = || s3_error!(InvalidArgument, "the parameter {name:?} is not valid, or differs from its header");
        let value = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| invalid())?;
        let name = HeaderName::from_bytes(name.as_bytes()).map_err(|_| invalid())?;
        match head.headers.try_insert(name.clone(), value.clone()).map_err(|_| too_many_headers())? {
            Some(sent) if sent != value => return Err(invalid()),
            Some(_) => {}
            None => lifted.push(name),
        }
    }
    Ok(lifted)
}

/// The JavaScript SDK puts the checksum of no bytes into a presigned URL, as it has not seen the body. Any
/// other checksum in a URL was meant, and is enforced.
fn drop_checksum_placeholders(head: &mut RequestHead, lifted: &[HeaderName]) {
    for name in lifted {
        let is_of_no_bytes =
            head.header(name.as_str()).is_some_and(|value| Checksum::is_of_no_bytes(name.as_str(), value));
        if is_of_no_bytes || name == "x-amz-sdk-checksum-algorithm" {
            head.headers.remove(name);
        }
    }
}

fn url_lasts_too_long() -> s3s::S3Error {
    s3_error!(AuthorizationQueryParametersError, "a presigned URL must expire within 7 days")
}

/// S3's own words come first, as applications look for them.
fn url_has_expired(end: std::time::SystemTime) -> s3s::S3Error {
    s3_error!(AccessDenied, "Request has expired: the URL was valid until {}", humantime::format_rfc3339_seconds(end))
}
