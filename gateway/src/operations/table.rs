//! Every operation that is served. A request is for the first one that it fits.

use http::Method;

use super::{
    BodyKind, Handler,
    Need::{self, AnyKey, FindBucket, Inspect, ListObjects, ReadLocation, ReadObject, Write},
    Operation,
    unset::Unset,
};
use crate::request::Level::{self, Bucket, Object, Service};

/// Room for 10,000 parts with their checksums, or for 1,000 of the longest keys, escaped.
const LONG_XML: BodyKind = BodyKind::Xml { max_len: 8 << 20 };
const LIFECYCLE_XML: BodyKind = BodyKind::Xml { max_len: 512 << 10 };
const SHORT_XML: BodyKind = BodyKind::Xml { max_len: 64 << 10 };
const POLICY_JSON: BodyKind = BodyKind::Json { max_len: 20 << 10 };

const IF_ETAG: &[&str] = &["if-match", "if-none-match"];
const IF_DATE: &[&str] = &["if-modified-since", "if-unmodified-since", "if-range"];
const SOURCE: &[&str] = &[
    "x-amz-copy-source",
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-unmodified-since",
];
const VERSION: &[&str] = &["versionId"];
const READ: &[&str] = &["versionId", "partNumber"];
const PART: &[&str] = &["uploadId", "partNumber"];

const GET: Method = Method::GET;
const HEAD: Method = Method::HEAD;
const PUT: Method = Method::PUT;
const POST: Method = Method::POST;
const DELETE: Method = Method::DELETE;

/// An upload from a form. Its fields say who sends it and what for, so it is not routed like the others.
pub static POST_OBJECT: Operation = operation("PostObject", POST, Object, &[], Write).with_body(BodyKind::Data);

