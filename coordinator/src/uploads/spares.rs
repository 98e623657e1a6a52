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
        records::{BucketRecord, State, UploadRecord},
    },
    decide::copies::StorageScheme,
    error::{Error, Result},
};

/// A spare ticket, and the write that makes it valid.
#[derive(Default)]
struct Offer {
    spare: Option<v1::SpareTicket>,
    batch: Batch,
}

/// What a put that began now would be given.
struct Target {
    bucket: BucketRecord,
    scheme: StorageScheme,
}

impl Target {
    /// Refuses the upload of a spare ticket unless it was given the same.
    fn check_matches(&self, upload: &UploadRecord) -> Result<()> {
        let is_same_bucket = self.bucket.created_ms == upload.bucket_created_ms;
        let StorageScheme { code, in_copies, is_auto, .. } = &self.scheme;
        let is_same_scheme =
            (code.description(), *in_copies, *is_auto) == (&upload.code, upload.in_copies, upload.is_auto);
        if is_same_bucket && is_same_scheme { Ok(()) } else { Err(Error::StaleTicket) }
    }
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
            let target = self.target(&upload.record.bucket, content.size).await;
            if upload.record.is_spare() {
                check_name(&upload.record.bucket, &key)?;
                target.as_ref().map_err(Error::clone)?.check_matches(&upload.record)?;
                upload.record.key = key.clone();
                upload.record.attributes = attributes.clone();
            }
            // A repeated commit writes nothing. And a put must not fail for the sake of the next one.
            let is_committed_now = upload.record.state() == State::Open;
            let Offer { spare, batch } = if is_committed_now {
                target.and_then(|target| self.offer(target)).unwrap_or_default()
            } else {
                Offer::default()
            };
            let object = self.try_commit(upload, &record, &content, commit.condition.as_ref(), batch).await?;
            Ok(v1::CommitAndBeginResponse { object: Some(object), spare })
        })
        .await
    }

    async fn target(&self, bucket: &str, size: u64) -> Result<Target> {
        let bucket = self.buckets.get(bucket).await?;
        Ok(Target { scheme: self.scheme(&bucket.code_choice()?, Some(size))?, bucket })
    }

    /// There is none while a stripe would be short of a node, as that may soon change.
    fn offer(&self, Target { bucket, scheme }: Target) -> Result<Offer> {
        let id = self.term.new_upload_id();
        let mut upload = UploadRecord { next_part: 1, ..open_upload(&bucket, String::new(), &scheme) };
        self.touch(&mut upload);
        let ticket = v1::Ticket { offers_spare: true, ..self.ticket(id, &upload, 0)? };
        let mut placements = ticket.placements.iter().flat_map(|placements| &placements.stripes);
        if placements.any(|placement| placement.nodes.len() < scheme.code.n() || placement.nodes.contains(&0)) {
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
