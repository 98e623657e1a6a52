//! Publishing and discarding the uploads that a recovery has withheld.

use regrow_proto::{
    id::UploadId,
    v1::{Empty, Summary},
};

use super::{LockedUpload, Uploads};
use crate::{
    agenda::SurveyReason,
    catalog::{
        Batch, keys,
        records::{State, Version, WithheldRecord},
    },
    error::{Error, Result},
    term::receipts,
};

/// What has come of publishing a key's undecided object.
pub(crate) enum Publication {
    /// The key's earlier withheld versions are discarded with that.
    Done { discarded: u64 },
    /// The key has a newer object.
    Superseded,
    /// Someone else has decided meanwhile.
    Nothing,
}

impl Uploads {
    pub async fn has_withheld(&self) -> Result<bool> {
        Ok(!self.catalog().range(keys::under(keys::WITHHELD), 1).await?.is_empty())
    }

    /// As `has_withheld`, without a read. Only a recovery or an import withholds any, and each ends the term.
    pub async fn may_have_withheld(&self) -> Result<bool> {
        self.term_has_withheld.get_or_try_init(|| self.has_withheld()).await.copied()
    }

    /// Makes the latest of a key's undecided versions its object, unless it has a newer one.
    pub async fn publish_undecided(&self, bucket: &str, key: &str) -> Result<Publication> {
        let buckets = self.buckets.pin().await;
        if buckets.get(bucket).is_none() {
            return Err(Error::Refused(format!("the bucket {bucket:?} no longer exists: make it, and publish again")));
        }
        let object_lock = self.term.lock(keys::object(bucket, key)).await;
        let latest = self.latest_withheld(bucket, key, |state| state == State::Undecided).await?;
        let Some(entry) = latest else { return Ok(Publication::Nothing) };
        let current: Option<Summary> = self.catalog().get(keys::object(bucket, key)).await?;
        if current.as_ref().is_some_and(|current| Version::of(current) > entry.version()) {
            return Ok(Publication::Superseded);
        }
        let Some(mut upload) = self.lock_withheld(&entry).await? else { return Ok(Publication::Nothing) };
        upload.record.set_state(State::Committed);
        upload.record.in_doubt = false;
        upload.record.doubted_on.clear();
        upload.record.judged = Some(self.term.next_stamp());
        let mut batch = Batch::of(keys::upload(upload.id), &upload.record);
        batch.put(keys::object(bucket, key), &entry.summary).remove(keys::withheld(bucket, key, upload.id));
        let replaced = self.displace(current.as_ref(), &mut batch).await?;
        self.catalog().write(batch).await?;
        let replaced = replaced.map(LockedUpload::unlock);
        let published = upload.unlock();
        drop((object_lock, buckets));

        // In this order, as for a put.
        self.labeller.label_object(published.id, &published.record, None).await?;
        if let Some(replaced) = replaced {
            self.after_retiring(replaced.id);
            self.labeller.label_object(replaced.id, &replaced.record, None).await?;
        }
        Ok(Publication::Done { discarded: self.discard_withheld_before(bucket, key, entry.version()).await? })
    }

    /// Retires a withheld upload, and says whether it still was one.
    pub async fn discard_withheld(&self, entry: &WithheldRecord) -> Result<bool> {
        self.discard_withheld_along(entry, Batch::default()).await
    }

    async fn discard_withheld_along(&self, entry: &WithheldRecord, mut batch: Batch) -> Result<bool> {
        let Some(mut upload) = self.lock_withheld(entry).await? else { return Ok(false) };
        // It has not replaced the key's object here, so its retired label must not remove that.
        upload.record.in_doubt = true;
        self.retire(upload.id, &mut upload.record, &mut batch);
        self.catalog().write(batch).await?;
        let upload = upload.unlock();
        self.after_retiring(upload.id);
        // What a recovery retires, the audit of the next term tells the nodes.
        if self.roster.check_trusted().is_ok() {
            self.labeller.label_object(upload.id, &upload.record, None).await?;
        }
        Ok(true)
    }

