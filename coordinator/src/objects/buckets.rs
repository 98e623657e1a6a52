//! Buckets.

use std::ops::Bound;

use regrow_codec::{Code, Profile};
use regrow_proto::{
    blocking, codes,
    id::UploadId,
    limits::{Invalid, MAX_PAGE, at_most, check_bucket},
    v1::{self, Empty},
};

use super::cut;
use crate::{
    catalog::{Batch, keys, records::BucketRecord},
    error::{Error, Result},
    leader::Leader,
};

/// The leader keeps them all in memory.
const MAX_BUCKETS: usize = 100_000;

/// The code for a profile as a client spells it; none if it gave none.
pub(super) async fn code_for(profile: &str) -> Result<Option<Code>> {
    if profile.is_empty() {
        return Ok(None);
    }
    at_most("bytes in a profile", profile.len(), 256)?;
    let profile: Profile = profile.parse().map_err(Invalid::from)?;
    Ok(Some(blocking(move || codes::from_profile(&profile)).await?))
}

fn describe(bucket: &BucketRecord) -> Result<v1::Bucket> {
    let profile = codes::from_description(&bucket.code)?.profile().to_string();
    Ok(v1::Bucket { name: bucket.name.clone(), profile, created_ms: bucket.created_ms })
}

impl Leader {
    pub async fn bucket(&self, name: &str) -> Result<BucketRecord> {
        check_bucket(name)?;
        self.buckets.read().await.get(name).cloned().ok_or_else(|| Error::NoSuchBucket(name.into()))
    }

    pub async fn get_bucket(&self, request: v1::BucketName) -> Result<v1::Bucket> {
        describe(&self.bucket(&request.bucket).await?)
    }

    pub async fn list_buckets(&self, request: v1::ListBucketsRequest) -> Result<v1::ListBucketsResponse> {
        let all = self.buckets.read().await;
        let page = all.range((Bound::Excluded(request.after), Bound::Unbounded)).take(MAX_PAGE + 1);
        let mut buckets = page.map(|(_, bucket)| describe(bucket)).collect::<Result<_>>()?;
        Ok(v1::ListBucketsResponse { more: cut(&mut buckets, MAX_PAGE), buckets })
    }

    pub async fn create_bucket(&self, request: v1::CreateBucketRequest) -> Result<Empty> {
        let name = request.bucket;
        check_bucket(&name)?;
        let code = code_for(&request.profile).await?.unwrap_or_else(|| self.policy.code.clone());
        // Most calls only make sure of a bucket, and those need not hold up commits.
        if self.bucket(&name).await.is_ok() {
            return Err(Error::BucketExists(name));
        }
        let mut buckets = self.buckets.write().await;
        if buckets.contains_key(&name) {
            return Err(Error::BucketExists(name));
        }
        at_most("buckets", buckets.len() + 1, MAX_BUCKETS)?;
        let bucket = BucketRecord { name: name.clone(), code: code.description().to_vec(), created_ms: self.now_ms() };
        self.catalog.write(Batch::of(keys::bucket(&name), &bucket)).await?;
        buckets.insert(name, bucket);
        self.bucket_pages.note_change();
        drop(buckets);
        self.spread_bucket_change().await;
        Ok(Empty {})
    }

    pub async fn delete_bucket(&self, request: v1::BucketName) -> Result<Empty> {
        let name = request.bucket;
        check_bucket(&name)?;
        let last_upload = {
            let mut buckets = self.buckets.write().await;
            if !buckets.contains_key(&name) {
                return Err(Error::NoSuchBucket(name));
            }
            if !self.catalog.range(keys::under(&keys::object(&name, "")), 1).await?.is_empty() {
                return Err(Error::BucketNotEmpty(name));
            }
            self.catalog.write(Batch([(keys::bucket(&name), None)].into())).await?;
            buckets.remove(&name);
            self.bucket_pages.note_change();
            self.new_upload_id()
        };
        self.spread_bucket_change().await;
        // None of these can commit any more. Any that this misses expire.
        let mut open = self.catalog.scan(keys::under(&keys::open_uploads(&name, "")));
        while let Some(v1::OpenUpload { key, upload, .. }) = open.next().await? {
            if UploadId::parse(&upload)? < last_upload {
                match self.abort(v1::UploadName { bucket: name.clone(), key, upload }).await {
                    Ok(_) | Err(Error::NoSuchUpload) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(Empty {})
    }
}
