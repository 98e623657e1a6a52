//! Deleting a key's object, because a client asks or because a lifecycle has it expire.

use regrow_proto::{
    expiry::Candidate,
    id::UploadId,
    limits::check_name,
    v1::{self, Empty, ExpiryRule, SettingKind, Summary},
};

use super::{
    LockedUpload, Upload, Uploads,
    commit::{Published, check_condition},
};
use crate::{
    buckets::Pinned,
    catalog::{
        Batch, keys,
        records::{Stamp, State, Version},
    },
    error::{Error, Result},
    term::{Locked, receipts},
};

/// A bucket's rules of expiry, as they were at some moment.
pub(crate) struct Lifecycle {
    pub bucket: String,
    /// When they were put.
    pub stamp: Stamp,
    pub rules: Vec<ExpiryRule>,
}

impl Lifecycle {
    pub fn is_in_force(&self, buckets: &Pinned<'_>) -> bool {
        let stamp = buckets.get(&self.bucket).and_then(|bucket| bucket.setting_stamp(SettingKind::Lifecycle));
        stamp == Some(self.stamp)
    }
}

/// A key's entry in the catalog, with its lock.
pub(super) struct LockedObject<'a> {
    pub summary: Summary,
    _lock: Locked<'a>,
}

impl Uploads {
    pub(super) async fn lock_object(&self, bucket: &str, key: &str) -> Result<LockedObject<'_>> {
        let lock = self.term.lock(keys::object(bucket, key)).await;
        let summary = self.catalog().get(keys::object(bucket, key)).await?;
        let summary = summary.ok_or_else(|| Error::NoSuchObject(bucket.into(), key.into()))?;
        Ok(LockedObject { summary, _lock: lock })
    }

    pub async fn delete(&self, request: v1::DeleteRequest) -> Result<Empty> {
        let v1::DeleteRequest { bucket, key, condition, is_unconditional } = request;
        let is_unconditional = is_unconditional || condition.is_none();
        check_name(&bucket, &key)?;
        self.buckets.get(&bucket).await?;
        let lock = self.term.lock(keys::object(&bucket, &key)).await;
        let object = match self.catalog().get(keys::object(&bucket, &key)).await? {
            Some(summary) => LockedObject { summary, _lock: lock },
            None if is_unconditional => return self.delete_withheld(&bucket, &key).await.map(|()| Empty {}),
            None => return Err(Error::NoSuchObject(bucket, key)),
        };
        check_condition(condition.as_ref(), Some(&object.summary), &bucket, &key)?;
        if !is_unconditional {
            self.check_no_newer_version_is_withheld(&bucket, &key, Some(&object.summary)).await?;
        }
        self.supersede_withheld(&bucket, &key, Version::LAST).await?;
        let deleted = self.remove(&bucket, &key, object).await?;
        self.announce_deletion(deleted).await?;
        Ok(Empty {})
    }

    /// Deletes a key's object if it has expired, and says whether it did. The rules, the object and its tags are
    /// all looked at under their locks, so a change that was acknowledged before the deletion prevents it.
    pub async fn expire(&self, lifecycle: &Lifecycle, key: &str) -> Result<bool> {
        let buckets = self.buckets.pin().await;
        if !lifecycle.is_in_force(&buckets) {
            return Ok(false);
        }
        let object = match self.lock_object(&lifecycle.bucket, key).await {
            Err(Error::NoSuchObject(..)) => return Ok(false),
            locked => locked?,
        };
        let upload = self.catalog().upload(UploadId::parse(&object.summary.upload)?).await?;
        let earliest_ms = upload.as_ref().map_or(0, |upload| self.term.earliest_age_start_ms(upload));
        let tags = upload.and_then(|upload| upload.attributes).unwrap_or_default().tags;
        let expires_ms = |ages_from_ms: u64| {
            let candidate = Candidate { key, size: object.summary.size(), modified_ms: ages_from_ms.max(earliest_ms) };
            lifecycle.rules.iter().filter_map(|rule| rule.expires_ms(candidate, &tags)).min()
        };
        if !self.term.calendar().has_expired(object.summary.modified_ms, expires_ms) {
            return Ok(false);
        }
        let deleted = self.remove(&lifecycle.bucket, key, object).await?;
        drop(buckets);
        self.announce_deletion(deleted).await?;
        Ok(true)
    }

    /// Takes an object out of the catalog, and returns the upload that this retires.
    async fn remove(&self, bucket: &str, key: &str, object: LockedObject<'_>) -> Result<Option<Upload>> {
        let mut batch = Batch::removing(keys::object(bucket, key));
        let deleted = self.displace(Some(&object.summary), &mut batch).await?;
        receipts::attach_with_label(&mut batch, &Empty {}, deleted.as_ref().map(|upload| upload.id));
        self.catalog().write(batch).await?;
        Ok(deleted.map(LockedUpload::unlock))
    }

    /// Sends the label of an upload that was amended or deleted, by a call that may have ended before it did so.
    pub async fn label_again(&self, id: UploadId) -> Result<()> {
        match self.lock(id).await {
            Ok(upload) if upload.record.state() == State::Committed => {
                self.acknowledge(upload, Published::default()).await.map(drop)
            }
            Ok(upload) => self.announce_deletion(Some(upload.unlock())).await,
            Err(Error::NoSuchUpload) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn announce_deletion(&self, deleted: Option<Upload>) -> Result<()> {
        let Some(Upload { id, record }) = deleted else { return Ok(()) };
        self.after_retiring(id);
        // An object whose nodes are all gone can be deleted too, so no count is required.
        self.labeller.label_object(id, &record, None).await.map(drop)
    }
}
