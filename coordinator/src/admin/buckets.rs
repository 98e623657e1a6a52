//! Making, describing, configuring and deleting buckets.

use std::sync::Arc;

use regrow_proto::{
    limits::{MAX_PAGE, check_bucket},
    v1::{self, Empty},
};

use super::Parts;
use crate::{
    buckets::Buckets, catalog::records::BucketRecord, error::Result, labeller::Labeller, pages, profiles::choice_for,
    roster::Roster, term::Term, uploads::Uploads,
};

pub(crate) struct BucketAdmin {
    term: Arc<Term>,
    buckets: Arc<Buckets>,
    roster: Arc<Roster>,
    labeller: Arc<Labeller>,
    uploads: Arc<Uploads>,
}

impl BucketAdmin {
    pub fn new(parts: &Parts) -> Self {
        Self {
            term: parts.term.clone(),
            buckets: parts.buckets.clone(),
            roster: parts.roster.clone(),
            labeller: parts.labeller.clone(),
            uploads: parts.uploads.clone(),
        }
    }

    pub async fn create_bucket(&self, request: v1::CreateBucketRequest) -> Result<Empty> {
        check_bucket(&request.bucket)?;
        let choice = choice_for(&request.profile).await?;
        self.buckets.create(request.bucket, choice.as_ref().unwrap_or(&self.term.policy().default_profile)).await?;
        self.labeller.bucket_pages().spread_change().await;
        Ok(Empty {})
    }

    pub async fn get_bucket(&self, request: v1::BucketName) -> Result<v1::Bucket> {
        self.describe(self.buckets.get(&request.bucket).await?)
    }

    pub async fn list_buckets(&self, request: v1::ListBucketsRequest) -> Result<v1::ListBucketsResponse> {
        let page = self.buckets.after(request.after, MAX_PAGE + 1).await;
        let mut buckets = page.into_iter().map(|bucket| self.describe(bucket)).collect::<Result<_>>()?;
        Ok(v1::ListBucketsResponse { more: pages::cut(&mut buckets, MAX_PAGE), buckets })
    }

    fn describe(&self, bucket: BucketRecord) -> Result<v1::Bucket> {
        let choice = bucket.code_choice()?;
        let profile = self.roster.view().code_for(&choice).profile().to_string();
        let usage = self.term.catalog().index().usage(&bucket.name);
        let usage =
            usage.map(|usage| v1::BucketUsage { objects: usage.objects, bytes: usage.bytes, stripes: usage.stripes });
        Ok(v1::Bucket { name: bucket.name, profile, auto: choice.is_auto(), created_ms: bucket.created_ms, usage })
    }

    pub async fn put_setting(&self, request: v1::PutSettingRequest) -> Result<Empty> {
        self.buckets.set(request).await?;
        self.labeller.bucket_pages().spread_change().await;
        Ok(Empty {})
    }

    pub async fn delete_bucket(&self, request: v1::BucketName) -> Result<Empty> {
        check_bucket(&request.bucket)?;
        self.buckets.get(&request.bucket).await?;
        self.uploads.check_none_withheld_in(&request.bucket).await?;
        let after_its_uploads = self.buckets.delete(&request.bucket).await?;
        self.labeller.bucket_pages().spread_change().await;
        // None of these can commit any more. Any that this misses expire.
        self.uploads.abort_all_before(&request.bucket, after_its_uploads).await?;
        Ok(Empty {})
    }
}
