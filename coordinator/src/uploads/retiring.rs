//! The end of an upload: it is retired, kept for as long as a client holds it, and then collected.

use regrow_proto::{
    id::UploadId,
    v1::{self, Empty, Summary},
};

use super::{LockedUpload, Uploads, check_open};
use crate::{
    agenda::SurveyReason,
    catalog::{
        Batch, keys,
        records::{State, UploadRecord},
    },
    config::ms,
    error::{Error, Result},
    term::receipts,
};

/// What has come of trying to collect an upload.
pub(crate) enum Collection {
    /// Its shards may be deleted now.
    Done(Box<UploadRecord>),
    /// It has been used since it was seen, and falls due at this time.
    Postponed { due_ms: u64 },
    /// It has been committed since it was seen, or has gone.
    NotGarbage,
}

impl Uploads {
    pub async fn abort(&self, name: v1::UploadName) -> Result<Empty> {
        let mut upload = self.lock_named(&name).await?;
        check_open(&upload.record)?;
        let mut batch = Batch::default();
        self.retire(upload.id, &mut upload.record, &mut batch);
        receipts::attach(&mut batch, &Empty {});
        self.catalog().write(batch).await?;
        self.after_retiring(upload.id);
        Ok(Empty {})
    }

    /// Aborts a bucket's open uploads in parts that were begun before `end`.
    pub async fn abort_all_before(&self, bucket: &str, end: UploadId) -> Result<()> {
        let mut open = self.catalog().scan(keys::under(&keys::open_uploads(bucket, "")));
        while let Some(v1::OpenUpload { key, upload, .. }) = open.next().await? {
            if UploadId::parse(&upload)? < end {
                match self.abort(v1::UploadName { bucket: bucket.into(), key, upload }).await {
                    Ok(_) | Err(Error::NoSuchUpload) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// Adds the writes that start an upload's grace time.
    pub fn retire(&self, id: UploadId, upload: &mut UploadRecord, batch: &mut Batch) {
        leave_open(id, upload, batch);
        if upload.state().is_withheld() {
            batch.remove(keys::withheld(&upload.bucket, &upload.key, id));
        }
        if upload.summary.is_some() {
            upload.retired.get_or_insert_with(|| self.roster.begin_deletion(id));
        }
        upload.set_state(State::Retired);
        self.touch(upload);
        batch.put(keys::upload(id), upload);
    }

    /// Locks the upload behind a key's current object, if there is one, and adds the writes that retire it.
    pub async fn displace(&self, current: Option<&Summary>, batch: &mut Batch) -> Result<Option<LockedUpload<'_>>> {
        let Some(current) = current else { return Ok(None) };
        match self.lock(UploadId::parse(&current.upload)?).await {
            Ok(mut upload) => {
                self.retire(upload.id, &mut upload.record, batch);
                Ok(Some(upload))
            }
            Err(Error::NoSuchUpload) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) fn after_retiring(&self, id: UploadId) {
        self.agenda.repairs().drop_upload(id);
        self.agenda.surveys().ask(SurveyReason::CountsOutdated);
    }

    /// Renews a client's hold, which keeps an upload from being collected. Holds are stored, so that
    /// a new term need not wait for every reader and writer to renew theirs.
    pub async fn hold(&self, request: v1::HoldRequest) -> Result<Empty> {
        let id = UploadId::parse(&request.upload)?;
        // A recovery rewrites records without their locks, and starts every grace time afresh.
        if self.roster.check_trusted().is_err() {
            return Ok(Empty {});
        }
        let mut upload = self.lock(id).await?;
        let stopwatch = self.term.stopwatch();
        let is_recent = stopwatch.since(upload.record.used_ms) < i64::from(self.term.policy().hold_every_ms() / 2);
        match upload.record.state() {
            State::Collected => return Err(Error::NoSuchUpload),
            // The grace time of an object begins only when it is retired.
            State::Committed | State::Undecided | State::Incomplete => {}
            State::Open | State::Retired if is_recent => {}
            State::Open | State::Retired => {
                upload.record.used_ms = stopwatch.read();
                self.catalog().write(Batch::of(keys::upload(id), &upload.record)).await?;
            }
        }
        Ok(Empty {})
    }

    /// When an upload's garbage may go: all of it, or for a committed one the parts it left out.
    /// The answer is by the term's own clock.
    pub fn due_ms(&self, upload: &UploadRecord) -> u64 {
        let policy = self.term.policy();
        let is_open_in_parts = upload.multipart && upload.state() == State::Open;
        let time = if is_open_in_parts { policy.upload_expiry.max(policy.grace) } else { policy.grace };
        self.term.when_elapsed_ms(upload.used_ms, time)
    }

    /// When the grace time ends that began at this reading of the stopwatch.
    pub fn grace_ends_ms(&self, used_ms: u64) -> u64 {
        self.term.when_elapsed_ms(used_ms, self.term.policy().grace)
    }

    /// When an upload in parts that began its last part at this date is worth a look. Only `due_ms` decides.
    pub fn may_expire_ms(&self, touched_ms: u64) -> u64 {
        let expires_ms = touched_ms.saturating_add(ms(self.term.policy().upload_expiry));
        self.term.now_ms().saturating_add(expires_ms.saturating_sub(self.term.calendar().date_ms()))
    }

    /// Takes an upload that is still due out of the catalog, but for the record that says so.
    pub async fn collect(&self, id: UploadId) -> Result<Collection> {
        let mut upload = match self.lock(id).await {
            Err(Error::NoSuchUpload) => return Ok(Collection::NotGarbage),
            locked => locked?,
        };
        let record = &mut upload.record;
        if record.state() == State::Committed || record.state().is_withheld() {
            return Ok(Collection::NotGarbage);
        }
        let due_ms = self.due_ms(record);
        if due_ms > self.term.now_ms() {
            return Ok(Collection::Postponed { due_ms });
        }
        let mut batch = Batch::default();
        leave_open(id, record, &mut batch);
        record.set_state(State::Collected);
        self.touch(record);
        batch.put(keys::upload(id), &record.stripped());
        self.catalog().write(batch).await?;
        self.agenda.repairs().drop_upload(id);
        self.clear_remains(id, record).await?;
        Ok(Collection::Done(Box::new(upload.record)))
    }

    /// Removes the parts and stripes of a collected upload.
    pub async fn clear_remains(&self, id: UploadId, upload: &UploadRecord) -> Result<()> {
        if upload.multipart {
            self.catalog().clear(keys::under(&keys::parts(id))).await?;
        }
        self.catalog().clear(keys::stripes_of(id)).await
    }
}

/// Takes an upload in parts out of the list of open ones.
pub(crate) fn leave_open(id: UploadId, upload: &UploadRecord, batch: &mut Batch) {
    if upload.multipart {
        batch.remove(keys::open_upload(&upload.bucket, &upload.key, id));
    }
}
