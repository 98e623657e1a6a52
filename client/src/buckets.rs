//! Buckets.

use std::time::SystemTime;

use regrow_proto::{auto::AUTO, v1};

use crate::{Client, Error, Profile, Result, client::objects, object::time};

/// A bucket.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BucketInfo {
    /// Its name.
    pub name: String,
    /// The code for its objects, unless a put names another.
    pub profile: Profile,
    /// Its profile is `auto`, so `profile` changes with the cluster's hosts and disks.
    pub is_auto: bool,
    /// When it was made.
    pub created: SystemTime,
    /// What it holds; `None` while the coordinator is still counting.
    pub usage: Option<BucketUsage>,
}

/// A bucket's current objects, counted exactly. Open uploads and deleted objects are not among them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BucketUsage {
    /// How many there are.
    pub objects: u64,
    /// The sum of their sizes.
    pub bytes: u64,
    /// The stripes that they are stored in.
    pub stripes: u64,
}

impl BucketInfo {
    fn new(bucket: v1::Bucket) -> Result<Self> {
        let profile = bucket.profile.parse().map_err(Error::unusable_code)?;
        let usage =
            bucket.usage.map(|v1::BucketUsage { objects, bytes, stripes }| BucketUsage { objects, bytes, stripes });
        Ok(Self { name: bucket.name, profile, is_auto: bucket.auto, created: time(bucket.created_ms), usage })
    }
}

impl Client {
    /// Makes a bucket whose objects use `profile`, or the cluster's default. A name is 1 to 63 of
    /// `a-z`, `0-9`, `-`, `.` and `_`.
    pub async fn create_bucket(&self, name: &str, profile: Option<&Profile>) -> Result<()> {
        let profile = profile.map(ToString::to_string).unwrap_or_default();
        objects!(self, create_bucket, v1::CreateBucketRequest { bucket: name.into(), profile }).await.map(drop)
    }

    /// Makes a bucket with the profile `auto`: each object gets the code that suits the cluster when it is stored.
    pub async fn create_auto_bucket(&self, name: &str) -> Result<()> {
        let request = v1::CreateBucketRequest { bucket: name.into(), profile: AUTO.into() };
        objects!(self, create_bucket, request).await.map(drop)
    }

    /// Makes a bucket with the default profile, unless it exists.
    pub async fn ensure_bucket(&self, name: &str) -> Result<()> {
        match self.create_bucket(name, None).await {
            Err(Error::BucketExists(_)) => Ok(()),
            other => other,
        }
    }

    /// Deletes a bucket that has no objects, and aborts its open uploads.
    pub async fn delete_bucket(&self, name: &str) -> Result<()> {
        objects!(self, delete_bucket, v1::BucketName { bucket: name.into() }).await.map(drop)
    }

    /// Describes a bucket.
    pub async fn bucket(&self, name: &str) -> Result<BucketInfo> {
        BucketInfo::new(objects!(self, get_bucket, v1::BucketName { bucket: name.into() }).await?)
    }

    /// All buckets, by name.
    pub async fn buckets(&self) -> Result<Vec<BucketInfo>> {
        let mut buckets: Vec<BucketInfo> = Vec::new();
        loop {
            let after = buckets.last().map(|bucket| bucket.name.clone()).unwrap_or_default();
            let page = objects!(self, list_buckets, v1::ListBucketsRequest { after }).await?;
            for bucket in page.buckets {
                buckets.push(BucketInfo::new(bucket)?);
            }
            if !page.more {
                return Ok(buckets);
            }
        }
    }
}
