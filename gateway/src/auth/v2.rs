//! Signature Version 2 in a URL, which is how boto3 and s3cmd presign unless they are told otherwise.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::{Engine, prelude::BASE64_STANDARD};
use regrow_proto::v1::CheckSignatureRequest;
use s3s::{S3Result, s3_error};

use super::{MAX_CLOCK_SKEW_SECONDS, MAX_URL_LIFE_SECONDS, url_has_expired, url_lasts_too_long};
use crate::{
    operations,
    request::{Level, RequestHead, text_of},
};

/// What has to be checked of a request. It covers every `x-amz-` header.
pub fn to_check(head: &RequestHead) -> S3Result<CheckSignatureRequest> {
    let expires = head.parameter("Expires").unwrap_or_default();
    check_expiry(expires)?;
    let signature = BASE64_STANDARD.decode(head.parameter("Signature").unwrap_or_default()).unwrap_or_default();
    let value_of = |name: &str| {
        let values: Vec<_> = head.headers.get_all(name).iter().map(text_of).collect();
        values.join(",")
    };
    let mut text = format!("{}\n{}\n{}\n{expires}\n", head.method, value_of("content-md5"), value_of("content-type"));
    let mut names: Vec<_> =
        head.headers.keys().map(|name| name.as_str()).filter(|name| name.starts_with("x-amz-")).collect();
    names.sort_unstable();
    for name in names {
        text += &format!("{name}:{}\n", value_of(name).trim());
    }
    let query = signed_query(head);
    Ok(CheckSignatureRequest {
        access_key: head.parameter("AWSAccessKeyId").unwrap_or_default().into(),
        scope: None,
        strings_to_sign: paths(head).iter().map(|path| format!("{text}{path}{query}")).collect(),
        signature,
    })
}

fn check_expiry(expires: &str) -> S3Result {
    let seconds: u64 =
        expires.parse().map_err(|_| s3_error!(AccessDenied, "Expires must be a time in Unix seconds"))?;
    let now = SystemTime::now();
    let latest = now + Duration::from_secs(MAX_URL_LIFE_SECONDS + MAX_CLOCK_SKEW_SECONDS);
    let end = UNIX_EPOCH.checked_add(Duration::from_secs(seconds)).filter(|&end| end <= latest);
    let end = end.ok_or_else(url_lasts_too_long)?;
    if now > end { Err(url_has_expired(end)) } else { Ok(()) }
}

/// The ways in which clients write the bucket and the key when they sign.
fn paths(head: &RequestHead) -> Vec<String> {
    let bucket = &head.target.bucket;
    match head.target.level() {
        Level::Bucket => vec![format!("/{bucket}/"), format!("/{bucket}")],
        Level::Object if head.is_virtual_host => vec![format!("/{bucket}{}", head.uri.path())],
        Level::Object | Level::Service => vec![head.uri.path().into()],
    }
}

/// All the parameters that choose an operation are among these, so a URL cannot be used for another.
fn signed_query(head: &RequestHead) -> String {
    let is_signed =
        |name: &str| name.starts_with("response-") || operations::is_subresource_at(head.target.level(), name);
    let mut signed: Vec<_> = head.parameters.iter().filter(|(name, _)| is_signed(name)).collect();
    signed.sort_by_key(|(name, _)| name);
    let write =
        |(name, value): &(String, String)| if value.is_empty() { name.clone() } else { format!("{name}={value}") };
    let query: Vec<_> = signed.into_iter().map(write).collect();
    if query.is_empty() { String::new() } else { format!("?{}", query.join("&")) }
}
