//! Bringing each upload of the catalog in line with the shards that the nodes have.

use regrow_proto::{
    codes,
    id::{NodeId, UploadId},
    v1::{self, RecoveryReport, Summary},
};

use super::{UnclaimedShards, evidence::merge_stripe, uploads::Finding};
use crate::{
    admin::CatalogRecovery,
    catalog::{
        Batch, keys,
        records::{State, UploadRecord, Version},
    },
    error::Result,
    roster::{Inventories, ShardCopy, StripeCopies},
    uploads::leave_open,
};

const STRIPES_AT_ONCE: usize = 1024;
/// More attempts at parts than an upload can have begun without its record showing them.
const UNRECORDED_PARTS: u32 = 1 << 20;

impl CatalogRecovery {
    pub(super) async fn restore_stripes(&self, unclaimed: UnclaimedShards, report: &mut RecoveryReport) -> Result<()> {
        let mut inventories = self.inventories_for_recovery().await;
        let has_withheld = self.uploads.has_withheld().await?;
        let mut walk = self.catalog().walk();
        let mut batch = Batch::default();
        while let Some((id, upload)) = walk.next_upload().await? {
            while inventories.next_if(|stripe| stripe.upload < id).await.is_some() {}
            let code = codes::from_description(&upload.code)?;
            let mut has_shards = false;
            let mut recorded = walk.next_stripe(id).await?;
            let holders: Vec<NodeId> = recorded.iter().flat_map(v1::Stripe::holders).collect();
            while let Some(StripeCopies { stripe: stripe_id, copies }) =
                inventories.next_if(|stripe| stripe.upload == id).await
            {
                has_shards = true;
                while recorded.as_ref().is_some_and(|stripe| stripe.id(id) < stripe_id) {
                    recorded = walk.next_stripe(id).await?;
                }
                let before = recorded.as_ref().filter(|stripe| stripe.id(id) == stripe_id);
                let merged = match upload.state() {
                    State::Committed => merge_stripe(stripe_id, code.n(), before, &copies),
                    // No repair will correct its record.
                    State::Undecided | State::Incomplete => merge_stripe(stripe_id, code.n(), before, &copies)
                        .map(|stripe| without_empty_holders(stripe, &copies, &inventories)),
                    State::Open | State::Retired | State::Collected => None,
                };
                if let Some(stripe) = merged.filter(|stripe| Some(stripe) != before) {
                    batch.put(keys::stripe(stripe_id), &stripe);
                }
                if batch.len() >= STRIPES_AT_ONCE {
                    self.catalog().write_in_pieces(std::mem::take(&mut batch)).await?;
                }
            }
            self.check_answered(&inventories)?;
            match upload.state() {
                State::Open => self.settle_open(id, &upload, has_shards, &holders, &inventories).await?,
                State::Retired | State::Collected => {
                    report.removed += u64::from(self.remove_up_to(&upload, has_withheld).await?)
                }
                _ if !has_shards => {
                    report.removed += u64::from(self.settle_shardless(id, upload, &holders, &inventories).await?)
                }
                State::Committed if unclaimed == UnclaimedShards::Keep => {
                    report.restored += u64::from(self.reinstall(id, upload).await?)
                }
                State::Committed | State::Undecided | State::Incomplete => {}
            }
        }
        self.catalog().write_in_pieces(batch).await
    }

    /// Whether a node has listed all that it has.
    fn was_read(&self, node: NodeId, inventories: &Inventories<'_>) -> bool {
        inventories.is_answering(node) && self.roster.view().get(node).is_some_and(|member| !member.index_had_hole)
    }

    fn were_all_read(&self, inventories: &Inventories<'_>) -> bool {
        self.roster.view().members().all(|member| self.was_read(member.id(), inventories))
    }

    /// An upload that is open in an outdated catalog may have ended since.
    async fn settle_open(
        &self,
        id: UploadId,
        upload: &UploadRecord,
        has_shards: bool,
        holders: &[NodeId],
        inventories: &Inventories<'_>,
    ) -> Result<()> {
        let has_read_a_holder = holders.iter().any(|&node| self.was_read(node, inventories));
        let was_collected = has_read_a_holder && !has_shards;
        // Its labels may be on the nodes that are away, and its record would get it collected as abandoned.
        let is_seen_to_be_open = self.were_all_read(inventories) || (upload.multipart && has_read_a_holder);
        if !self.catalog_is_intact() && (was_collected || !is_seen_to_be_open) {
            self.remove_upload(id, upload).await?;
        } else if upload.multipart {
            self.reopen(id).await?;
        }
        Ok(())
    }

    /// Deals with an upload that was committed, and that no node has shown a shard of. Says whether that has removed
    /// an object.
    async fn settle_shardless(
        &self,
        id: UploadId,
        mut upload: UploadRecord,
        holders: &[NodeId],
        inventories: &Inventories<'_>,
    ) -> Result<bool> {
        // It knows of every deletion, so the shards are only out of reach.
        if self.catalog_is_intact() {
            return Ok(false);
        }
        let is_gone = if holders.is_empty() {
            self.were_all_read(inventories)
        } else {
            inventories.witnesses().show_it_gone(holders, upload.changed(), |node| self.was_read(node, inventories))
        };
        if is_gone {
            return self.remove_upload(id, &upload).await;
        }
        if upload.state() == State::Committed {
            upload.set_state(State::Incomplete);
        }
        upload.in_doubt = true;
        upload.judged = Some(self.stamp_after(upload.changed()));
        self.withhold(id, upload).await.map(|()| false)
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

    /// Removes an upload's records, and says whether it was its key's object. No
    /// record is left that could get a shard of it deleted, should one turn up after all.
    async fn remove_upload(&self, id: UploadId, upload: &UploadRecord) -> Result<bool> {
        let key = keys::object(&upload.bucket, &upload.key);
        let _lock = self.term.lock(key.clone()).await;
        let current: Option<Summary> = self.catalog().get(key.clone()).await?;
        let is_current = current.is_some_and(|current| current.upload == id.0);
        let mut batch = Batch::removing(keys::upload(id));
        leave_open(id, upload, &mut batch);
        if is_current {
            batch.remove(key);
        }
        self.catalog().write(batch).await?;
        self.uploads.clear_remains(id, upload).await?;
        Ok(is_current)
    }

    /// Removes a key's object if it is this retired upload's version or an earlier one, and says whether it did.
    /// The earlier versions that are withheld go too.
    async fn remove_up_to(&self, retired: &UploadRecord, has_withheld: bool) -> Result<bool> {
        if retired.summary.is_none() || retired.in_doubt {
            return Ok(false);
        }
        if has_withheld {
            self.uploads.discard_withheld_before(&retired.bucket, &retired.key, retired.version()).await?;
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

/// A stripe's record without the nodes that have answered and have no shard of it.
fn without_empty_holders(mut stripe: v1::Stripe, copies: &[ShardCopy], inventories: &Inventories<'_>) -> v1::Stripe {
    let has_none = |node: NodeId| inventories.is_answering(node) && copies.iter().all(|copy| copy.node != node);
    stripe.nodes.iter_mut().filter(|node| has_none(NodeId(**node))).for_each(|node| *node = 0);
    stripe
}
