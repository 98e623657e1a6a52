//! The atomic changes of a key: committing an upload as its object, and deleting that.

use std::{sync::Arc, time::Duration};

use regrow_daemon::record::decode;
use regrow_proto::{
    codes,
    id::UploadId,
    limits::{check_checksums, check_name, required},
    v1::{self, Empty, Summary, condition::Test},
};

use super::{
    quorum::{Stripes, while_healing},
    uploads::leave_open,
};
use crate::{
    catalog::{
        Batch, keys,
        records::{State, UploadRecord},
    },
    error::{Error, Result},
    leader::Leader,
    locks::Locked,
    survey::Occasion,
};

/// How long a change waits for more copies of its label than the first.
const LABEL_PATIENCE: Duration = Duration::from_secs(2);

/// An upload that a commit has replaced, and whose label has yet to say so.
pub(super) struct Replaced {
    id: UploadId,
    upload: UploadRecord,
}

impl Leader {
    pub async fn commit(self: &Arc<Self>, request: v1::CommitRequest) -> Result<v1::Object> {
        while_healing(|| self.try_commit(request.clone())).await
    }

    async fn try_commit(self: &Arc<Self>, request: v1::CommitRequest) -> Result<v1::Object> {
        let (record, content) = (required("stripes", request.record)?, checked_content(request.content)?);
        let id = UploadId::parse(&record.upload)?;
        let (lock, mut upload) = self.lock_upload(id).await?;
        if upload.multipart {
            return Err(Error::invalid("an upload in parts is completed, not committed"));
        }
        let mut anchor = None;
        let mut replaced = None;
        // With a summary, this is a repeat of a commit whose answer was lost.
        if upload.summary.is_none() {
            let fresh = self.last_stripes(id, &upload, 0, content.size, &record).await?;
            anchor = record.stripes.first().filter(|_| fresh.0.contains_key(&keys::stripe(id.stripe(0, 0)))).cloned();
            (upload.parts, upload.part_sizes) = (vec![0], vec![content.size]);
            let summary = Summary { content: Some(content), ..Summary::default() };
            replaced = self.publish(id, &mut upload, summary, request.condition, fresh).await?;
            self.look_over(id, &record);
        }
        self.acknowledge(id, upload, anchor, replaced, lock).await
    }

    /// The writes that record a part's last stripes. Refuses unless the part then holds exactly
    /// `size` bytes, and each of its stripes has its quorum.
    pub(super) async fn last_stripes(
        &self,
        id: UploadId,
        upload: &UploadRecord,
        part: u32,
        size: u64,
        request: &v1::RecordRequest,
    ) -> Result<Batch> {
        let (fresh, only_these) = self.unrecorded(id, upload, request).await?;
        let (expected, stripe_len) = (upload.stripe_count(size), u64::from(upload.stripe_len));
        let (mut count, mut fit) = (0, true);
        let mut tally = |stripe: v1::Stripe| {
            let index = u64::from(stripe.index);
            fit &= stripe.part == part
                && index < expected
                && u64::from(stripe.data_len) == stripe_len.min(size - index * stripe_len);
            count += 1;
        };
        for value in fresh.0.values().flatten() {
            tally(decode(value)?);
        }
        let mut recorded = self.catalog.scan(keys::stripes_from(id.stripe(part, 0)));
        while !only_these && let Some(stripe) = recorded.next().await? {
            tally(stripe);
        }
        if !fit || count != expected {
            return Err(Error::invalid(format!("the {count} stripes that were recorded do not make {size} bytes")));
        }
        let recorded = keys::stripes_from(id.stripe(part, 0));
        self.check_quorum(id, upload, Stripes { fresh: &fresh, recorded, parts: &[part], count }).await?;
        Ok(fresh)
    }

    /// Makes a locked, open upload its key's object, and retires the one before, in one write.
    pub(super) async fn publish(
        &self,
        id: UploadId,
        upload: &mut UploadRecord,
        mut summary: Summary,
        condition: Option<v1::Condition>,
        stripes: Batch,
    ) -> Result<Option<Replaced>> {
        let buckets = self.buckets.read().await;
        if buckets.get(&upload.bucket).is_none_or(|bucket| bucket.created_ms != upload.bucket_created_ms) {
            return Err(Error::NoSuchBucket(upload.bucket.clone()));
        }
        let key = keys::object(&upload.bucket, &upload.key);
        let object_lock = self.locks.lock(key.clone()).await;
        let current: Option<Summary> = self.catalog.get(key.clone()).await?;
        check_condition(condition, current.as_ref(), &upload.bucket, &upload.key)?;

        (summary.upload, summary.modified_ms, summary.version) = (id.to_vec(), self.now_ms(), Some(self.unique()));
        let mut batch = Batch::of(key, &summary);
        leave_open(id, upload, &mut batch);
        upload.set_state(State::Committed);
        upload.summary = Some(summary);
        self.touch(upload);
        batch.put(keys::upload(id), upload);
        let replaced = self.displace(current.as_ref(), &mut batch).await?;
        self.catalog.write_after(stripes, batch).await?;
        drop((object_lock, buckets));

        self.surveys.ask(Occasion::Changed);
        let Some((_lock, id, upload)) = replaced else { return Ok(None) };
        self.after_retiring(id);
        Ok(Some(Replaced { id, upload }))
    }

