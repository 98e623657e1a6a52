//! Spare tickets, with which a writer begins a short put without a call.
//!
//! A commit may begin its writer's next upload in the same write of the catalog. That upload is an
//! ordinary open one but for its key, which it gets when it is committed. So the shards that are
//! written under a spare ticket always have a record, and are collected if their writer dies.

use regrow_proto::{
    id::UploadId,
    limits::{check_attributes, check_name, required},
    v1,
};

use super::{
    Uploads,
    commit::checked_content,
    quorum::{FRESH_MS, while_healing},
    writing::open_upload,
};
use crate::{
    catalog::{
        Batch, keys,
        records::{State, UploadRecord},
    },
    error::{Error, Result},
};

/// A spare ticket, and the write that makes it valid.
#[derive(Default)]
struct Offer {
    spare: Option<v1::SpareTicket>,
    batch: Batch,
}

impl Uploads {
    pub async fn commit_and_begin(&self, request: v1::CommitAndBeginRequest) -> Result<v1::CommitAndBeginResponse> {
        let v1::CommitAndBeginRequest { commit, key, attributes } = request;
        let commit = required("commit", commit)?;
        let record = required("stripes", commit.record)?;
        let content = checked_content(commit.content)?;
        attributes.as_ref().map(check_attributes).transpose()?;
        while_healing(|| async {
            let mut upload = self.lock(UploadId::parse(&record.upload)?).await?;
            if upload.record.is_spare() {
                check_name(&upload.record.bucket, &key)?;
                self.check_is_current(&upload.record, content.size).await?;
                upload.record.key = key.clone();
                upload.record.attributes = attributes.clone();
            }
            // A repeated commit writes nothing. And a put must not fail for the sake of the next one.
            let is_committed_now = upload.record.state() == State::Open;
            let Offer { spare, batch } = if is_committed_now {
                self.offer(&upload.record.bucket, content.size).await.unwrap_or_default()
            } else {
                Offer::default()
            };
            let object = self.try_commit(upload, &record, &content, commit.condition.as_ref(), batch).await?;
            Ok(v1::CommitAndBeginResponse { object: Some(object), spare })
        })
        .await
    }

    /// Refuses the upload of a spare ticket unless a put that began now would be given the same.
    async fn check_is_current(&self, upload: &UploadRecord, size: u64) -> Result<()> {
        let bucket = self.buckets.get(&upload.bucket).await?;
        let scheme = self.scheme_in(&bucket, size)?;
        let is_same_bucket = bucket.created_ms == upload.bucket_created_ms;
        let is_same_scheme = scheme.code.description() == upload.code && scheme.in_copies == upload.in_copies;
        if is_same_bucket && is_same_scheme { Ok(()) } else { Err(Error::StaleTicket) }
    }

    /// For a put of about this size. There is none while a stripe would be short of a node, as that may soon change.
    async fn offer(&self, bucket: &str, size: u64) -> Result<Offer> {
        let bucket = self.buckets.get(bucket).await?;
        let scheme = self.scheme_in(&bucket, size)?;
        let id = self.term.new_upload_id();
        let mut upload = UploadRecord { next_part: 1, ..open_upload(&bucket, String::new(), &scheme) };
        self.touch(&mut upload);
        let ticket = v1::Ticket { offers_spare: true, ..self.ticket(id, &upload, 0)? };
        let mut placements = ticket.placements.iter().flat_map(|placements| &placements.stripes);
        if placements.any(|placement| placement.nodes.len() < scheme.code.n()) {
            return Ok(Offer::default());
        }

        let spare = v1::SpareTicket {
            least_size: *scheme.sizes.start(),
            greatest_size: *scheme.sizes.end(),
            // Nobody holds its upload meanwhile, and its commit should be too early to need a probe.
            fresh_ms: ticket.hold_every_ms.min(FRESH_MS as u32 / 2),
            ticket: Some(ticket),
        };
        let mut batch = Batch::default();
        batch.create(keys::upload(id), &upload);
        Ok(Offer { spare: Some(spare), batch })
    }
}
