//! S3's rules for signed requests that `s3s` does not apply.

use std::time::{SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue, request::Parts};
use s3s::{S3Result, s3_error};

use super::{header, parameters};

const MAX_URL_LIFE_SECONDS: u64 = 7 * 24 * 3600;
const MAX_CLOCK_SKEW_SECONDS: u64 = 15 * 60;
const SIGNATURE_V4: &[&str] =
    &["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature"];

/// Refuses a request whose signature, even if it is right, would last too long or cover too little.
pub fn screen(head: &mut Parts) -> S3Result {
    let parameter = |wanted: &str| parameters(&head.uri).find(|(name, _)| name == wanted).map(|(_, value)| value);
    let seconds = |name: &str| parameter(name).and_then(|value| value.parse::<u64>().ok());
    let too_long = || s3_error!(AuthorizationQueryParametersError, "a presigned URL must expire within 7 days");
    match (header(&head.headers, "authorization")?, parameter("X-Amz-Signature"), parameter("Signature")) {
        (None, None, None) => {}
        // `s3s` does not check the date of a version 2 header, so one could be replayed for ever.
        (Some(authorization), None, None) if !authorization.starts_with("AWS4-HMAC-SHA256") => {
            return Err(s3_error!(InvalidRequest, "that kind of signature is not supported; use AWS4-HMAC-SHA256"));
        }
        (Some(authorization), None, None) => {
            let [_, rest] = authorization.split("SignedHeaders=").collect::<Vec<_>>()[..] else {
                return Err(s3_error!(AuthorizationHeaderMalformed, "it must have SignedHeaders once"));
            };
            check_coverage(&head.headers, rest.split(',').next().unwrap_or_default())?;
        }
        (None, Some(_), None) => {
            seconds("X-Amz-Expires").filter(|&life| life <= MAX_URL_LIFE_SECONDS).ok_or_else(too_long)?;
            check_coverage(&head.headers, &parameter("X-Amz-SignedHeaders").unwrap_or_default())?;
        }
        // Version 2 is how boto3 presigns unless told otherwise. It signs every `x-amz-` header.
        (None, None, Some(_)) => {
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            let latest = now + MAX_URL_LIFE_SECONDS + MAX_CLOCK_SKEW_SECONDS;
            seconds("Expires").filter(|&end| end <= latest).ok_or_else(too_long)?;
            if head.headers.contains_key("x-amz-content-sha256") || parameter("x-amz-content-sha256").is_some() {
                return Err(s3_error!(NotImplemented, "x-amz-content-sha256 is checked only with AWS4-HMAC-SHA256"));
            }
        }
        _ => return Err(s3_error!(InvalidArgument, "a request may be signed in only one way")),
    }
    lift_parameters(head)
}

/// Without this, the holder of a presigned PUT could add `x-amz-copy-source` and take any object.
fn check_coverage(headers: &HeaderMap, signed: &str) -> S3Result {
    let names = headers.keys().map(HeaderName::as_str);
    let mut needed = names.filter(|name| name.starts_with("x-amz-") && *name != "x-amz-content-sha256").chain(["host"]);
    match needed.find(|name| !signed.split(';').any(|signed| signed == *name)) {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}

/// Presigners move `x-amz-` headers into the query, where `s3s` would overlook them.
fn lift_parameters(head: &mut Parts) -> S3Result {
    for (name, value) in parameters(&head.uri) {
        if !name.to_ascii_lowercase().starts_with("x-amz-") || SIGNATURE_V4.contains(&&*name) {
            continue;
        }
        let invalid = || s3_error!(InvalidArgument, "the parameter {name:?} is not valid, or differs from its header");
        let value = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| invalid())?;
        let header = HeaderName::from_bytes(name.as_bytes()).map_err(|_| invalid())?;
        if head.headers.try_insert(header, value.clone()).map_err(|_| invalid())?.is_some_and(|sent| sent != value) {
            return Err(invalid());
        }
    }
    Ok(())
}
