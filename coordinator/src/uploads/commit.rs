//! Committing an upload as its key's object, atomically.

use regrow_proto::{
    id::UploadId,
    limits::{check_checksums, required},
    v1::{self, Summary, condition::Test},
};

use super::{
    LockedUpload, Upload, Uploads, check_undoes_no_widen, leave_open,
    quorum::{Demand, Stripes, while_healing},
    writing::NewStripes,
};
use crate::{
    agenda::SurveyReason,
    catalog::{Batch, keys, records::State},
    error::{Error, Result},
};

/// What a commit knows beyond its upload's record, when it comes to sending labels.
#[derive(Default)]
pub(super) struct Published {
    /// The object's first stripe, if that came with the commit.
    first_stripe: Option<v1::Stripe>,
    /// The upload that the commit has retired, and whose label has yet to say so.
    replaced: Option<Upload>,
}

/// What becomes durable together with a commit.
#[derive(Default)]
pub(super) struct Accompanying {
    pub stripes: NewStripes,
    pub changes: Batch,
}

impl Uploads {
    pub async fn commit(&self, request: v1::CommitRequest) -> Result<v1::Object> {
        let record = required("stripes", request.record)?;
        let content = checked_content(request.content)?;
        while_healing(|| async {
            let upload = self.lock(UploadId::parse(&record.upload)?).await?;
            self.try_commit(upload, &record, &content, request.condition.as_ref(), Batch::default()).await
        })
        .await
    }

    /// `along` is written if the upload is committed now, and in the same write.
    pub(super) async fn try_commit(
        &self,
        mut upload: LockedUpload<'_>,
        request: &v1::RecordRequest,
        content: &v1::Content,
        condition: Option<&v1::Condition>,
        along: Batch,
    ) -> Result<v1::Object> {
        if upload.record.multipart {
            return Err(Error::invalid("an upload in parts is completed, not committed"));
        }
        // The answer to the first try may have been lost.
        let is_repeat = upload.record.summary.is_some();
        if is_repeat {
            return self.acknowledge(upload, Published::default()).await;
        }
        if upload.record.is_spare() {
            return Err(Error::invalid("the upload of a spare ticket has no key: commit it with CommitAndBegin"));
        }
        let new = self.last_stripes(&upload, 0, &[content.size], request, Demand::WriteQuorum).await?;
        upload.record.parts = vec![0];
        upload.record.part_sizes = vec![content.size];
        let summary = Summary { content: Some(content.clone()), ..Summary::default() };
        let published =
            self.publish(&mut upload, summary, condition, Accompanying { stripes: new, changes: along }).await?;
        self.after_recording(&upload, request);
        self.acknowledge(upload, published).await
    }

    /// The last stripes of some parts, for the caller to record. Their serials count up from `first_part`.
    /// Refuses unless the parts then have exactly these sizes, and each of their stripes has the shards demanded.
    pub(super) async fn last_stripes(
        &self,
        upload: &LockedUpload<'_>,
        first_part: u32,
        sizes: &[u64],
        request: &v1::RecordRequest,
        demand: Demand,
    ) -> Result<NewStripes> {
        let new = self.new_stripes(upload.id, &upload.record, request).await?;
        let parts: Vec<u32> = (first_part..=u32::MAX).take(sizes.len()).collect();
        let fits = |stripe: &v1::Stripe| {
            let size = stripe.part.checked_sub(first_part).and_then(|position| sizes.get(position as usize));
            size.is_some_and(|&size| upload.record.data_len(size, stripe.index) == Some(stripe.data_len.into()))
        };
        let mut count = new.stripes.len() as u64;
        let mut all_fit = new.stripes.iter().all(fits);
        let stripes_of = |part: u32| keys::stripes_from(upload.id.stripe(part, 0));
        let recorded = stripes_of(first_part).start..stripes_of(parts.last().copied().unwrap_or(first_part)).end;
        if !new.are_all_of_their_part || parts.len() > 1 {
            let mut scan = self.catalog().scan(recorded.clone());
            while let Some(stripe) = scan.next().await? {
                all_fit &= fits(&stripe);
                count += 1;
            }
        }
        let expected: u64 = sizes.iter().map(|&size| upload.record.stripe_count(size)).sum();
        if !all_fit || count != expected {
            let size: u64 = sizes.iter().sum();
            return Err(Error::invalid(format!("the {count} stripes that were recorded do not make {size} bytes")));
        }
        self.check_quorum(upload, Stripes { new: &new, recorded, parts: &parts, count, demand }).await?;
        Ok(new)
    }

