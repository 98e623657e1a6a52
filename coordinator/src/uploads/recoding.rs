//! Replacing an object by the same object in another code.
//!
//! The copy is an upload of its own, with a part for each of the original's. It is committed like an
//! overwrite that holds only while the original is the key's object, and takes over all that clients see of it.

use regrow_proto::{
    codes,
    id::UploadId,
    limits::required,
    v1::{self, Summary, condition::Test},
};

use super::{
    LockedUpload, Uploads,
    commit::{Accompanying, Published},
    quorum::{Demand, while_healing},
    writing::open_upload,
};
use crate::{
    catalog::records::{BucketRecord, Stamp, State, UploadRecord},
    decide::copies::StorageScheme,
    error::{Error, Result},
    profiles::CodeChoice,
};

impl Uploads {
    /// The record of an upload that is still its key's object.
    pub async fn original(&self, id: UploadId) -> Result<UploadRecord> {
        let upload = self.catalog().upload(id).await?.ok_or(Error::NoSuchUpload)?;
        if upload.state() == State::Committed { Ok(upload) } else { Err(Error::ConditionFailed(upload.key)) }
    }

    /// Locks the upload that is a key's object now. An id from before may be that of an original since replaced.
    pub async fn lock_current(&self, bucket: &str, key: &str) -> Result<LockedUpload<'_>> {
        let object = self.lock_object(bucket, key).await?;
        self.lock(UploadId::parse(&object.summary.upload)?).await
    }

    /// The ticket is for the first part. The others have the serials after it.
    pub async fn begin_copy(&self, original: &UploadRecord, scheme: &StorageScheme) -> Result<v1::Ticket> {
        let copy = UploadRecord {
            next_part: original.parts.len() as u32,
            attributes: original.attributes.clone(),
            ..open_upload(&self.buckets.get(&original.bucket).await?, original.key.clone(), scheme)
        };
        self.store_new(copy).await
    }

    pub async fn commit_recode(&self, request: v1::CommitRecodeRequest) -> Result<v1::Object> {
        let record = required("stripes", request.record)?;
        let original = UploadId::parse(&request.original)?;
        while_healing(|| self.try_commit_copy(&record, original)).await
    }

    async fn try_commit_copy(&self, request: &v1::RecordRequest, original_id: UploadId) -> Result<v1::Object> {
        let mut copy = self.lock(UploadId::parse(&request.upload)?).await?;
        let is_repeat = copy.record.summary.is_some();
        if is_repeat {
            return self.acknowledge(copy, Published::default()).await;
        }
        let original = self.original(original_id).await?;
        if !was_begun_as_copy(&copy.record, &original) {
            return Err(Error::invalid("the upload was not begun as a copy of that object"));
        }
        let new = self.last_stripes(&copy, 0, &original.part_sizes, request, Demand::AllShards).await?;
        copy.record.parts = (0..copy.record.next_part).collect();
        copy.record.part_sizes = original.part_sizes;
        copy.record.part_checksums = original.part_checksums;
        let summary = required("summary", original.summary)?;
        let summary = Summary { first_upload: summary.version_id().to_vec(), ..summary };
        let is_unchanged = v1::Condition { test: Some(Test::Upload(original_id.to_vec())) };
        let stripes = Accompanying { stripes: new, ..Accompanying::default() };
        let published = self.publish(&mut copy, summary, Some(&is_unchanged), stripes).await?;
        self.after_recording(&copy, request);
        self.acknowledge(copy, published).await
    }
}

/// Refuses to let a recode give an object, or without one the bucket itself, a narrower code, if that was widened
/// after the recode began. `begun` is the id that an upload would have got then.
pub(crate) fn check_undoes_no_widen(
    begun: UploadId,
    bucket: &BucketRecord,
    object: Option<&UploadRecord>,
    new_code: &[u8],
) -> Result<()> {
    let widened = bucket.widened.max(object.and_then(|object| object.widened));
    if widened.map(Stamp::upload_id) < Some(begun) {
        return Ok(());
    }
    // A bucket that has `auto` now was recoded after its last widen.
    let present = CodeChoice::from_description(object.map_or(&bucket.code, |object| &object.code))?;
    let CodeChoice::Fixed(from) = present else { return Ok(()) };
    let to = codes::from_description(new_code)?;
    let is_narrower = to.n() < from.n() || to.n() - to.k() < from.n() - from.k();
    if !is_narrower {
        return Ok(());
    }
    let subject = object.map_or("the bucket".into(), |object| format!("{:?}", object.key));
    Err(Error::Refused(format!(
        "a widen has run during this recode, which would narrow {subject} from {} to {}: choose a wider profile, or \
         recode again if that is what you want",
        from.profile(),
        to.profile()
    )))
}

fn was_begun_as_copy(copy: &UploadRecord, original: &UploadRecord) -> bool {
    let has_its_name = copy.bucket == original.bucket && copy.key == original.key;
    let has_its_parts = !copy.multipart && copy.next_part as usize == original.parts.len();
    let has_its_attributes = copy.attributes == original.attributes || original.amended.is_some();
    has_its_name && has_its_parts && has_its_attributes
}
