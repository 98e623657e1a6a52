//! Refusing the headers and parameters that an operation lacks and cannot ignore.
//!
//! Most of what is unknown is a hint, and is ignored. What is refused is whatever would leave the caller believing
//! something false: that an object is encrypted, locked, shared or appended to, or that a condition was tested.

use s3s::{S3Result, s3_error};

use super::{Need, OPERATIONS, Operation, is_subresource_at};
use crate::{checksum::Algorithm, request::RequestHead, store::OWNER};

/// A family of headers that asks for a feature.
struct Feature {
    /// What their names start with.
    prefix: &'static str,
    /// Values that ask for nothing more than is so anyway.
    harmless: &'static [&'static str],
    /// What to do instead, if anything.
    advice: &'static str,
}

const USE_A_POLICY: &str = "; a bucket policy can make objects public, and `regrow key` gives others access";
const fn feature(prefix: &'static str, harmless: &'static [&'static str]) -> Feature {
    Feature { prefix, harmless, advice: "" }
}

/// In each list, the first entry that fits a header decides.
const IN_ANY_REQUEST: &[Feature] = &[
    feature("x-amz-server-side-encryption-bucket-key-enabled", &["false"]),
    feature("x-amz-server-side-encryption", &[]),
    feature("x-amz-expected-bucket-owner", &[OWNER]),
    feature("x-amz-source-expected-bucket-owner", &[OWNER]),
    Feature { advice: "; unset the session token", ..feature("x-amz-security-token", &[]) },
];
const IN_A_WRITE: &[Feature] = &[
    Feature {
        advice: USE_A_POLICY,
        ..feature("x-amz-acl", &["private", "bucket-owner-full-control", "bucket-owner-read"])
    },
    Feature { advice: USE_A_POLICY, ..feature("x-amz-grant-", &[]) },
    feature("x-amz-object-lock-legal-hold", &["OFF"]),
    feature("x-amz-object-lock-", &[]),
    feature("x-amz-bucket-object-lock-", &["false"]),
    // Those that can be read at once differ only in price.
    feature(
        "x-amz-storage-class",
        &["STANDARD", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING", "REDUCED_REDUNDANCY", "GLACIER_IR"],
    ),
    feature("x-amz-transition-default-minimum-object-size", &[crate::settings::lifecycle::TRANSITION_MINIMUM]),
    feature("x-amz-copy-source", &[]),
    feature("x-amz-rename-source", &[]),
    feature("x-amz-write-offset-bytes", &[]),
    feature("x-amz-website-redirect-location", &[]),
    // A body with this would be only a piece of the object.
    feature("content-range", &[]),
];

pub fn screen(operation: &Operation, head: &RequestHead) -> S3Result {
    for (name, value) in &head.parameters {
        if !operation.understands_parameter(name) && !may_ignore_parameter(operation, name, value) {
            // The operation's name would mislead, as a request for an unserved subresource comes to it by default.
            return Err(s3_error!(
                NotImplemented,
                "{} is not supported here with the parameter {name:?}",
                operation.method
            ));
        }
    }
    let mut names = head.headers.keys().map(|name| name.as_str()).filter(|name| !operation.understands_header(name));
    names.try_for_each(|name| head.header(name).map_or(Ok(()), |value| screen_header(operation, name, value)))
}

fn may_ignore_parameter(operation: &Operation, name: &str, value: &str) -> bool {
    if is_subresource_at(operation.level, name) {
        return false;
    }
    // Subresources have no value, so one that S3 adds later is not taken for a plain put or delete. Pages
    // add any kind of parameter to the address of an image, to get round caches.
    let may_be_a_subresource = value.is_empty() && operation.need != Need::ReadObject;
    let is_known = || OPERATIONS.iter().any(|other| other.parameters.contains(&name));
    let is_extension = name.starts_with("x-") || name.starts_with("X-");
    !may_be_a_subresource || is_extension || is_known()
}

fn screen_header(operation: &Operation, name: &str, value: &str) -> S3Result {
    let is_condition = name.starts_with("if-") || (name.starts_with("x-amz-") && name.contains("-if-"));
    let is_metadata = name.starts_with("x-amz-meta-");
    if is_condition && !is_metadata && !may_ignore_condition(operation, name, value) {
        return Err(s3_error!(NotImplemented, "{} cannot test the condition {name}", operation.name));
    }
    if let Some(algorithm) =
        name.strip_prefix("x-amz-checksum-").filter(|rest| !["algorithm", "type", "mode"].contains(rest))
    {
        Algorithm::parse(algorithm)?;
    }
    let in_this_request = if operation.method.is_safe() { &[] } else { IN_A_WRITE };
    let Some(feature) = IN_ANY_REQUEST.iter().chain(in_this_request).find(|feature| name.starts_with(feature.prefix))
    else {
        return Ok(());
    };
    if feature.harmless.iter().any(|harmless| harmless.eq_ignore_ascii_case(value)) {
        return Ok(());
    }
    // The value of any other header here may be a key or a token.
    let shown = if feature.harmless.is_empty() { name.to_owned() } else { format!("{name}: {value}") };
    Err(s3_error!(NotImplemented, "{} does not support the header {shown}{}", operation.name, feature.advice))
}

/// These are the cases in which HTTP says that a condition is ignored, or that it holds.
fn may_ignore_condition(operation: &Operation, name: &str, value: &str) -> bool {
    match name {
        "if-modified-since" | "if-range" => true,
        // Listings and settings have neither a date nor an ETag.
        "if-unmodified-since" => operation.method.is_safe() || httpdate::parse_http_date(value).is_err(),
        "if-none-match" => operation.method.is_safe() && value != "*",
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::operations::route;

    /// The operation that a request comes to, or "refused".
    fn outcome(method: &str, target: &str, headers: &[(&str, &str)]) -> &'static str {
        let head = RequestHead::of(method, target, headers);
        route(&head).filter(|operation| screen(operation, &head).is_ok()).map_or("refused", |operation| operation.name)
    }

    #[test]
    fn unknown_parameters_are_ignored_unless_they_may_name_another_operation() {
        for (method, target, expected) in [
            ("GET", "/b/k?v=3&1700000000&location=paris&policy", "GetObject"),
            ("PUT", "/b/k?x-id=PutObject&trace=1&x-empty", "PutObject"),
            ("GET", "/b?list-type=2&marker=&metadata=true", "ListObjectsV2"),
            ("GET", "/b?list-type=1", "ListObjects"),
            ("GET", "/?bucket-region=us-east-1", "ListBuckets"),
            ("GET", "/b/k?torrent", "refused"),
            ("GET", "/b?somethingNew", "refused"),
            ("PUT", "/b/k?renameObject", "refused"),
            ("PUT", "/b/k?somethingNew", "refused"),
            ("PUT", "/b/k?retention=", "refused"),
            ("PUT", "/b/k?legal-hold=x", "refused"),
            ("PUT", "/b/k?uploadId=1", "refused"),
            ("PUT", "/b/k?partNumber=1", "refused"),
            ("PUT", "/b/k?versionId=1", "refused"),
            ("PUT", "/b/k?acl&tagging", "refused"),
            ("PUT", "/b?versioning", "refused"),
            ("DELETE", "/b?metrics&id=1", "refused"),
            ("DELETE", "/b?somethingNew", "refused"),
            ("DELETE", "/b/k?acl", "refused"),
        ] {
            assert_eq!(outcome(method, target, &[]), expected, "{method} {target}");
        }
    }

    #[test]
    fn hints_and_defaults_are_ignored() {
        for (method, target, name, value) in [
            ("GET", "/b", "x-amz-optional-object-attributes", "RestoreStatus"),
            ("GET", "/b", "if-none-match", "\"cached\""),
            ("GET", "/b", "if-modified-since", "Sun, 06 Nov 1994 08:49:37 GMT"),
            ("GET", "/b/k", "x-amz-acl", "public-read"),
            ("PUT", "/b/k", "x-amz-never-heard-of", "1"),
            ("PUT", "/b/k", "x-amz-meta-what-if-not", "1"),
            ("PUT", "/b/k", "x-amz-object-lock-legal-hold", "OFF"),
            ("PUT", "/b/k", "x-amz-server-side-encryption-bucket-key-enabled", "false"),
            ("PUT", "/b/k", "x-amz-storage-class", "STANDARD_IA"),
            ("PUT", "/b/k", "x-amz-server-side-encryption", ""),
            ("PUT", "/b/k", "if-modified-since", "Sun, 06 Nov 1994 08:49:37 GMT"),
            ("PUT", "/b/k", "if-unmodified-since", "no date"),
            ("PUT", "/b", "x-amz-bucket-object-lock-enabled", "False"),
            ("PUT", "/b", "x-amz-object-ownership", "ObjectWriter"),
            ("DELETE", "/b/k", "x-amz-bypass-governance-retention", "true"),
        ] {
            assert_ne!(outcome(method, target, &[(name, value)]), "refused", "{method} {target} {name}");
        }
    }

    #[test]
    fn promises_that_cannot_be_kept_are_refused() {
        for (method, target, name, value) in [
            ("GET", "/b/k", "x-amz-server-side-encryption-customer-key", "secret"),
            ("GET", "/b", "if-match", "\"etag\""),
            ("PUT", "/b/k", "x-amz-server-side-encryption", "AES256"),
            ("PUT", "/b/k", "x-amz-object-lock-legal-hold", "ON"),
            ("PUT", "/b/k", "x-amz-object-lock-retain-until-date", "2100-01-01T00:00:00Z"),
            ("PUT", "/b/k", "x-amz-acl", "public-read"),
            ("PUT", "/b/k", "x-amz-grant-read", "id=other"),
            ("PUT", "/b/k", "x-amz-write-offset-bytes", "4"),
            ("PUT", "/b/k", "content-range", "bytes 4-7/8"),
            ("PUT", "/b/k", "x-amz-checksum-xxhash64", "AAAA"),
            ("PUT", "/b/k", "x-amz-copy-source-range", "bytes=0-1"),
            ("PUT", "/b/k", "if-unmodified-since", "Sun, 06 Nov 1994 08:49:37 GMT"),
            ("PUT", "/b/k?tagging", "if-match", "\"etag\""),
            ("PUT", "/b", "x-amz-bucket-object-lock-enabled", "true"),
            ("DELETE", "/b/k", "x-amz-if-match-size", "1"),
            ("DELETE", "/b/k", "if-none-match", "*"),
        ] {
            assert_eq!(outcome(method, target, &[(name, value)]), "refused", "{method} {target} {name}");
        }
    }
}
