//! Telling readers where an object's stripes are.

use regrow_disk::record::decode;
use regrow_proto::{
    codes,
    id::UploadId,
    limits::{MAX_BATCH, check_name},
    report,
    v1::{self, Summary},
};

use super::Uploads;
use crate::{
    catalog::{
        keys,
        records::{Span, State, UploadRecord},
    },
    error::{Error, Result},
};

impl Uploads {
    /// The upload that made a key's current object.
    pub async fn current(&self, bucket: &str, key: &str) -> Result<UploadId> {
        check_name(bucket, key)?;
        self.buckets.get(bucket).await?;
        let summary: Option<Summary> = self.catalog().get(keys::object(bucket, key)).await?;
        Ok(UploadId::parse(&summary.ok_or_else(|| Error::NoSuchObject(bucket.into(), key.into()))?.upload)?)
    }

    pub async fn open(&self, request: v1::OpenRequest) -> Result<v1::OpenResponse> {
        let id = self.current(&request.bucket, &request.key).await?;
        // An upload's first stripes follow its record, so one read serves a small object.
        let entries =
            self.catalog().range(keys::under(&keys::upload(id)), 1 + MAX_BATCH.min(request.stripes as usize)).await?;
        let mut values = entries.iter().map(|(_, value)| value);
        let upload = readable(values.next().map(|value| decode(value)).transpose()?)?;
        let mut stripes: Vec<v1::Stripe> = values.map(|value| decode(value)).collect::<Result<_, _>>()?;
        stripes.retain(|stripe| Some(&stripe.part) == upload.parts.first());
        Ok(v1::OpenResponse {
            object: Some(upload.object()),
            page: Some(self.page(&upload, 0, 0, stripes)),
            hold_every_ms: self.term.policy().hold_every_ms(),
        })
    }

    pub async fn stripes(&self, request: v1::StripesRequest) -> Result<v1::StripePage> {
        let id = UploadId::parse(&request.upload)?;
        let upload = readable(self.catalog().upload(id).await?)?;
        self.stripes_of(id, &upload, request.offset, request.len).await
    }

    /// A page of the stripes that have some bytes of an object. It ends with their first part.
    async fn stripes_of(&self, id: UploadId, upload: &UploadRecord, offset: u64, len: u64) -> Result<v1::StripePage> {
        let found = upload.spans().find(|span| span.bytes.contains(&offset));
        let Some(Span { part, bytes: span }) = found.or_else(|| upload.spans().next().filter(|_| offset == 0)) else {
            return Ok(self.page(upload, offset, 0, Vec::new()));
        };
        let stripe_len = u64::from(upload.stripe_len);
        let first = (offset - span.start) / stripe_len;
        let end = upload.stripe_count(offset.saturating_add(len).min(span.end) - span.start);
        let count = MAX_BATCH.min(end.saturating_sub(first) as usize);
        let stripes = self.catalog().records(keys::stripes_from(id.stripe(part, first as u32)), count).await?;
        Ok(self.page(upload, span.start, first, stripes))
    }

    /// The page of a part's stripes from index `first` on.
    fn page(&self, upload: &UploadRecord, part_start: u64, first: u64, mut stripes: Vec<v1::Stripe>) -> v1::StripePage {
        // A gap must never shift the stripes after it.
        let consecutive = stripes.iter().zip(first..).take_while(|(stripe, index)| u64::from(stripe.index) == *index);
        stripes.truncate(consecutive.count());
        let offset = part_start + first * u64::from(upload.stripe_len);
        let addresses = self.roster.view().addresses(stripes.iter().flat_map(|stripe| stripe.nodes.iter().copied()));
        v1::StripePage { offset, stripes, addresses, code: upload.code.clone() }
    }

    pub async fn locate(&self, request: v1::LocateRequest) -> Result<v1::Layout> {
        let id = self.current(&request.bucket, &request.key).await?;
        let upload = readable(self.catalog().upload(id).await?)?;
        let code = codes::from_description(&upload.code)?;
        let size = upload.size();
        let mut layout = report!(Layout { profile: code.profile().to_string(), size: size });
        let mut offset = request.offset;
        while layout.stripes.len() < MAX_BATCH && (offset < size || layout.stripes.is_empty()) {
            let page = self.stripes_of(id, &upload, offset, size.saturating_sub(offset)).await?;
            if page.stripes.is_empty() {
                break;
            }
            offset = page.offset;
            for stripe in page.stripes.iter().take(MAX_BATCH - layout.stripes.len()) {
                layout.stripes.push(report!(StripeLayout {
                    id: stripe.id(id).to_string(),
                    offset: offset,
                    len: stripe.data_len.into(),
                    shard_len: code.geometry(stripe.data_len as usize).shard_len as u64,
                    nodes: (0..code.n())
                        .map(|index| stripe.holder(index).map(|node| node.to_string()).unwrap_or_default())
                        .collect(),
                }));
                offset += u64::from(stripe.data_len);
            }
        }
        Ok(layout)
    }
}

/// An upload that was committed, and whose shards are still there.
fn readable(upload: Option<UploadRecord>) -> Result<UploadRecord> {
    let gone = || Error::Refused("this version of the object has been collected: read the key again".into());
    upload.filter(|upload| upload.summary.is_some() && upload.state() != State::Collected).ok_or_else(gone)
}
