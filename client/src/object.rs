//! Describing single objects.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use regrow_proto::{
    codes,
    limits::required,
    v1::{self, condition::Test},
};

use crate::{Client, Error, Profile, Result, client::objects};

/// An object as a listing shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectSummary {
    /// Its key.
    pub key: String,
    /// Its length in bytes.
    pub size: u64,
    /// Its ETag as S3 computes it, without quotes: the MD5 of an object that was put whole.
    pub etag: String,
    /// When it was committed.
    pub modified: SystemTime,
}

/// What a writer says about an object. All of it but the tags may take 8 KiB together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// Its media type.
    pub content_type: Option<String>,
    /// The user's own metadata.
    pub metadata: BTreeMap<String, String>,
    /// HTTP headers for a gateway to serve it with, by lower-case name.
    pub headers: BTreeMap<String, String>,
    /// Up to 10 tags, by which a bucket's lifecycle can pick the object. A name has 1 to 128 characters, and a
    /// value up to 256.
    pub tags: BTreeMap<String, String>,
}

/// All that is known of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// Its key.
    pub key: String,
    /// Its length in bytes.
    pub size: u64,
    /// Its ETag as S3 computes it, without quotes: the MD5 of an object that was put whole.
    pub etag: String,
    /// Its BLAKE3 hash in hexadecimal; for an object in parts, the hash of the parts' hashes.
    pub digest: String,
    /// When it was committed.
    pub modified: SystemTime,
    /// Differs each time that bytes are written to the key. Recoding, and changing only attributes, leave it as it is.
    pub version: String,
    /// The code that it is stored in.
    pub profile: Profile,
    /// Whether it is stored as whole copies for being small. Its profile then has k = 1, and n is their number.
    pub in_copies: bool,
    /// What its writer said about it.
    pub attributes: Attributes,
    /// Further checksums that its writer vouched for, by name.
    pub checksums: BTreeMap<String, String>,
    /// The sizes of the parts that it was assembled from; empty if it was put whole.
    pub part_sizes: Vec<u64>,
    pub(crate) part_checksums: Vec<u8>,
}

/// What must be true of a key, at the moment of the change, for the change to be made.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// No object has the key.
    Absent,
    /// Some object has the key. Fails with [`Error::NoSuchObject`] otherwise.
    Present,
    /// The object has this ETag. Fails with [`Error::NoSuchObject`] if there is no object.
    Etag(String),
    /// The object is this [version](ObjectInfo::version). Fails with [`Error::NoSuchObject`] if there is no object.
    Version(String),
}

impl Client {
    /// Describes an object.
    pub async fn stat(&self, bucket: &str, key: &str) -> Result<ObjectInfo> {
        ObjectInfo::new(key, self.describe(bucket, key).await?).await
    }

    pub(crate) async fn describe(&self, bucket: &str, key: &str) -> Result<v1::Object> {
        let request = v1::OpenRequest { bucket: bucket.into(), key: key.into(), stripes: 0 };
        required("object", objects!(self, open, request).await?.object).map_err(Error::damaged)
    }
}

pub(crate) fn time(unix_ms: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(unix_ms)
}

impl ObjectSummary {
    pub(crate) fn new(key: String, summary: &v1::Summary) -> Self {
        Self { key, size: summary.size(), etag: summary.etag(), modified: time(summary.modified_ms) }
    }
}

impl ObjectInfo {
    pub(crate) async fn new(key: &str, object: v1::Object) -> Result<Self> {
        let summary = required("summary", object.summary).map_err(Error::damaged)?;
        let ObjectSummary { key, size, etag, modified } = ObjectSummary::new(key.into(), &summary);
        let version = hex::encode(summary.version_id());
        let content = summary.content.unwrap_or_default();
        Ok(Self {
            key,
            size,
            etag,
            digest: hex::encode(content.blake3),
            modified,
            version,
            profile: codes::load(&object.code).await.map_err(Error::unusable_code)?.profile(),
            in_copies: object.in_copies,
            attributes: Attributes::new(object.attributes.unwrap_or_default()),
            checksums: content.checksums,
            part_sizes: if summary.parts == 0 { Vec::new() } else { object.part_sizes },
            part_checksums: object.part_checksums,
        })
    }
}

impl Attributes {
    pub(crate) fn new(message: v1::Attributes) -> Self {
        let content_type = Some(message.content_type).filter(|text| !text.is_empty());
        Self { content_type, metadata: message.metadata, headers: message.headers, tags: message.tags }
    }

    pub(crate) fn message(self) -> v1::Attributes {
        v1::Attributes {
            content_type: self.content_type.unwrap_or_default(),
            metadata: self.metadata,
            headers: self.headers,
            tags: self.tags,
        }
    }
}

impl Condition {
    pub(crate) fn message(self) -> v1::Condition {
        let test = match self {
            Self::Absent => Test::Absent(v1::Empty {}),
            Self::Present => Test::Present(v1::Empty {}),
            Self::Etag(etag) => Test::Etag(etag),
            // Text that is no version matches no object.
            Self::Version(version) => Test::Upload(hex::decode(version).unwrap_or_default()),
        };
        v1::Condition { test: Some(test) }
    }
}