    /// Retires the withheld uploads of a key that this version has replaced. Returns how many there were.
    pub async fn discard_withheld_before(&self, bucket: &str, key: &str, version: Version) -> Result<u64> {
        let mut versions = self.catalog().scan(keys::under(&keys::withheld_versions(bucket, key)));
        let mut discarded = 0;
        while let Some(entry) = versions.next::<WithheldRecord>().await? {
            if entry.key == key && entry.version() < version {
                discarded += u64::from(self.discard_withheld(&entry).await?);
            }
        }
        Ok(discarded)
    }

    /// Retires the withheld uploads of a key that a client has replaced or deleted, or they could come back.
    pub(super) async fn supersede_withheld(&self, bucket: &str, key: &str, by: Version) -> Result<()> {
        if self.may_have_withheld().await? && self.discard_withheld_before(bucket, key, by).await? > 0 {
            self.agenda.surveys().ask(SurveyReason::InventoryInDoubt);
        }
        Ok(())
    }

    /// Deletes a key that has no object, and may have withheld versions. The caller has its lock.
    pub(super) async fn delete_withheld(&self, bucket: &str, key: &str) -> Result<()> {
        let latest = self.latest_withheld(bucket, key, State::is_withheld).await?;
        let latest = latest.ok_or_else(|| Error::NoSuchObject(bucket.into(), key.into()))?;
        self.discard_withheld_before(bucket, key, latest.version()).await?;
        let mut receipt = Batch::default();
        receipts::attach_with_label(&mut receipt, &Empty {}, Some(UploadId::parse(&latest.summary.upload)?));
        self.discard_withheld_along(&latest, receipt).await?;
        self.agenda.surveys().ask(SurveyReason::InventoryInDoubt);
        Ok(())
    }

    /// Refuses a conditional change that would destroy a version which its condition has not seen.
    pub(super) async fn check_no_newer_version_is_withheld(
        &self,
        bucket: &str,
        key: &str,
        current: Option<&Summary>,
    ) -> Result<()> {
        let latest = self.latest_withheld(bucket, key, State::is_withheld).await?;
        if latest.map(|entry| entry.version()) <= current.map(Version::of) {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "the condition cannot be tested, as {key:?} has an undecided or incomplete object: see `regrow undecided list`"
        )))
    }

    /// Refuses while a bucket has withheld uploads, as a later recovery could bring it back with them.
    pub async fn check_none_withheld_in(&self, bucket: &str) -> Result<()> {
        let is_empty = self.catalog().range(keys::under(&keys::withheld_under(bucket, "")), 1).await?.is_empty();
        if is_empty { Ok(()) } else { Err(Error::BucketHasWithheld(bucket.into())) }
    }

    async fn latest_withheld(
        &self,
        bucket: &str,
        key: &str,
        is_wanted: fn(State) -> bool,
    ) -> Result<Option<WithheldRecord>> {
        if !self.may_have_withheld().await? {
            return Ok(None);
        }
        let mut versions = self.catalog().scan(keys::under(&keys::withheld_versions(bucket, key)));
        let mut latest = None;
        while let Some(entry) = versions.next::<WithheldRecord>().await? {
            if entry.key == key && is_wanted(entry.state()) {
                latest = latest.into_iter().chain([entry]).max_by_key(WithheldRecord::version);
            }
        }
        Ok(latest)
    }

    async fn lock_withheld(&self, entry: &WithheldRecord) -> Result<Option<LockedUpload<'_>>> {
        match self.lock(UploadId::parse(&entry.summary.upload)?).await {
            Ok(upload) => Ok(upload.record.state().is_withheld().then_some(upload)),
            Err(Error::NoSuchUpload) => Ok(None),
            Err(error) => Err(error),
        }
    }
}
