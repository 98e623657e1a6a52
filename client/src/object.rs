//! Describing, inspecting and deleting single objects.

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

/// What a writer says about an object. All of it together may take 8 KiB.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// Its media type.
    pub content_type: Option<String>,
    /// The user's own metadata.
    pub metadata: BTreeMap<String, String>,
    /// HTTP headers for a gateway to serve it with, by lower-case name.
    pub headers: BTreeMap<String, String>,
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
    /// Differs each time that the key is written.
    pub version: String,
    /// The code that it is stored in.
    pub profile: Profile,
    /// What its writer said about it.
    pub attributes: Attributes,
    /// Further checksums that its writer vouched for, by name.
    pub checksums: BTreeMap<String, String>,
    /// The sizes of the parts that it was assembled from; empty if it was put whole.
    pub part_sizes: Vec<u64>,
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
}

impl Client {
    /// Describes an object.
    pub async fn stat(&self, bucket: &str, key: &str) -> Result<ObjectInfo> {
        let request = v1::OpenRequest { bucket: bucket.into(), key: key.into(), stripes: 0 };
        let object = objects!(self, open, request).await?.object;
        ObjectInfo::new(key, required("object", object).map_err(Error::damaged)?)
    }

    /// Deletes an object, and says whether there was one. Reads in progress go on to their end.
    pub async fn delete(&self, bucket: &str, key: &str) -> Result<bool> {
        let found = match self.stat(bucket, key).await {
            Err(Error::NoSuchObject(_)) => return Ok(false),
            found => found?,
        };
        // Naming the version makes a retry harmless to an object that was put in the meantime. If
        // one was, this deletion counts as having come just before that put.
        let test = Test::Upload(hex::decode(found.version).map_err(Error::damaged)?);
        match self.delete_where(bucket, key, v1::Condition { test: Some(test) }).await {
            Ok(()) | Err(Error::NoSuchObject(_) | Error::ConditionFailed(_)) => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// Deletes an object if the condition holds. Fails with [`Error::NoSuchObject`] if there is none.
    pub async fn delete_if(&self, bucket: &str, key: &str, condition: Condition) -> Result<()> {
        self.delete_where(bucket, key, condition.message()).await
    }

    async fn delete_where(&self, bucket: &str, key: &str, condition: v1::Condition) -> Result<()> {
        let request = v1::DeleteRequest { bucket: bucket.into(), key: key.into(), condition: Some(condition) };
        objects!(self, delete, request).await.map(drop)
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
    pub(crate) fn new(key: &str, object: v1::Object) -> Result<Self> {
        let summary = required("summary", object.summary).map_err(Error::damaged)?;
        let ObjectSummary { key, size, etag, modified } = ObjectSummary::new(key.into(), &summary);
        let content = summary.content.unwrap_or_default();
        Ok(Self {
            key,
            size,
            etag,
            digest: hex::encode(content.blake3),
            modified,
            version: hex::encode(summary.upload),
            profile: codes::from_description(&object.code).map_err(Error::damaged)?.profile(),
            attributes: Attributes::new(object.attributes.unwrap_or_default()),
            checksums: content.checksums,
            part_sizes: if summary.parts == 0 { Vec::new() } else { object.part_sizes },
        })
    }
}

impl Attributes {
    pub(crate) fn new(message: v1::Attributes) -> Self {
        let content_type = Some(message.content_type).filter(|text| !text.is_empty());
        Self { content_type, metadata: message.metadata, headers: message.headers }
    }

    pub(crate) fn message(self) -> v1::Attributes {
        v1::Attributes {
            content_type: self.content_type.unwrap_or_default(),
            metadata: self.metadata,
            headers: self.headers,
        }
    }
}

impl Condition {
    pub(crate) fn message(self) -> v1::Condition {
        let test = match self {
            Self::Absent => Test::Absent(v1::Empty {}),
            Self::Present => Test::Present(v1::Empty {}),
            Self::Etag(etag) => Test::Etag(etag),
        };
        v1::Condition { test: Some(test) }
    }
}
