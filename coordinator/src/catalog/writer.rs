//! The one task that writes the catalog. It joins the writes that have queued up into one, with one
//! revision and one sync, and adds what they change in the index and the journal.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use regrow_catalog::backend::MAX_CHANGE_BYTES;
use regrow_daemon::group_commit::{Group, GroupCommit};
use regrow_proto::{id::UploadId, v1::Mark};
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::{
    Batch, Written,
    index::Index,
    keys::{self, Indexed},
    records::JournalRecord,
};
use crate::error::Result;

/// A write that takes longer than this has stalled.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Write {
    pub batch: Batch,
    pub done: oneshot::Sender<Result<()>>,
}

pub(super) struct Writer {
    pub index: Arc<Index>,
    pub ended: CancellationToken,
    pub term: u64,
    /// The most that a joint write may weigh.
    pub most_weight: usize,
    pub revision: Arc<AtomicU64>,
    /// Changes to the uploads before this go into the journal. `None` once that has been stopped.
    pub journal_before: Arc<Mutex<Option<UploadId>>>,
    pub is_stalled: Arc<AtomicBool>,
    pub written: broadcast::Sender<Arc<Written>>,
}

/// Writes that are made as one.
struct JointWrite {
    batch: Batch,
    waiting: Vec<oneshot::Sender<Result<()>>>,
    /// The write that was taken from the queue and did not fit, if any.
    left_over: Option<Write>,
}

impl Writer {
    pub async fn run(self, mut queued: mpsc::Receiver<Write>) {
        let mut next = queued.recv().await;
        let mut group_commit = GroupCommit::default();
        while let Some(first) = next {
            group_commit.wait().await;
            let joint = self.gather(first, &mut queued);
            if self.ended.is_cancelled() {
                return;
            }
            let writers = joint.waiting.iter().filter(|done| !done.is_closed()).count();
            let group = Group { writers, is_full: joint.left_over.is_some() };
            let result = group_commit.write(group, self.watch(self.apply(joint.batch))).await;
            for done in joint.waiting {
                let _ = done.send(result.clone());
            }
            if result.is_err() {
                // Callers rely on no write following one that has failed.
                return self.ended.cancel();
            }
            next = match joint.left_over {
                Some(write) => Some(write),
                None => queued.recv().await,
            };
        }
    }

    /// Awaits a write, and shows it as stalled while it is overdue.
    async fn watch(&self, write: impl Future<Output = Result<()>>) -> Result<()> {
        let mut write = std::pin::pin!(write);
        if let Ok(result) = tokio::time::timeout(STALL_TIMEOUT, &mut write).await {
            return result;
        }
        tracing::warn!("a write to the catalog has not ended after {STALL_TIMEOUT:?}, and all others wait for it");
        self.is_stalled.store(true, Ordering::Relaxed);
        write.await?;
        self.is_stalled.store(false, Ordering::Relaxed);
        tracing::info!("the catalog takes writes again");
        Ok(())
    }

    fn gather(&self, first: Write, queued: &mut mpsc::Receiver<Write>) -> JointWrite {
        let mut weight = first.batch.weight();
        let mut bytes = first.batch.bytes();
        let mut joint = JointWrite { batch: first.batch, waiting: vec![first.done], left_over: None };
        while let Ok(write) = queued.try_recv() {
            weight += write.batch.weight();
            bytes += write.batch.bytes();
            if weight > self.most_weight || bytes > MAX_CHANGE_BYTES {
                joint.left_over = Some(write);
                break;
            }
            joint.batch.append(write.batch);
            joint.waiting.push(write.done);
        }
        joint
    }

    fn journal_entry(&self, batch: &Batch) -> Option<JournalRecord> {
        let before = (*self.journal_before.lock())?;
        let is_older = |key: &[u8]| Indexed::parse(key).is_some_and(|changed| changed.upload() < before);
        let changed = batch.changes.iter().filter(|(key, value)| value.is_some() && is_older(key));
        Some(JournalRecord { keys: changed.map(|(key, _)| key.clone()).collect() })
            .filter(|entry| !entry.keys.is_empty())
    }

    async fn apply(&self, mut batch: Batch) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        let revision = self.revision.load(Ordering::SeqCst) + 1;
        // Or the mere passing of time, and upkeep, would make every export an old copy.
        let needs_no_revision = batch.changes.keys().all(|key| keys::is_upkeep(key));
        if needs_no_revision {
            return self.index.write(&batch, revision).await;
        }
        let mark = Mark { term: self.term, revision };
        if let Some(entry) = self.journal_entry(&batch) {
            batch.put(keys::journal(mark), &entry);
        }
        batch.put(keys::REVISION.into(), &mark);
        self.index.write(&batch, revision).await?;
        self.revision.store(revision, Ordering::SeqCst);
        let _ = self.written.send(Arc::new(Written { revision, changes: batch.changes }));
        Ok(())
    }
}
