//! Restoring uploads and objects from their labels.

use futures::future::try_join_all;
use regrow_proto::{
    amendment_order, codes,
    id::UploadId,
    v1::{RecoveryReport, Summary},
};

use super::{UnclaimedShards, evidence::Evidence};
use crate::{
    admin::CatalogRecovery,
    catalog::{
        Batch, keys,
        records::{Stamp, State, UploadRecord, Version, WithheldRecord},
    },
    decide::recovery::{Case, Recorded, Verdict},
    error::Result,
    uploads::leave_open,
};

const UPLOADS_AT_ONCE: usize = 64;

pub(super) enum Finding {
    Nothing,
    Restored,
    Unclaimed,
}

impl CatalogRecovery {
    pub(super) async fn restore_uploads(&self, unclaimed: UnclaimedShards, report: &mut RecoveryReport) -> Result<()> {
        let mut inventories = self.inventories_for_recovery().await;
        if unclaimed == UnclaimedShards::Discard {
            // A node may have gone since the recovery began.
            self.check_all_are_read(&inventories)?;
        }
        while inventories.peek().is_some() {
            let mut batch = Vec::new();
            while batch.len() < UPLOADS_AT_ONCE
                && let Some(first) = inventories.peek()
            {
                let mut evidence = Evidence::of(first.upload);
                while let Some(found) = inventories.next_if(|id| id.upload == first.upload).await {
                    evidence.add(found)?;
                }
                // Shards whose labels lie on a node that has stopped answering would look unclaimed.
                self.check_answered(&inventories)?;
                let has_witness = evidence.has_witness(inventories.witnesses());
                batch.push(self.restore_upload(evidence, has_witness, unclaimed));
            }
            for finding in try_join_all(batch).await? {
                match finding {
                    Finding::Nothing => {}
                    Finding::Restored => report.restored += 1,
                    Finding::Unclaimed => report.unclaimed_uploads += 1,
                }
            }
        }
        report.nodes = inventories.answering().count() as u32;
        self.check_answered(&inventories)
    }

    async fn restore_upload(
        &self,
        evidence: Evidence,
        has_witness: bool,
        unclaimed: UnclaimedShards,
    ) -> Result<Finding> {
        let id = evidence.id;
        let known = self.catalog().upload(id).await?;
        let ever_committed = known.as_ref().filter(|known| known.summary.is_some());
        let Some(found) = evidence.upload.as_ref().or(ever_committed) else {
            if unclaimed == UnclaimedShards::Discard && known.is_none() {
                self.discard_unclaimed(&evidence).await?;
            }
            return Ok(if known.is_some() { Finding::Nothing } else { Finding::Unclaimed });
        };
        let case = Case {
            recorded: ever_committed.map(|known| Recorded { state: known.state(), in_doubt: known.in_doubt }),
            catalog_is_intact: self.catalog_is_intact(),
            has_tombstone: evidence.has_tombstone,
            has_witness,
            is_readable: evidence.is_readable(found, &codes::from_description(&found.code)?),
            may_publish: unclaimed == UnclaimedShards::Keep,
        };
        match case.verdict() {
            Verdict::Deleted if ever_committed.is_some_and(|known| known.state().is_garbage()) => {}
            Verdict::Deleted => self.store_as_retired(id, &mut found.clone()).await?,
            Verdict::Live if !case.may_publish => {}
            Verdict::Live => {
                if let Some(bucket) = &evidence.bucket {
                    self.restore_bucket(bucket).await?;
                }
                let upload = self.merge_records(&evidence, found, known.as_ref(), false)?;
                return self.install(id, UploadRecord { state: State::Committed.into(), ..upload }).await;
            }
            Verdict::Withheld { state, in_doubt } => {
                let upload = self.merge_records(&evidence, found, known.as_ref(), in_doubt)?;
                self.withhold(id, UploadRecord { state: state.into(), ..upload }).await?;
            }
        }
        Ok(Finding::Nothing)
    }

