//! Restoring uploads and objects from their labels.

use futures::future::try_join_all;
use regrow_codec::Code;
use regrow_proto::{
    amendment_order, codes,
    id::UploadId,
    v1::{RecoveryReport, Summary},
};

use super::{UnclaimedShards, evidence::Evidence};
use crate::{
    admin::Admin,
    catalog::{
        Batch, keys,
        records::{State, UploadRecord, Version},
    },
    error::Result,
    uploads::leave_open,
};

const UPLOADS_AT_ONCE: usize = 64;
const NAMED_INCOMPLETE: usize = 100;

pub(super) enum Finding {
    Nothing,
    Restored,
    Unclaimed,
    Incomplete(String),
}

impl Admin {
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
                batch.push(self.restore_upload(evidence, unclaimed));
            }
            for finding in try_join_all(batch).await? {
                match finding {
                    Finding::Nothing => {}
                    Finding::Restored => report.restored += 1,
                    Finding::Unclaimed => report.unclaimed_uploads += 1,
                    Finding::Incomplete(name) => {
                        report.incomplete += 1;
                        if report.incomplete_names.len() < NAMED_INCOMPLETE {
                            report.incomplete_names.push(name);
                        }
                    }
                }
            }
        }
        report.nodes = inventories.answering().count() as u32;
        self.check_answered(&inventories)
    }

    async fn restore_upload(&self, evidence: Evidence, unclaimed: UnclaimedShards) -> Result<Finding> {
        let id = evidence.id;
        let known = self.catalog().upload(id).await?;
        let may_discard = unclaimed == UnclaimedShards::Discard && known.is_none();
        let Some(mut upload) = evidence.upload.clone() else {
            if may_discard {
                self.discard_unclaimed(&evidence).await?;
            }
            return Ok(if known.is_some() { Finding::Nothing } else { Finding::Unclaimed });
        };
        let ever_committed = known.as_ref().filter(|known| known.summary.is_some());
        if ever_committed.is_some_and(|known| matches!(known.state(), State::Retired | State::Collected)) {
            return Ok(Finding::Nothing);
        }
        if upload.state() != State::Committed {
            self.store_as_retired(id, &mut upload).await?;
            return Ok(Finding::Nothing);
        }

        let labelled = codes::from_description(&upload.code)?;
        let shards = upload.parts.first().and_then(|part| evidence.first_shards.get(part)).copied().unwrap_or(0);
        if ever_committed.is_none() && shards < self.shards_to_restore(id, &upload, &labelled) {
            if let Some(open) = &known {
                // The record is from before the commit, and would get the object collected as abandoned.
                self.remove_open_upload(id, open).await?;
            }
            if may_discard {
                self.discard_unclaimed(&evidence).await?;
            }
            return Ok(Finding::Incomplete(format!("{}/{}", upload.bucket, upload.key)));
        }
        if let Some(known) = ever_committed
            && amendment_order(known.amended) > amendment_order(upload.amended)
        {
            upload = known.clone();
        }
        let known_code = known.as_ref().map(|known| codes::from_description(&known.code)).transpose()?;
        let recorded = known_code.filter(|known| known.n() > labelled.n()).unwrap_or(labelled);
        upload.code = evidence.widest_code(recorded).description().to_vec();
        if let Some(bucket) = &evidence.bucket {
            self.restore_bucket(bucket).await?;
        }
        self.install(id, upload).await
    }

    /// How many shards of its first stripe an object needs that the catalog does not know. A single whole copy
    /// could be read. But if the catalog has lost nothing since, that is what a long-lost node kept of a deleted object.
    fn shards_to_restore(&self, id: UploadId, upload: &UploadRecord, code: &Code) -> usize {
        if upload.in_copies && !self.term.may_have_lost(id) { codes::write_quorum(code) } else { code.k() }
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

    async fn remove_open_upload(&self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        let mut batch = Batch::removing(keys::upload(id));
        leave_open(id, upload, &mut batch);
        self.catalog().write(batch).await?;
        self.catalog().clear(keys::under(&keys::upload(id))).await?;
        self.catalog().clear(keys::under(&keys::parts(id))).await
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
