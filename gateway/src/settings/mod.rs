//! The settings of buckets: what their documents mean, and those that requests need, kept for a moment.

pub mod cors;
pub mod lifecycle;
pub mod policy;
pub mod tags;

use std::{sync::Arc, time::Instant};

use regrow_client::{Client, Error, gateway};
use regrow_proto::v1::{ExpiryRule, Setting, SettingKind};
use s3s::S3Result;

use self::{
    cors::Cors,
    policy::{Policy, PublicRead},
};
use crate::{
    error::{Translate, translate},
    request::{Level, Target},
    ttl_cache::TtlCache,
    xml,
};

/// By bucket. `None` stands for a setting that is not set, and for a bucket that does not exist.
type Cache<T> = TtlCache<String, Option<Arc<T>>>;

pub struct Settings {
    client: Client,
    policies: Cache<Policy>,
    cors: Cache<Cors>,
    expiry_rules: Cache<Vec<ExpiryRule>>,
}

impl Settings {
    pub fn new(client: Client) -> Self {
        Self { client, policies: Cache::default(), cors: Cache::default(), expiry_rules: Cache::default() }
    }

    pub async fn policy(&self, bucket: &str) -> S3Result<Option<Arc<Policy>>> {
        self.recent(&self.policies, bucket, SettingKind::Policy, |setting| Policy::parse(&setting.document, bucket))
            .await
    }

    /// Whether the bucket's policy lets anyone read an object, or list the bucket.
    pub async fn is_public(&self, target: &Target) -> S3Result<bool> {
        let read = match target.level() {
            Level::Service => return Ok(false),
            Level::Bucket => PublicRead::Listing { prefix: None },
            Level::Object => PublicRead::Object { key: &target.key },
        };
        Ok(self.policy(&target.bucket).await?.is_some_and(|policy| policy.allows(read)))
    }

    pub async fn cors(&self, bucket: &str) -> S3Result<Option<Arc<Cors>>> {
        self.recent(&self.cors, bucket, SettingKind::Cors, |setting| Cors::new(xml::read(&setting.document)?)).await
    }

    pub async fn expiry_rules(&self, bucket: &str) -> S3Result<Option<Arc<Vec<ExpiryRule>>>> {
        self.recent(&self.expiry_rules, bucket, SettingKind::Lifecycle, |setting| Ok(setting.rules)).await
    }

    /// A setting's document as it is now.
    pub async fn document(&self, bucket: &str, kind: SettingKind) -> S3Result<Option<String>> {
        Ok(gateway::setting(&self.client, bucket, kind).await.s3()?.map(|setting| setting.document))
    }

    /// Replaces a setting or removes it. This gateway follows the change at once.
    pub async fn put(&self, bucket: &str, kind: SettingKind, setting: Option<Setting>) -> S3Result {
        let outcome = gateway::put_setting(&self.client, bucket, kind, setting).await;
        self.forget(bucket);
        outcome.s3()
    }

    pub fn forget(&self, bucket: &str) {
        let bucket = bucket.to_owned();
        self.policies.forget(&bucket);
        self.cors.forget(&bucket);
        self.expiry_rules.forget(&bucket);
    }

    async fn recent<T>(
        &self,
        cache: &Cache<T>,
        bucket: &str,
        kind: SettingKind,
        parse: impl FnOnce(Setting) -> S3Result<T>,
    ) -> S3Result<Option<Arc<T>>> {
        if let Some(known) = cache.get(bucket) {
            return Ok(known);
        }
        let asked = Instant::now();
        let setting = match gateway::setting(&self.client, bucket, kind).await {
            Ok(setting) => setting,
            Err(Error::NoSuchBucket(_)) => None,
            Err(error) => return Err(translate(error)),
        };
        // One that a later release has stored may not parse. Without it, the bucket is only less open.
        let parsed = setting.map(parse).transpose().unwrap_or_else(|error| {
            tracing::warn!(
                bucket,
                cause = error.message(),
                "the bucket's {} is not understood, and so ignored",
                kind.noun()
            );
            None
        });
        let parsed = parsed.map(Arc::new);
        cache.insert(bucket.into(), asked, parsed.clone());
        Ok(parsed)
    }
}
