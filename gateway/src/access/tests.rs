//! Every operation against every kind of caller.

use super::*;
use crate::{
    operations::{self, OPERATIONS, POST_OBJECT},
    request::Level,
};

const PUBLIC_READS: [&str; 6] =
    ["GetObject", "HeadObject", "ListObjects", "ListObjectsV2", "HeadBucket", "GetBucketLocation"];
const PRIVATE_READS: &str = "GetObjectAttributes GetObjectAcl GetObjectTagging GetObjectRetention GetObjectLegalHold ListParts \
    GetBucketAcl GetBucketCors GetBucketLifecycleConfiguration GetBucketPolicy GetBucketPolicyStatus GetBucketTagging \
    GetBucketAccelerateConfiguration GetBucketLogging GetBucketNotificationConfiguration GetBucketVersioning \
    GetBucketRequestPayment GetBucketEncryption GetBucketOwnershipControls GetBucketReplication GetBucketWebsite \
    GetObjectLockConfiguration GetPublicAccessBlock GetBucketAnalyticsConfiguration GetBucketIntelligentTieringConfiguration \
    GetBucketInventoryConfiguration GetBucketMetricsConfiguration ListBucketAnalyticsConfigurations \
    ListBucketIntelligentTieringConfigurations ListBucketInventoryConfigurations ListBucketMetricsConfigurations \
    ListMultipartUploads ListObjectVersions";
const WRITES: &str = "PutObjectAcl PutObjectTagging UploadPartCopy UploadPart CopyObject PutObject PostObject \
    CreateMultipartUpload CompleteMultipartUpload DeleteObjectTagging AbortMultipartUpload DeleteObject DeleteObjects \
    PutBucketAcl PutBucketCors PutBucketLifecycleConfiguration PutBucketPolicy PutBucketTagging CreateBucket \
    DeleteBucketCors DeleteBucketLifecycle DeleteBucketPolicy DeleteBucketTagging DeleteBucketEncryption \
    DeleteBucketOwnershipControls DeleteBucketReplication DeleteBucketWebsite DeletePublicAccessBlock DeleteBucket";

/// The most that a policy can allow.
const WIDE_OPEN: &str = r#"{"Statement": {"Effect": "Allow", "Principal": "*",
    "Action": ["s3:GetObject", "s3:GetObjectVersion", "s3:ListBucket", "s3:GetBucketLocation"],
    "Resource": ["arn:aws:s3:::b", "arn:aws:s3:::b/*"]}}"#;

/// What a kind of caller gets in the bucket `b`.
struct Row {
    caller: Caller,
    lists_buckets: bool,
    reads: bool,
    writes: bool,
}

fn rows() -> Vec<Row> {
    let key = |rights: Rights, reads, writes| Row {
        caller: Caller::Key(Arc::new(rights)),
        lists_buckets: true,
        reads,
        writes,
    };
    let on = |names: &[&str], power| Rights::in_buckets(names.iter().map(|&name| name.into()), power);
    vec![
        Row { caller: Caller::Anonymous, lists_buckets: false, reads: false, writes: false },
        key(Rights::everywhere(Power::ReadWrite), true, true),
        key(Rights::everywhere(Power::ReadOnly), true, false),
        key(on(&["a", "b"], Power::ReadWrite), true, true),
        key(on(&["b"], Power::ReadOnly), true, false),
        key(on(&["bb", "a", ""], Power::ReadWrite), false, false),
        key(on(&["bb"], Power::ReadOnly), false, false),
    ]
}

/// The plainest request for an operation.
fn request_for(operation: &Operation) -> RequestHead {
    let path = match operation.level {
        Level::Service => "/",
        Level::Bucket => "/b",
        Level::Object => "/b/k",
    };
    let source = operation.is_copy().then_some(("x-amz-copy-source", "/b/source"));
    RequestHead::of(operation.method.as_str(), &format!("{path}?{}", operation.selectors.join("&")), source.as_slice())
}

#[test]
fn every_operation_is_allowed_to_exactly_the_callers_that_may() {
    let wide_open = Policy::parse(WIDE_OPEN, "b").unwrap();
    for operation in OPERATIONS.iter().chain([&POST_OBJECT]) {
        let name = operation.name;
        let is_among = |names: &str| names.split(' ').any(|listed| listed == name);
        let head = request_for(operation);
        for row in rows() {
            let has_the_right = match name {
                "ListBuckets" => row.lists_buckets,
                _ if PUBLIC_READS.contains(&name) || is_among(PRIVATE_READS) => row.reads,
                _ if is_among(WRITES) => row.writes,
                _ => panic!("give {name} a place in this test"),
            };
            let in_private = if has_the_right { Verdict::AllowedByKey } else { Verdict::Denied };
            let in_public =
                if !has_the_right && PUBLIC_READS.contains(&name) { Verdict::AllowedByPolicy } else { in_private };
            let access_request = AccessRequest::of(operation, &head);
            assert_eq!(decide(&row.caller, access_request, None), in_private, "{name} by {:?}", row.caller);
            assert_eq!(
                decide(&row.caller, access_request, Some(&wide_open)),
                in_public,
                "{name} by {:?}, in public",
                row.caller
            );
        }
    }
}

#[test]
fn every_operation_is_reached_by_its_own_request() {
    for operation in OPERATIONS {
        assert_eq!(operations::route(&request_for(operation)).map(|routed| routed.name), Some(operation.name));
    }
}

#[test]
fn the_source_of_a_copy_needs_a_right_of_its_own() {
    for spelling in ["b/k", "/b/k", "%2Fb%2Fk", "b/k?versionId=null", "b/../a/k"] {
        let source = RequestHead::of("PUT", "/a/copy", &[("x-amz-copy-source", spelling)]).copy_source().unwrap();
        for row in rows() {
            let is_allowed = decide(&row.caller, AccessRequest::to_copy_from(&source), None) != Verdict::Denied;
            assert_eq!(is_allowed, row.reads, "{spelling} by {:?}", row.caller);
        }
    }
}
