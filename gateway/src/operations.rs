//! The operations that are served, with all that each understands, and who may call them.
//!
//! `s3s` skips headers and parameters that it does not know, so `PUT /b/k?renameObject` would
//! empty the object. Hence a list of what is understood: anything else is refused.

use http::{HeaderMap, Method};
use s3s::{
    S3Result,
    access::{S3Access, S3AccessContext},
    s3_error,
};

use crate::{
    checksum::Algorithm,
    edge::{Trace, header, parameters},
    keys::Keys,
};

struct Operation {
    name: &'static str,
    parameters: &'static [&'static str],
    /// Of the `x-amz-` and `if-` headers. A name that ends in `-` stands for all that start so.
    headers: &'static [&'static [&'static str]],
}

const ANY_REQUEST: &[&str] = &[
    "x-amz-date",
    "x-amz-content-sha256",
    // These describe the client or offer something, and ask for nothing.
    "x-amz-user-agent",
    "x-amz-api-version",
    "x-amz-te",
    "x-amz-request-payer",
    "x-amz-checksum-mode",
];
const CHECKSUMS: &[&str] = &["x-amz-checksum-", "x-amz-sdk-checksum-algorithm"];
const CHUNKS: &[&str] = &["x-amz-decoded-content-length", "x-amz-trailer"];
const NEW_OBJECT: &[&str] = &["x-amz-meta-", "x-amz-acl", "x-amz-storage-class"];
const NEW_BUCKET: &[&str] = &["x-amz-acl", "x-amz-object-ownership", "x-amz-bucket-object-lock-enabled"];
const IF_ETAG: &[&str] = &["if-match", "if-none-match"];
const IF_DATE: &[&str] = &["if-modified-since", "if-unmodified-since", "if-range"];
const SOURCE: &[&str] = &[
    "x-amz-copy-source",
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-unmodified-since",
];
const DIRECTIVES: &[&str] = &["x-amz-metadata-directive", "x-amz-tagging-directive", "x-amz-checksum-algorithm"];
const READ: &[&str] = &[
    "versionId",
    "partNumber",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
];
/// What a presigned URL of the older kind has besides the `X-Amz-` parameters of the newer.
const SIGNATURE_V2: &[&str] = &["AWSAccessKeyId", "Expires", "Signature", "content-type", "content-md5"];

/// Headers that are understood only when they ask for what is so anyway.
const ONLY_VALUES: &[(&str, &[&str])] = &[
    ("x-amz-acl", &["private", "bucket-owner-full-control", "bucket-owner-read"]),
    ("x-amz-storage-class", &["STANDARD"]),
    ("x-amz-object-ownership", &["BucketOwnerEnforced"]),
    ("x-amz-bucket-object-lock-enabled", &["false", "False"]),
];

const fn operation(
    name: &'static str,
    parameters: &'static [&'static str],
    headers: &'static [&'static [&'static str]],
) -> Operation {
    Operation { name, parameters, headers }
}

