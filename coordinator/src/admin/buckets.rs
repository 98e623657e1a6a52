//! Making, configuring and deleting buckets.

use std::sync::Arc;

use regrow_proto::{
    limits::check_bucket,
    v1::{self, Empty},
};

use super::Parts;
use crate::{buckets::Buckets, error::Result, labeller::Labeller, profiles::code_for, term::Term, uploads::Uploads};

pub(crate) struct BucketAdmin {
    term: Arc<Term>,
    buckets: Arc<Buckets>,
    labeller: Arc<Labeller>,
    uploads: Arc<Uploads>,
}

impl BucketAdmin {
    pub fn new(parts: &Parts) -> Self {
        Self {
            term: parts.term.clone(),
            buckets: parts.buckets.clone(),
            labeller: parts.labeller.clone(),
            uploads: parts.uploads.clone(),
        }
    }

    pub async fn create_bucket(&self, request: v1::CreateBucketRequest) -> Result<Empty> {
        check_bucket(&request.bucket)?;
        let code = code_for(&request.profile).await?.unwrap_or_else(|| self.term.policy().code.clone());
        self.buckets.create(request.bucket, &code).await?;
        self.labeller.bucket_pages().spread_change().await;
        Ok(Empty {})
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
