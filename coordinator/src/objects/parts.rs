//! Uploads in parts.

use std::sync::Arc;

use md5::{Digest, Md5};
use regrow_proto::{
    id::UploadId,
    limits::{MAX_PARTS, at_most, check_checksums, check_part_number, required},
    v1::{self, Summary},
};

use super::{
    commit::checked_content,
    cut, page_len,
    quorum::{Stripes, while_healing},
    uploads::check_open,
};
use crate::{
    catalog::{Batch, keys, records::UploadRecord},
    error::{Error, Result},
    leader::Leader,
};

fn check_open_in_parts(upload: &UploadRecord) -> Result<()> {
    if upload.multipart { check_open(upload) } else { Err(Error::NoSuchUpload) }
}

impl Leader {
    /// Each attempt at a part gets a serial of its own, so a part that is sent again never touches
    /// the stripes of one that is being completed.
    pub async fn begin_part(&self, name: v1::UploadName) -> Result<v1::Ticket> {
        let (_lock, id, mut upload) = self.lock_named(&name).await?;
        check_open_in_parts(&upload)?;
        let ticket = self.ticket(id, &upload, upload.next_part)?;
        upload.next_part =
            upload.next_part.checked_add(1).ok_or_else(|| Error::invalid("too many attempts at parts"))?;
        self.touch(&mut upload);
        self.catalog.write(Batch::of(keys::upload(id), &upload)).await?;
        Ok(ticket)
    }

    pub async fn commit_part(&self, request: v1::CommitPartRequest) -> Result<v1::Part> {
        while_healing(|| self.try_commit_part(request.clone())).await
    }

    async fn try_commit_part(&self, request: v1::CommitPartRequest) -> Result<v1::Part> {
        check_part_number(request.number)?;
        let (record, content) = (required("stripes", request.record)?, checked_content(request.content)?);
        let id = UploadId::parse(&record.upload)?;
        let (_lock, upload) = self.lock_upload(id).await?;
        check_open_in_parts(&upload)?;
        let fresh = self.last_stripes(id, &upload, request.part, content.size, &record).await?;
        let part =
            v1::Part { number: request.number, part: request.part, content: Some(content), modified_ms: self.now_ms() };
        self.catalog.write_after(fresh, Batch::of(keys::part(id, part.number), &part)).await?;
        self.look_over(id, &record);
        Ok(part)
    }

    pub async fn complete(self: &Arc<Self>, request: v1::CompleteRequest) -> Result<v1::Object> {
        while_healing(|| self.try_complete(request.clone())).await
    }

    async fn try_complete(self: &Arc<Self>, request: v1::CompleteRequest) -> Result<v1::Object> {
        let chosen = &request.parts;
        at_most("parts", chosen.len(), MAX_PARTS as usize)?;
        check_checksums(&request.checksums)?;
        if chosen.is_empty() || !chosen.is_sorted_by(|a, b| a.number < b.number) {
            return Err(Error::invalid("name at least one part, in ascending order of number"));
        }
        let md5 = chosen.iter().fold(Md5::new(), |md5, choice| md5.chain_update(&choice.md5)).finalize().to_vec();
        let (lock, id, mut upload) = self.lock_named(&required("upload", request.name)?).await?;
        let repeated = upload
            .summary
            .as_ref()
            .and_then(|summary| summary.content.as_ref())
            .is_some_and(|content| content.md5 == md5);
        if repeated {
            return self.acknowledge(id, upload, None, None, lock).await;
        }
        check_open_in_parts(&upload)?;

        let mut blake3 = blake3::Hasher::new();
        let mut stored = self.catalog.scan(keys::under(&keys::parts(id)));
        for choice in chosen {
            let mut part: Option<v1::Part> = stored.next().await?;
            while part.as_ref().is_some_and(|part| part.number < choice.number) {
                part = stored.next().await?;
            }
            let found =
                part.filter(|part| part.number == choice.number).and_then(|part| Some((part.part, part.content?)));
            let (serial, content) = found
                .filter(|(_, content)| content.md5 == choice.md5)
                .ok_or_else(|| Error::InvalidPart(format!("part {} is missing, or has another ETag", choice.number)))?;
            blake3.update(&content.blake3);
            upload.parts.push(serial);
            upload.part_sizes.push(content.size);
        }
        let mut parts = upload.parts.clone();
        parts.sort_unstable();
        if !parts.is_sorted_by(|a, b| a < b) {
            return Err(Error::invalid("two of the parts were committed with the same stripes"));
        }
        let count = upload.part_sizes.iter().map(|&size| upload.stripe_count(size)).sum();
        let stripes = Stripes { fresh: &Batch::default(), recorded: keys::stripes_of(id), parts: &parts, count };
        self.check_quorum(id, &upload, stripes).await?;

        let (size, blake3) = (upload.part_sizes.iter().sum(), blake3.finalize().as_bytes().to_vec());
        let content = v1::Content { size, md5, blake3, checksums: request.checksums };
        let summary = Summary { content: Some(content), parts: chosen.len() as u32, ..Summary::default() };
        let replaced = self.publish(id, &mut upload, summary, request.condition, Batch::default()).await?;
        // If this is cut short, collecting the upload clears the rest.
        self.catalog.clear(keys::under(&keys::parts(id))).await?;
        self.acknowledge(id, upload, None, replaced, lock).await
    }

    pub async fn list_parts(&self, request: v1::ListPartsRequest) -> Result<v1::ListPartsResponse> {
        let (_lock, id, upload) = self.lock_named(&required("upload", request.name)?).await?;
        check_open_in_parts(&upload)?;
        let range = keys::after(&keys::part(id, request.after))..keys::under(&keys::parts(id)).end;
        let len = page_len(request.limit);
        let mut parts = self.catalog.records(range, len + 1).await?;
        Ok(v1::ListPartsResponse { more: cut(&mut parts, len), parts, attributes: upload.attributes })
    }
}
