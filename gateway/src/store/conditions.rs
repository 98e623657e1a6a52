//! Conditional requests.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::HeaderMap;
use regrow_client::{Condition, ObjectInfo};
use s3s::{S3Result, dto::ETagCondition, s3_error};

use crate::request::header;

/// The condition of a change, which the coordinator tests in the same step as it makes the change.
pub fn for_write(headers: &HeaderMap) -> S3Result<Option<Condition>> {
    match (header(headers, "if-match"), header(headers, "if-none-match")) {
        (None, None) => Ok(None),
        (None, Some("*")) => Ok(Some(Condition::Absent)),
        (Some(etag), None) if !etag.contains(',') => match etag.parse() {
            Ok(ETagCondition::Any) => Ok(Some(Condition::Present)),
            Ok(ETagCondition::ETag(etag)) => match etag.into_strong() {
                Some(etag) => Ok(Some(Condition::Etag(etag))),
                None => Err(s3_error!(PreconditionFailed, "a weak ETag never satisfies If-Match")),
            },
            Err(_) => Err(s3_error!(InvalidArgument, "If-Match is not an ETag")),
        },
        _ => Err(s3_error!(NotImplemented, "a write takes either If-None-Match: * or If-Match with one ETag")),
    }
}

/// Whether an object is new to the reader, by the headers whose names start with `prefix`. Fails if
/// it is not the object that the reader expects. An ETag takes precedence over a date.
pub fn is_modified(headers: &HeaderMap, prefix: &str, object: &ObjectInfo) -> S3Result<bool> {
    let given = |name: &str| header(headers, &format!("{prefix}{name}"));
    let changed_since = |name: &str| given(name).and_then(parse_date).map(|date| in_seconds(object.modified) > date);
    let expected = match given("if-match") {
        Some(list) => list.split(',').any(|etag| etag.trim() == "*" || is_etag(etag, object)),
        None => changed_since("if-unmodified-since") != Some(true),
    };
    if !expected {
        return Err(s3_error!(PreconditionFailed, "the object is not the one that the request expects"));
    }
    Ok(match given("if-none-match") {
        Some(list) => {
            !list.split(',').map(str::trim).any(|etag| etag == "*" || is_etag(etag.trim_start_matches("W/"), object))
        }
        None => changed_since("if-modified-since") != Some(false),
    })
}

/// Whether `If-Range` lets a range be served; otherwise the reader needs the whole object again.
pub fn range_applies(headers: &HeaderMap, object: &ObjectInfo) -> bool {
    let is_current =
        |validator| is_etag(validator, object) || parse_date(validator) == Some(in_seconds(object.modified));
    header(headers, "if-range").is_none_or(is_current)
}

/// An object's time as every answer gives it. A header has whole seconds only, and a listing must agree with that.
pub fn in_seconds(time: SystemTime) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs())
}

fn is_etag(text: &str, object: &ObjectInfo) -> bool {
    text.trim().trim_matches('"') == object.etag
}

/// Takes all three of HTTP's forms. A condition with anything else is ignored.
fn parse_date(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text).ok()
}
