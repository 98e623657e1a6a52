//! Restoring uploads and objects from their labels.

use futures::future::try_join_all;
use regrow_proto::{
    codes,
    id::UploadId,
    v1::{RecoveryReport, Summary},
};

use super::evidence::Evidence;
use crate::{
    catalog::{
        Batch, keys,
        records::{State, UploadRecord, version},
    },
    error::Result,
    leader::Leader,
    objects::leave_open,
};

const UPLOADS_AT_ONCE: usize = 64;
const NAMED_INCOMPLETE: usize = 100;

pub(super) enum Finding {
    Nothing,
    Restored,
    Unclaimed,
    Incomplete(String),
}

impl Leader {
    pub(super) async fn restore_uploads(&self, discard_unclaimed: bool, report: &mut RecoveryReport) -> Result<()> {
        let mut inventories = self.inventories_for_recovery().await;
        if discard_unclaimed {
            // A node may have gone since the recovery began.
            self.check_all_are_read(&inventories)?;
        }
        while inventories.peek().is_some() {
            let mut batch = Vec::new();
            while batch.len() < UPLOADS_AT_ONCE
                && let Some(first) = inventories.peek()
            {
                let mut evidence = Evidence::of(first.upload);
                while let Some((id, copies)) = inventories.next_if(|id| id.upload == first.upload).await {
                    evidence.add(id, copies)?;
                }
                // Shards whose labels lie on a node that has stopped answering would look unclaimed.
                self.check_answered(&inventories)?;
                batch.push(self.restore_upload(evidence, discard_unclaimed));
            }
            for finding in try_join_all(batch).await? {
                match finding {
                    Finding::Nothing => {}
                    Finding::Restored => report.restored += 1,
                    Finding::Unclaimed => report.unclaimed_uploads += 1,
                    Finding::Incomplete(name) => {
                        report.incomplete += 1;
                        report
                            .incomplete_names
                            .extend((report.incomplete_names.len() < NAMED_INCOMPLETE).then_some(name));
                    }
                }
            }
        }
        report.nodes = inventories.answering().count() as u32;
        self.check_answered(&inventories)
    }

    async fn restore_upload(&self, evidence: Evidence, discard_unclaimed: bool) -> Result<Finding> {
        let id = evidence.id;
        let known = self.catalog.upload(id).await?;
        let unclaimed = async |finding: Finding| {
            if let Some(code) = evidence.any_code().filter(|_| discard_unclaimed && known.is_none()) {
                let mut upload = UploadRecord { code: code.description().to_vec(), ..Default::default() };
                let mut batch = Batch::default();
                self.retire(id, &mut upload, &mut batch);
                self.catalog.write(batch).await?;
            }
            Ok(finding)
        };
        let Some(mut upload) = evidence.upload.clone() else {
            return if known.is_some() { Ok(Finding::Nothing) } else { unclaimed(Finding::Unclaimed).await };
        };
        let known_state = known.as_ref().filter(|known| known.summary.is_some()).map(UploadRecord::state);
        let mut batch = Batch::default();
        if matches!(known_state, Some(State::Retired | State::Collected)) {
            return Ok(Finding::Nothing);
        } else if upload.state() != State::Committed {
            self.retire(id, &mut upload, &mut batch);
            return self.catalog.write(batch).await.map(|()| Finding::Nothing);
        }

        let labelled = codes::from_description(&upload.code)?;
        let shards = upload.parts.first().and_then(|part| evidence.first_shards.get(part)).copied().unwrap_or(0);
        if known_state.is_none() && shards < labelled.k() {
            if let Some(open) = &known {
                // The record is from before the commit, and would get the object collected as abandoned.
                leave_open(id, open, &mut batch);
                batch.remove(keys::upload(id));
                self.catalog.write(batch).await?;
                self.catalog.clear(keys::under(&keys::upload(id))).await?;
                self.catalog.clear(keys::under(&keys::parts(id))).await?;
            }
            return unclaimed(Finding::Incomplete(format!("{}/{}", upload.bucket, upload.key))).await;
        }
        let known_code = known.as_ref().map(|known| codes::from_description(&known.code)).transpose()?;
        let recorded = known_code.filter(|known| known.n() > labelled.n()).unwrap_or(labelled);
        upload.code = evidence.widest_code(recorded).description().to_vec();
        if let Some(bucket) = evidence.bucket.clone() {
            self.restore_bucket(bucket).await?;
        }
        self.install(id, upload).await
    }

    /// Makes a committed upload its key's object, unless the key has a later one.
    pub(super) async fn install(&self, id: UploadId, mut upload: UploadRecord) -> Result<Finding> {
        let key = keys::object(&upload.bucket, &upload.key);
        let _lock = self.locks.lock(key.clone()).await;
        let current: Option<Summary> = self.catalog.get(key.clone()).await?;
        let mut batch = Batch::of(keys::upload(id), &upload);
        leave_open(id, &upload, &mut batch);
        let mut finding = Finding::Nothing;
        let mut _displaced = None;
        match current.as_ref().map(version).cmp(&Some(upload.version())) {
            std::cmp::Ordering::Greater => self.retire(id, &mut upload, &mut batch),
            std::cmp::Ordering::Equal => {}
            std::cmp::Ordering::Less => {
                batch.put(key, &upload.summary.clone().unwrap_or_default());
                _displaced = self.displace(current.as_ref(), &mut batch).await?;
                finding = Finding::Restored;
            }
        }
        self.catalog.write(batch).await.map(|()| finding)
    }
}
