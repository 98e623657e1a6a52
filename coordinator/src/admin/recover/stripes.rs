//! Bringing each upload of the catalog in line with the shards that the nodes have.

use regrow_proto::{
    codes,
    id::UploadId,
    v1::{self, RecoveryReport, Summary},
};

use super::{evidence::merge_stripe, uploads::Finding};
use crate::{
    admin::Admin,
    catalog::{
        Batch, keys,
        records::{State, UploadRecord, Version},
    },
    decide::member::Member,
    error::Result,
    roster::StripeCopies,
};

const STRIPES_AT_ONCE: usize = 1024;
/// More attempts at parts than an upload can have begun without its record showing them.
const UNRECORDED_PARTS: u32 = 1 << 20;

impl Admin {
    pub(super) async fn restore_stripes(&self, report: &mut RecoveryReport) -> Result<()> {
        let mut inventories = self.inventories_for_recovery().await;
        // With a node away, an object that seems to have no shards left may only be out of reach.
        let shows_all_it_has = |member: &Member| member.is_up() && !member.index_had_hole;
        let sees_all = self.roster.view().members().all(|member| shows_all_it_has(member) || member.record.lost);
        let mut walk = self.catalog().walk();
        let mut batch = Batch::default();
        while let Some((id, upload)) = walk.next_upload().await? {
            while inventories.next_if(|stripe| stripe.upload < id).await.is_some() {}
            let code = codes::from_description(&upload.code)?;
            let mut has_shards = false;
            let mut recorded = walk.next_stripe(id).await?;
            while let Some(StripeCopies { stripe: stripe_id, copies }) =
                inventories.next_if(|stripe| stripe.upload == id).await
            {
                has_shards = true;
                while recorded.as_ref().is_some_and(|stripe| stripe.id(id) < stripe_id) {
                    recorded = walk.next_stripe(id).await?;
                }
                let before = recorded.as_ref().filter(|stripe| stripe.id(id) == stripe_id);
                if upload.state() == State::Committed
                    && let Some(stripe) =
                        merge_stripe(stripe_id, code.n(), before, &copies).filter(|stripe| Some(stripe) != before)
                {
                    batch.put(keys::stripe(stripe_id), &stripe);
                }
                if batch.len() >= STRIPES_AT_ONCE {
                    self.catalog().write_in_pieces(std::mem::take(&mut batch)).await?;
                }
            }
            self.check_answered(&inventories)?;
            match upload.state() {
                State::Open if upload.multipart => self.reopen(id).await?,
                State::Open => {}
                State::Committed if has_shards => report.restored += u64::from(self.reinstall(id, upload).await?),
                State::Committed if sees_all => report.removed += u64::from(self.remove_vanished(id, &upload).await?),
                State::Committed => {}
                State::Retired | State::Collected => report.removed += u64::from(self.remove_up_to(&upload).await?),
            }
        }
        self.catalog().write_in_pieces(batch).await
    }

    /// Makes an open upload in parts fit to go on. A part's serial that was given out twice would
    /// mix the stripes of two attempts.
    async fn reopen(&self, id: UploadId) -> Result<()> {
        let mut locked = self.uploads.lock(id).await?;
        let upload = &mut locked.record;
        upload.next_part = upload.next_part.saturating_add(UNRECORDED_PARTS);
        let mut batch = Batch::of(keys::upload(id), upload);
        let listed = keys::open_upload(&upload.bucket, &upload.key, id);
        if self.catalog().get::<v1::OpenUpload>(listed.clone()).await?.is_none() {
            let open = v1::OpenUpload { key: upload.key.clone(), upload: id.to_vec(), created_ms: upload.touched_ms };
            batch.put(listed, &open);
        }
        self.catalog().write(batch).await
    }

    /// Settles a committed upload that is not its key's object, as no label has. Says whether that restored it.
    async fn reinstall(&self, id: UploadId, upload: UploadRecord) -> Result<bool> {
        let current: Option<Summary> = self.catalog().get(keys::object(&upload.bucket, &upload.key)).await?;
        if current.is_some_and(|current| current.upload == id.0) {
            return Ok(false);
        }
        // The walk may have read it just before an earlier upload's turn retired it.
        let Some(upload) = self.catalog().upload(id).await?.filter(|now| now.state() == State::Committed) else {
            return Ok(false);
        };
        Ok(matches!(self.install(id, upload).await?, Finding::Restored))
    }

    /// Removes an upload that no node has a shard of, and says whether it was its key's object. No
    /// record is left that could get a shard of it deleted, should one turn up after all.
    async fn remove_vanished(&self, id: UploadId, upload: &UploadRecord) -> Result<bool> {
        let key = keys::object(&upload.bucket, &upload.key);
        let _lock = self.term.lock(key.clone()).await;
        let current: Option<Summary> = self.catalog().get(key.clone()).await?;
        let is_current = current.is_some_and(|current| current.upload == id.0);
        let mut batch = Batch::removing(keys::upload(id));
        if is_current {
            batch.remove(key);
        }
        self.catalog().write(batch).await?;
        self.catalog().clear(keys::stripes_of(id)).await?;
        Ok(is_current)
    }

    /// Removes a key's object if it is this retired upload's version or an earlier one, and says whether it did.
    async fn remove_up_to(&self, retired: &UploadRecord) -> Result<bool> {
        if retired.summary.is_none() {
            return Ok(false);
        }
        let key = keys::object(&retired.bucket, &retired.key);
        let _lock = self.term.lock(key.clone()).await;
        let current: Option<Summary> = self.catalog().get(key.clone()).await?;
        let Some(current) = current.filter(|current| Version::of(current) <= retired.version()) else {
            return Ok(false);
        };
        let mut batch = Batch::removing(key);
        let _displaced = self.uploads.displace(Some(&current), &mut batch).await?;
        self.catalog().write(batch).await?;
        Ok(true)
    }
}
