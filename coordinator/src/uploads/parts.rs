//! Uploads in parts.

use md5::{Digest, Md5};
use regrow_proto::{
    id::UploadId,
    limits::{MAX_PART_CHECKSUM_LEN, MAX_PARTS, at_most, check_checksums, check_part_number, required},
    v1::{self, Summary},
};

use super::{
    Uploads, check_open,
    commit::{Accompanying, Published, checked_content},
    quorum::{Demand, Stripes, while_healing},
    writing::NewStripes,
};
use crate::{
    catalog::{Batch, keys, records::UploadRecord},
    error::{Error, Result},
    pages,
    term::receipts,
};

/// A part that an upload is completed with.
struct ChosenPart {
    serial: u32,
    content: v1::Content,
}

fn check_open_in_parts(upload: &UploadRecord) -> Result<()> {
    if upload.multipart { check_open(upload) } else { Err(Error::NoSuchUpload) }
}

impl Uploads {
    /// Each attempt at a part gets a serial of its own, so a part that is sent again never touches
    /// the stripes of one that is being completed.
    pub async fn begin_part(&self, name: v1::UploadName) -> Result<v1::Ticket> {
        let mut upload = self.lock_named(&name).await?;
        let record = &mut upload.record;
        check_open_in_parts(record)?;
        let ticket = self.ticket(upload.id, record, record.next_part)?;
        record.next_part =
            record.next_part.checked_add(1).ok_or_else(|| Error::invalid("too many attempts at parts"))?;
        self.touch(record);
        self.catalog().write(Batch::of(keys::upload(upload.id), record)).await?;
        Ok(ticket)
    }

    pub async fn commit_part(&self, request: v1::CommitPartRequest) -> Result<v1::Part> {
        let v1::CommitPartRequest { number, part: serial, record, content } = request;
        check_part_number(number)?;
        let record = required("stripes", record)?;
        let content = checked_content(content)?;
        let id = UploadId::parse(&record.upload)?;
        while_healing(|| async {
            let upload = self.lock(id).await?;
            check_open_in_parts(&upload.record)?;
            let new = self.last_stripes(&upload, serial, &[content.size], &record, Demand::WriteQuorum).await?;
            let part = v1::Part {
                number,
                part: serial,
                content: Some(content.clone()),
                modified_ms: self.term.calendar().date_ms(),
            };
            let mut batch = Batch::of(keys::part(id, number), &part);
            receipts::attach(&mut batch, &part);
            self.catalog().write_after(new.batch(id), batch).await?;
            self.after_recording(&upload, &record);
            Ok(part)
        })
        .await
    }

    pub async fn complete(&self, request: v1::CompleteRequest) -> Result<v1::Object> {
        at_most("parts", request.parts.len(), MAX_PARTS as usize)?;
        check_checksums(&request.checksums)?;
        at_most(
            "bytes of parts' checksums",
            request.part_checksums.len(),
            request.parts.len() * MAX_PART_CHECKSUM_LEN,
        )?;
        if request.parts.is_empty() || !request.parts.is_sorted_by(|a, b| a.number < b.number) {
            return Err(Error::invalid("name at least one part, in ascending order of number"));
        }
        while_healing(|| self.try_complete(&request)).await
    }

    async fn try_complete(&self, request: &v1::CompleteRequest) -> Result<v1::Object> {
        let md5 =
            request.parts.iter().fold(Md5::new(), |md5, choice| md5.chain_update(&choice.md5)).finalize().to_vec();
        let mut upload = self.lock_named(required("upload", request.name.as_ref())?).await?;
        let committed = upload.record.summary.as_ref().and_then(|summary| summary.content.as_ref());
        let is_repeat = committed.is_some_and(|content| content.md5 == md5);
        if is_repeat {
            return self.acknowledge(upload, Published::default()).await;
        }
        check_open_in_parts(&upload.record)?;

        let mut blake3 = blake3::Hasher::new();
        for part in self.chosen_parts(upload.id, request).await? {
            blake3.update(&part.content.blake3);
            upload.record.parts.push(part.serial);
            upload.record.part_sizes.push(part.content.size);
        }
        upload.record.part_checksums.clone_from(&request.part_checksums);
        let mut serials = upload.record.parts.clone();
        serials.sort_unstable();
        if !serials.is_sorted_by(|a, b| a < b) {
            return Err(Error::invalid("two of the parts were committed with the same stripes"));
        }
        let stripes = Stripes {
            new: &NewStripes::default(),
            recorded: keys::stripes_of(upload.id),
            parts: &serials,
            count: upload.record.total_stripes(),
            demand: Demand::WriteQuorum,
        };
        self.check_quorum(&upload, stripes).await?;

        let content = v1::Content {
            size: upload.record.size(),
            md5,
            blake3: blake3.finalize().as_bytes().to_vec(),
            checksums: request.checksums.clone(),
        };
        let summary = Summary { content: Some(content), parts: request.parts.len() as u32, ..Summary::default() };
        let published = self.publish(&mut upload, summary, request.condition.as_ref(), Accompanying::default()).await?;
        // If this is cut short, collecting the upload clears the rest.
        self.catalog().clear(keys::under(&keys::parts(upload.id))).await?;
        self.acknowledge(upload, published).await
    }

    /// Finds the parts that a request names, whose numbers ascend.
    async fn chosen_parts(&self, id: UploadId, request: &v1::CompleteRequest) -> Result<Vec<ChosenPart>> {
        let mut chosen = Vec::new();
        let mut stored = self.catalog().scan(keys::under(&keys::parts(id)));
        for choice in &request.parts {
            let mut part: Option<v1::Part> = stored.next().await?;
            while part.as_ref().is_some_and(|part| part.number < choice.number) {
                part = stored.next().await?;
            }
            match part {
                Some(v1::Part { number, part: serial, content: Some(content), .. })
                    if number == choice.number && content.md5 == choice.md5 =>
                {
                    chosen.push(ChosenPart { serial, content });
                }
                _ => return Err(Error::InvalidPart(format!("part {} is missing, or has another ETag", choice.number))),
            }
        }
        Ok(chosen)
    }

    pub async fn list_parts(&self, request: v1::ListPartsRequest) -> Result<v1::ListPartsResponse> {
        let upload = self.lock_named(&required("upload", request.name)?).await?;
        check_open_in_parts(&upload.record)?;
        let range = keys::after(&keys::part(upload.id, request.after))..keys::under(&keys::parts(upload.id)).end;
        let len = pages::len(request.limit);
        let mut parts = self.catalog().records(range, len + 1).await?;
        Ok(v1::ListPartsResponse { more: pages::cut(&mut parts, len), parts, attributes: upload.record.attributes })
    }
}