    /// Locks the upload behind a key's current object, and adds the writes that retire it.
    pub async fn displace(
        &self,
        current: Option<&Summary>,
        batch: &mut Batch,
    ) -> Result<Option<(Locked<'_>, UploadId, UploadRecord)>> {
        let Some(current) = current else { return Ok(None) };
        let id = UploadId::parse(&current.upload)?;
        match self.lock_upload(id).await {
            Ok((lock, mut upload)) => {
                self.retire(id, &mut upload, batch);
                Ok(Some((lock, id, upload)))
            }
            Err(Error::NoSuchUpload) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Answers a commit, once the object would outlive the catalog. `anchor` is its first stripe, if
    /// that is at hand.
    pub(super) async fn acknowledge(
        self: &Arc<Self>,
        id: UploadId,
        upload: UploadRecord,
        anchor: Option<v1::Stripe>,
        replaced: Option<Replaced>,
        lock: Locked<'_>,
    ) -> Result<v1::Object> {
        drop(lock);
        if upload.state() == State::Committed && self.label_anchor(id, &upload, anchor).await? == 0 {
            return Err(Error::Unavailable(
                "the object is committed, but none of its nodes has taken its label".into(),
            ));
        }
        // Only now, or a recovery could find the old version retired and no trace of the new one.
        // It prefers the newer version anyway, so nobody waits for this.
        if let Some(Replaced { id, upload }) = replaced {
            let leader = self.clone();
            self.spawn(async move { drop(leader.label_anchor(id, &upload, None).await) });
        }
        Ok(upload.object())
    }

    /// Labels the nodes of an object's first stripe, and waits for n−k+1 of them: any k hold one
    /// of those. Returns how many answered, as far as it waited.
    async fn label_anchor(
        self: &Arc<Self>,
        id: UploadId,
        upload: &UploadRecord,
        at_hand: Option<v1::Stripe>,
    ) -> Result<usize> {
        let Some(anchor) = upload.anchor(id) else { return Ok(0) };
        let stripe = if at_hand.is_some() { at_hand } else { self.catalog.stripe(anchor).await? };
        let Some(stripe) = stripe else { return Ok(0) };
        let code = codes::from_description(&upload.code)?;
        let enough = code.n() - code.k() + 1;
        let stored = match tokio::time::timeout(LABEL_PATIENCE, self.label(id, upload, &stripe.nodes, enough)).await {
            Ok(stored) => stored,
            Err(_) => self.label(id, upload, &stripe.nodes, 1).await,
        };
        if stored < enough && upload.state() == State::Committed {
            self.repairs.add(anchor, crate::repair::backlog::Concern { probe: true, ..Default::default() });
        }
        Ok(stored)
    }

    pub async fn delete(self: &Arc<Self>, request: v1::DeleteRequest) -> Result<Empty> {
        let v1::DeleteRequest { bucket, key: name, condition } = request;
        check_name(&bucket, &name)?;
        self.bucket(&bucket).await?;
        let key = keys::object(&bucket, &name);
        let object_lock = self.locks.lock(key.clone()).await;
        let current: Summary =
            self.catalog.get(key.clone()).await?.ok_or_else(|| Error::NoSuchObject(bucket.clone(), name.clone()))?;
        check_condition(condition, Some(&current), &bucket, &name)?;
        let mut batch = Batch([(key, None)].into());
        let deleted = self.displace(Some(&current), &mut batch).await?;
        self.catalog.write(batch).await?;
        drop(object_lock);
        if let Some((lock, id, upload)) = deleted {
            drop(lock);
            self.after_retiring(id);
            // An object whose nodes are all gone can be deleted too, so no count is required.
            self.label_anchor(id, &upload, None).await?;
        }
        Ok(Empty {})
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

fn check_condition(condition: Option<v1::Condition>, current: Option<&Summary>, bucket: &str, key: &str) -> Result<()> {
    let Some(condition) = condition else { return Ok(()) };
    // A test from a later release must not pass for no test.
    let holds = match (required("test", condition.test)?, current) {
        (Test::Absent(_), None) => true,
        (_, None) => return Err(Error::NoSuchObject(bucket.into(), key.into())),
        (test, Some(current)) => test.admits(current),
    };
    if holds { Ok(()) } else { Err(Error::ConditionFailed(key.into())) }
}
