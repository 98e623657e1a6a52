//! A bucket's policy, CORS configuration, lifecycle and tags. Only their stamps are kept in memory.

mod empty_and;

use prost::Message;
use regrow_proto::{
    limits::{MAX_EXPIRY_RULES, MAX_SETTING_LEN, at_most, check_bucket},
    v1::{self, SettingKind},
};

use super::Buckets;
use crate::{
    catalog::{
        Batch, keys,
        records::{BucketRecord, SettingChange, SettingRecord},
    },
    error::{Error, Result},
    term::receipts,
};

fn known_kind(number: i32) -> Result<SettingKind> {
    let kind = SettingKind::try_from(number).ok().filter(|&kind| kind != SettingKind::Unspecified);
    kind.ok_or_else(|| Error::invalid(format!("this release knows no setting of kind {number}")))
}

fn check_setting(kind: SettingKind, setting: &v1::Setting) -> Result<()> {
    at_most(&format!("bytes in a {}", kind.noun()), setting.encoded_len(), MAX_SETTING_LEN)?;
    let most_rules = if kind == SettingKind::Lifecycle { MAX_EXPIRY_RULES } else { 0 };
    at_most("rules of expiry", setting.rules.len(), most_rules)?;
    Ok(setting.rules.iter().try_for_each(v1::ExpiryRule::check)?)
}

impl Buckets {
    pub async fn get_setting(&self, request: v1::GetSettingRequest) -> Result<v1::GetSettingResponse> {
        check_bucket(&request.bucket)?;
        let kind = known_kind(request.kind)?;
        // A change between the two reads would make the setting look unset.
        let pinned = self.pin().await;
        let bucket = pinned.get(&request.bucket).ok_or_else(|| Error::NoSuchBucket(request.bucket.clone()))?;
        Ok(v1::GetSettingResponse { setting: self.setting_of(bucket, kind).await? })
    }

    /// The setting that this record of a bucket names, if the catalog has it.
    pub async fn setting_of(&self, bucket: &BucketRecord, kind: SettingKind) -> Result<Option<v1::Setting>> {
        let mut setting = self.stored_setting(bucket, kind).await?;
        if let (SettingKind::Lifecycle, Some(lifecycle)) = (kind, &mut setting) {
            empty_and::disable(lifecycle);
        }
        Ok(setting)
    }

    /// The ids of the bucket's lifecycle rules that were stored as enabled, and are out of force for their empty `And`.
    pub async fn rules_with_empty_and(&self, bucket: &BucketRecord) -> Result<Vec<String>> {
        let mut lifecycle = self.stored_setting(bucket, SettingKind::Lifecycle).await?.unwrap_or_default();
        Ok(empty_and::disable(&mut lifecycle))
    }

    async fn stored_setting(&self, bucket: &BucketRecord, kind: SettingKind) -> Result<Option<v1::Setting>> {
        let Some(stamp) = bucket.setting_stamp(kind) else { return Ok(None) };
        let record: Option<SettingRecord> = self.term.catalog().get(keys::setting(&bucket.name, kind.into())).await?;
        Ok(record.filter(|record| record.stamp == stamp).map(|record| record.setting))
    }

    /// Replaces a setting, or removes it.
    pub async fn set(&self, request: v1::PutSettingRequest) -> Result<()> {
        let v1::PutSettingRequest { bucket: name, kind, setting } = request;
        check_bucket(&name)?;
        let kind = known_kind(kind)?;
        setting.as_ref().map(|setting| check_setting(kind, setting)).transpose()?;

        let mut records = self.records.write().await;
        let mut bucket = records.get(&name).cloned().ok_or_else(|| Error::NoSuchBucket(name.clone()))?;
        let stamp = self.term.next_stamp();
        bucket.settings.insert(kind.into(), SettingChange { stamp, is_set: setting.is_some() });
        let key = keys::setting(&name, kind.into());
        let mut batch = match setting {
            Some(setting) => Batch::of(key, &SettingRecord { stamp, setting }),
            None => Batch::removing(key),
        };
        receipts::attach(&mut batch, &v1::Empty {});
        self.store(&mut records, bucket, batch).await
    }
}