    /// The record of an upload that is not deleted, with the latest attributes and the widest code that anyone knows.
    fn merge_records(
        &self,
        evidence: &Evidence,
        labelled: &UploadRecord,
        known: Option<&UploadRecord>,
        in_doubt: bool,
    ) -> Result<UploadRecord> {
        let is_later = |known: &&UploadRecord| amendment_order(known.amended) > amendment_order(labelled.amended);
        let mut upload = known.filter(is_later).unwrap_or(labelled).clone();
        let labelled_code = codes::from_description(&labelled.code)?;
        let known_code = known.map(|known| codes::from_description(&known.code)).transpose()?;
        let recorded = known_code.filter(|known| known.n() > labelled_code.n()).unwrap_or(labelled_code);
        upload.code = evidence.widest_code(recorded).description().to_vec();

        upload.in_doubt = in_doubt;
        upload.doubted_on = evidence.nodes_with_live_labels().filter(|_| in_doubt).map(|node| node.0).collect();
        upload.judged = upload.judged.max(known.and_then(|known| known.judged));
        if evidence.contradicts(in_doubt) || known.is_some_and(|known| known.in_doubt != in_doubt) {
            upload.judged = Some(self.stamp_after(evidence.last_label_change().max(upload.changed())));
        }
        Ok(upload)
    }

    /// A new stamp that is later than this one, although a term on a lost catalog may have begun with a wrong clock.
    pub(super) fn stamp_after(&self, earlier: Stamp) -> Stamp {
        self.term.next_stamp().max(Stamp { serial: earlier.serial + 1, ..earlier })
    }

    /// Stores an upload that is undecided or incomplete, and takes it out of its bucket's listing.
    pub(super) async fn withhold(&self, id: UploadId, upload: UploadRecord) -> Result<()> {
        let key = keys::object(&upload.bucket, &upload.key);
        let _lock = self.term.lock(key.clone()).await;
        // A later version of the key may have retired it since it was judged.
        if self.is_deleted(id).await? {
            return Ok(());
        }
        let mut batch = Batch::of(keys::upload(id), &upload);
        batch.put(keys::withheld(&upload.bucket, &upload.key, id), &WithheldRecord::of(&upload));
        leave_open(id, &upload, &mut batch);
        if self.catalog().get::<Summary>(key.clone()).await?.is_some_and(|current| current.upload == id.0) {
            batch.remove(key);
        }
        self.catalog().write(batch).await
    }

    async fn is_deleted(&self, id: UploadId) -> Result<bool> {
        Ok(self
            .catalog()
            .upload(id)
            .await?
            .is_some_and(|upload| upload.summary.is_some() && upload.state().is_garbage()))
    }

    /// Gives unclaimed shards the record that lets them be collected.
    async fn discard_unclaimed(&self, evidence: &Evidence) -> Result<()> {
        let Some(code) = evidence.any_code() else { return Ok(()) };
        let mut upload = UploadRecord { code: code.description().to_vec(), ..UploadRecord::default() };
        self.store_as_retired(evidence.id, &mut upload).await
    }

    async fn store_as_retired(&self, id: UploadId, upload: &mut UploadRecord) -> Result<()> {
        let mut batch = Batch::default();
        self.uploads.retire(id, upload, &mut batch);
        self.catalog().write(batch).await
    }

    /// Makes a committed upload its key's object, unless the key has a later one.
    pub(super) async fn install(&self, id: UploadId, mut upload: UploadRecord) -> Result<Finding> {
        let key = keys::object(&upload.bucket, &upload.key);
        let _lock = self.term.lock(key.clone()).await;
        let current: Option<Summary> = self.catalog().get(key.clone()).await?;
        let current_version = current.as_ref().map(Version::of);
        let mut batch = Batch::of(keys::upload(id), &upload);
        leave_open(id, &upload, &mut batch);
        if current_version.is_none_or(|version| version < upload.version()) {
            batch.put(key, &upload.summary.clone().unwrap_or_default());
            let _displaced = self.uploads.displace(current.as_ref(), &mut batch).await?;
            self.catalog().write(batch).await?;
            return Ok(Finding::Restored);
        }
        let is_superseded = current_version != Some(upload.version());
        if is_superseded {
            self.uploads.retire(id, &mut upload, &mut batch);
        } else if upload.amended.is_some() {
            // The entry may have the time from before the amendment.
            batch.put(key, &upload.summary.clone().unwrap_or_default());
        }
        self.catalog().write(batch).await?;
        Ok(Finding::Nothing)
    }
}