#[rustfmt::skip]
pub static OPERATIONS: &[Operation] = &[
    operation("GetObjectAttributes", GET, Object, &["attributes"], Inspect).with_parameters(VERSION).with_headers(&[IF_ETAG, IF_DATE]).handled_by(Handler::ObjectAttributes),
    operation("GetObjectAcl", GET, Object, &["acl"], Inspect).with_parameters(VERSION),
    operation("GetObjectTagging", GET, Object, &["tagging"], Inspect).with_parameters(VERSION),
    operation("GetObjectRetention", GET, Object, &["retention"], Inspect).with_parameters(VERSION).unset(Unset::NoObjectLock),
    operation("GetObjectLegalHold", GET, Object, &["legal-hold"], Inspect).with_parameters(VERSION).unset(Unset::NoObjectLock),
    operation("ListParts", GET, Object, &["uploadId"], Inspect).with_parameters(&["max-parts", "part-number-marker"]),
    operation("GetObject", GET, Object, &[], ReadObject).with_parameters(READ).with_headers(&[IF_ETAG, IF_DATE]),
    operation("HeadObject", HEAD, Object, &[], ReadObject).with_parameters(READ).with_headers(&[IF_ETAG, IF_DATE]),

    operation("PutObjectAcl", PUT, Object, &["acl"], Write).with_parameters(VERSION).with_body(SHORT_XML),
    operation("PutObjectTagging", PUT, Object, &["tagging"], Write).with_parameters(VERSION).with_body(SHORT_XML),
    operation("UploadPartCopy", PUT, Object, PART, Write).with_headers(&[SOURCE, &["x-amz-copy-source-range"]]),
    operation("UploadPart", PUT, Object, PART, Write).with_body(BodyKind::Data),
    operation("CopyObject", PUT, Object, &[], Write).with_headers(&[SOURCE, IF_ETAG]),
    operation("PutObject", PUT, Object, &[], Write).with_headers(&[IF_ETAG]).with_body(BodyKind::Data),
    operation("CreateMultipartUpload", POST, Object, &["uploads"], Write),
    operation("CompleteMultipartUpload", POST, Object, &["uploadId"], Write).with_headers(&[IF_ETAG]).with_body(LONG_XML),
    operation("DeleteObjectTagging", DELETE, Object, &["tagging"], Write).with_parameters(VERSION),
    operation("AbortMultipartUpload", DELETE, Object, &["uploadId"], Write),
    operation("DeleteObject", DELETE, Object, &[], Write).with_parameters(VERSION).with_headers(&[&["if-match"]]),

    operation("GetBucketAcl", GET, Bucket, &["acl"], Inspect),
    operation("GetBucketCors", GET, Bucket, &["cors"], Inspect),
    operation("GetBucketLifecycleConfiguration", GET, Bucket, &["lifecycle"], Inspect),
    operation("GetBucketLocation", GET, Bucket, &["location"], ReadLocation),
    operation("GetBucketPolicy", GET, Bucket, &["policy"], Inspect),
    operation("GetBucketPolicyStatus", GET, Bucket, &["policyStatus"], Inspect),
    operation("GetBucketTagging", GET, Bucket, &["tagging"], Inspect),

    never_set("GetBucketAccelerateConfiguration", &["accelerate"], Unset::Empty("AccelerateConfiguration")),
    never_set("GetBucketLogging", &["logging"], Unset::Empty("BucketLoggingStatus")),
    never_set("GetBucketNotificationConfiguration", &["notification"], Unset::Empty("NotificationConfiguration")),
    never_set("GetBucketVersioning", &["versioning"], Unset::Empty("VersioningConfiguration")),
    never_set("GetBucketRequestPayment", &["requestPayment"], Unset::OwnerPays),
    never_set("GetBucketEncryption", &["encryption"], Unset::NotFound("ServerSideEncryptionConfigurationNotFoundError")),
    never_set("GetBucketOwnershipControls", &["ownershipControls"], Unset::NotFound("OwnershipControlsNotFoundError")),
    never_set("GetBucketReplication", &["replication"], Unset::NotFound("ReplicationConfigurationNotFoundError")),
    never_set("GetBucketWebsite", &["website"], Unset::NotFound("NoSuchWebsiteConfiguration")),
    never_set("GetObjectLockConfiguration", &["object-lock"], Unset::NotFound("ObjectLockConfigurationNotFoundError")),
    never_set("GetPublicAccessBlock", &["publicAccessBlock"], Unset::NotFound("NoSuchPublicAccessBlockConfiguration")),
    never_set("GetBucketAnalyticsConfiguration", &["analytics", "id"], Unset::NotFound("NoSuchConfiguration")),
    never_set("GetBucketIntelligentTieringConfiguration", &["intelligent-tiering", "id"], Unset::NotFound("NoSuchConfiguration")),
    never_set("GetBucketInventoryConfiguration", &["inventory", "id"], Unset::NotFound("NoSuchConfiguration")),
    never_set("GetBucketMetricsConfiguration", &["metrics", "id"], Unset::NotFound("NoSuchConfiguration")),
    never_set("ListBucketAnalyticsConfigurations", &["analytics"], Unset::EmptyList("ListBucketAnalyticsConfigurationResult")),
    never_set("ListBucketIntelligentTieringConfigurations", &["intelligent-tiering"], Unset::EmptyList("ListBucketIntelligentTieringConfigurationsOutput")),
    never_set("ListBucketInventoryConfigurations", &["inventory"], Unset::EmptyList("ListInventoryConfigurationsResult")),
    never_set("ListBucketMetricsConfigurations", &["metrics"], Unset::EmptyList("ListMetricsConfigurationsResult")),

    operation("ListMultipartUploads", GET, Bucket, &["uploads"], Inspect).with_parameters(&["prefix", "delimiter", "encoding-type", "max-uploads", "key-marker", "upload-id-marker"]),
    operation("ListObjectVersions", GET, Bucket, &["versions"], Inspect).with_parameters(&["prefix", "delimiter", "encoding-type", "max-keys", "key-marker", "version-id-marker"]),
    operation("ListObjectsV2", GET, Bucket, &["list-type=2"], ListObjects).with_parameters(&["prefix", "delimiter", "encoding-type", "max-keys", "continuation-token", "start-after", "fetch-owner"]),
    operation("ListObjects", GET, Bucket, &[], ListObjects).with_parameters(&["prefix", "delimiter", "encoding-type", "max-keys", "marker"]),
    operation("HeadBucket", HEAD, Bucket, &[], FindBucket),

    operation("PutBucketAcl", PUT, Bucket, &["acl"], Write).with_body(SHORT_XML),
    operation("PutBucketCors", PUT, Bucket, &["cors"], Write).with_body(SHORT_XML),
    operation("PutBucketLifecycleConfiguration", PUT, Bucket, &["lifecycle"], Write).with_body(LIFECYCLE_XML),
    operation("PutBucketPolicy", PUT, Bucket, &["policy"], Write).with_body(POLICY_JSON),
    operation("PutBucketTagging", PUT, Bucket, &["tagging"], Write).with_body(SHORT_XML),
    operation("CreateBucket", PUT, Bucket, &[], Write).with_body(SHORT_XML),
    operation("DeleteObjects", POST, Bucket, &["delete"], Write).with_body(LONG_XML),

    operation("DeleteBucketCors", DELETE, Bucket, &["cors"], Write),
    operation("DeleteBucketLifecycle", DELETE, Bucket, &["lifecycle"], Write),
    operation("DeleteBucketPolicy", DELETE, Bucket, &["policy"], Write),
    operation("DeleteBucketTagging", DELETE, Bucket, &["tagging"], Write),
    operation("DeleteBucketEncryption", DELETE, Bucket, &["encryption"], Write).unset(Unset::NothingToDelete),
    operation("DeleteBucketOwnershipControls", DELETE, Bucket, &["ownershipControls"], Write).unset(Unset::NothingToDelete),
    operation("DeleteBucketReplication", DELETE, Bucket, &["replication"], Write).unset(Unset::NothingToDelete),
    operation("DeleteBucketWebsite", DELETE, Bucket, &["website"], Write).unset(Unset::NothingToDelete),
    operation("DeletePublicAccessBlock", DELETE, Bucket, &["publicAccessBlock"], Write).unset(Unset::NothingToDelete),
    operation("DeleteBucket", DELETE, Bucket, &[], Write),

    operation("ListBuckets", GET, Service, &[], AnyKey).with_parameters(&["prefix", "max-buckets", "continuation-token"]),
];

const fn operation(
    name: &'static str,
    method: Method,
    level: Level,
    selectors: &'static [&'static str],
    need: Need,
) -> Operation {
    Operation {
        name,
        method,
        level,
        selectors,
        need,
        parameters: &[],
        headers: &[],
        body: BodyKind::None,
        handler: Handler::S3s,
    }
}

/// Reading a configuration of a bucket that cannot be put.
const fn never_set(name: &'static str, selectors: &'static [&'static str], answer: Unset) -> Operation {
    operation(name, GET, Bucket, selectors, Inspect).unset(answer)
}

impl Operation {
    const fn with_parameters(mut self, parameters: &'static [&'static str]) -> Self {
        self.parameters = parameters;
        self
    }

    const fn with_headers(mut self, headers: &'static [&'static [&'static str]]) -> Self {
        self.headers = headers;
        self
    }

    const fn with_body(mut self, body: BodyKind) -> Self {
        self.body = body;
        self
    }

    const fn handled_by(mut self, handler: Handler) -> Self {
        self.handler = handler;
        self
    }

    const fn unset(self, answer: Unset) -> Self {
        self.handled_by(Handler::Unset(answer))
    }
}