    /// Makes an open upload its key's object, and retires the one before, in one write.
    pub(super) async fn publish(
        &self,
        upload: &mut LockedUpload<'_>,
        mut summary: Summary,
        condition: Option<&v1::Condition>,
        accompanying: Accompanying,
    ) -> Result<Published> {
        let Accompanying { stripes: new, changes: mut batch } = accompanying;
        let id = upload.id;
        let record = &mut upload.record;
        let buckets = self.buckets.pin().await;
        let bucket = buckets.get(&record.bucket).filter(|bucket| bucket.created_ms == record.bucket_created_ms);
        let bucket = bucket.ok_or_else(|| Error::NoSuchBucket(record.bucket.clone()))?;
        let key = keys::object(&record.bucket, &record.key);
        let object_lock = self.term.lock(key.clone()).await;
        let current: Option<Summary> = self.catalog().get(key.clone()).await?;
        check_condition(condition, current.as_ref(), &record.bucket, &record.key)?;
        if condition.is_some() && !summary.is_recoded() {
            self.check_no_newer_version_is_withheld(&record.bucket, &record.key, current.as_ref()).await?;
        }
        let replaced = self.displace(current.as_ref(), &mut batch).await?;

        summary.upload = id.to_vec();
        let stamp = Some(self.term.next_stamp().into());
        if summary.is_recoded() {
            summary.recoded = stamp;
            // The original may have been widened or amended while it was copied.
            let original = &replaced.as_ref().ok_or(Error::NoSuchUpload)?.record;
            check_undoes_no_widen(id, bucket, Some(original), &record.code)?;
            record.widened = original.widened;
            record.date_is_unconfirmed = original.date_is_unconfirmed;
            record.attributes = original.attributes.clone();
            summary.modified_ms = required("summary", original.summary.as_ref())?.modified_ms;
        } else {
            summary.version = stamp;
            let date = self.term.calendar().date();
            summary.modified_ms = date.ms;
            record.date_is_unconfirmed = !date.is_confirmed;
        }
        batch.put(key, &summary);
        leave_open(id, record, &mut batch);
        record.set_state(State::Committed);
        record.summary = Some(summary);
        self.touch(record);
        batch.put(keys::upload(id), record);
        self.catalog().write_after(new.batch(id), batch).await?;
        drop(object_lock);
        drop(buckets);

        self.agenda.surveys().ask(SurveyReason::CountsOutdated);
        if let Some(replaced) = &replaced {
            self.after_retiring(replaced.id);
        }
        let first_stripe = new.stripes.into_iter().find(|stripe| Some(stripe.id(id)) == record.first_stripe(id));
        Ok(Published { first_stripe, replaced: replaced.map(LockedUpload::unlock) })
    }

    /// Answers a commit, once the object would outlive the catalog.
    pub(super) async fn acknowledge(&self, upload: LockedUpload<'_>, published: Published) -> Result<v1::Object> {
        let Upload { id, record } = upload.unlock();
        // A commit that is repeated after a recovery must not pass for one that has taken effect.
        if record.state().is_withheld() {
            return Err(Error::NoSuchUpload);
        }
        if record.state() == State::Committed {
            let labelled_nodes = self.labeller.label_object(id, &record, published.first_stripe).await?;
            if labelled_nodes == 0 {
                let message = "the object is committed, but none of its nodes has taken its label";
                return Err(Error::Unavailable(message.into()));
            }
            self.supersede_withheld(&record.bucket, &record.key, record.version()).await?;
        }
        // Only now, or a recovery could find the old version retired and no trace of the new one.
        // It prefers the newer version anyway, so nobody waits for this.
        if let Some(replaced) = published.replaced {
            let labeller = self.labeller.clone();
            self.term.spawn(async move { drop(labeller.label_object(replaced.id, &replaced.record, None).await) });
        }
        Ok(record.object())
    }
}

pub(super) fn checked_content(content: Option<v1::Content>) -> Result<v1::Content> {
    let content = required("content", content)?;
    check_checksums(&content.checksums)?;
    if content.md5.len() != 16 || content.blake3.len() != 32 {
        return Err(Error::invalid("content needs an MD5 of 16 bytes and a BLAKE3 hash of 32"));
    }
    Ok(content)
}

pub(super) fn check_condition(
    condition: Option<&v1::Condition>,
    current: Option<&Summary>,
    bucket: &str,
    key: &str,
) -> Result<()> {
    let Some(condition) = condition else { return Ok(()) };
    // A test from a later release must not pass for no test.
    let is_met = match (required("test", condition.test.as_ref())?, current) {
        (Test::Absent(_), None) => true,
        (_, None) => return Err(Error::NoSuchObject(bucket.into(), key.into())),
        (test, Some(current)) => test.admits(current),
    };
    if is_met { Ok(()) } else { Err(Error::ConditionFailed(key.into())) }
}