#[rustfmt::skip]
const OPERATIONS: &[Operation] = &[
    operation("ListBuckets", &["prefix", "max-buckets", "continuation-token"], &[]),
    operation("CreateBucket", &[], &[NEW_BUCKET, CHECKSUMS]),
    operation("HeadBucket", &[], &[]),
    operation("DeleteBucket", &[], &[]),
    operation("GetBucketLocation", &["location"], &[]),
    operation("GetBucketVersioning", &["versioning"], &[]),
    operation("ListObjects", &["prefix", "delimiter", "encoding-type", "max-keys", "marker"], &[]),
    operation("ListObjectsV2", &["list-type", "prefix", "delimiter", "encoding-type", "max-keys", "continuation-token", "start-after", "fetch-owner"], &[]),
    operation("ListObjectVersions", &["versions", "prefix", "delimiter", "encoding-type", "max-keys", "key-marker", "version-id-marker"], &[]),
    operation("GetObject", READ, &[IF_ETAG, IF_DATE]),
    operation("HeadObject", READ, &[IF_ETAG, IF_DATE]),
    operation("GetObjectTagging", &["tagging", "versionId"], &[]),
    operation("PutObject", &[], &[NEW_OBJECT, CHECKSUMS, CHUNKS, IF_ETAG]),
    operation("CopyObject", &[], &[NEW_OBJECT, SOURCE, DIRECTIVES, IF_ETAG]),
    operation("DeleteObject", &["versionId"], &[&["if-match"]]),
    operation("DeleteObjects", &["delete"], &[CHECKSUMS]),
    operation("CreateMultipartUpload", &["uploads"], &[NEW_OBJECT, &["x-amz-checksum-algorithm", "x-amz-checksum-type"]]),
    operation("UploadPart", &["uploadId", "partNumber"], &[CHECKSUMS, CHUNKS]),
    operation("UploadPartCopy", &["uploadId", "partNumber"], &[SOURCE, &["x-amz-copy-source-range"]]),
    operation("CompleteMultipartUpload", &["uploadId"], &[CHECKSUMS, IF_ETAG, &["x-amz-mp-object-size"]]),
    operation("AbortMultipartUpload", &["uploadId"], &[]),
    operation("ListParts", &["uploadId", "max-parts", "part-number-marker"], &[]),
    operation("ListMultipartUploads", &["uploads", "prefix", "delimiter", "encoding-type", "max-uploads", "key-marker", "upload-id-marker"], &[]),
];

impl Operation {
    fn check_parameter(&self, name: &str) -> S3Result {
        // S3 leaves `x-` names to the caller, and the edge has made headers of the `x-amz-` ones.
        let is_extension = name.starts_with("x-") || name.starts_with("X-");
        if is_extension || self.parameters.contains(&name) || SIGNATURE_V2.contains(&name) {
            return Ok(());
        }
        Err(s3_error!(NotImplemented, "{} does not support the parameter {name:?}", self.name))
    }

    fn check_header(&self, name: &str, headers: &HeaderMap) -> S3Result {
        let may_change_the_meaning = name.starts_with("x-amz-") || name.starts_with("if-");
        let is_empty = headers.get_all(name).iter().all(|value| value.is_empty());
        if !may_change_the_meaning || is_empty {
            return Ok(());
        }
        let covers = |known: &&str| *known == name || (known.ends_with('-') && name.starts_with(known));
        if !self.headers.iter().copied().flatten().chain(ANY_REQUEST).any(covers) {
            return Err(s3_error!(NotImplemented, "{} does not support the header {name}", self.name));
        }
        if let Some(rest) =
            name.strip_prefix("x-amz-checksum-").filter(|rest| !["algorithm", "type", "mode"].contains(rest))
        {
            Algorithm::parse(rest)?;
        }
        if let Some((_, values)) = ONLY_VALUES.iter().find(|(known, _)| *known == name)
            && let Some(value) = header(headers, name)?.filter(|value| !values.contains(value))
        {
            return Err(s3_error!(NotImplemented, "{name}: {value} is not supported; {} is", values[0]));
        }
        Ok(())
    }
}

/// Admits a request whose signature `s3s` has checked, if it had one, before its body is read.
pub struct Admission(pub Keys);

#[async_trait::async_trait]
impl S3Access for Admission {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result {
        let name = request.s3_op().name();
        let operation = OPERATIONS.iter().find(|operation| operation.name == name);
        if let (Some(operation), Some(trace)) = (operation, request.extensions_mut().get::<Trace>()) {
            trace.set_operation(operation.name);
        }
        let Some(credentials) = request.credentials() else {
            return Err(s3_error!(AccessDenied, "the request is not signed, and nothing here is public"));
        };
        if !matches!(*request.method(), Method::GET | Method::HEAD) && !self.0.may_write(&credentials.access_key) {
            return Err(s3_error!(AccessDenied, "this key is read-only"));
        }
        let operation =
            operation.ok_or_else(|| s3_error!(NotImplemented, "{} is not supported", request.s3_op().name()))?;
        parameters(request.uri()).try_for_each(|(name, _)| operation.check_parameter(&name))?;
        request.headers().keys().try_for_each(|name| operation.check_header(name.as_str(), request.headers()))
    }
}
