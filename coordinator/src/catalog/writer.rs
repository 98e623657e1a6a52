//! The one task that writes the catalog. It joins the writes that have queued up into one, with one
//! revision and one sync.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use regrow_daemon::record::encode;
use regrow_proto::v1::Mark;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::{
    Written,
    backend::{Backend, Changes, MAX_CHANGE_BYTES, MAX_CHANGES},
    change_len, keys,
};
use crate::error::Result;

pub(super) struct Write {
    pub changes: Changes,
    pub done: oneshot::Sender<Result<()>>,
}

pub(super) struct Writer {
    pub backend: Arc<dyn Backend>,
    pub ended: CancellationToken,
    pub term: u64,
    pub revision: Arc<AtomicU64>,
    pub written: broadcast::Sender<Arc<Written>>,
}

/// Writes that are made as one.
struct Group {
    changes: Changes,
    waiting: Vec<oneshot::Sender<Result<()>>>,
    /// The write that was taken from the queue and did not fit, if any.
    left_over: Option<Write>,
}

impl Group {
    fn gather(first: Write, queued: &mut mpsc::Receiver<Write>) -> Self {
        let mut bytes: usize = first.changes.iter().map(change_len).sum();
        let mut group = Self { changes: first.changes, waiting: vec![first.done], left_over: None };
        while let Ok(write) = queued.try_recv() {
            bytes += write.changes.iter().map(change_len).sum::<usize>();
            let fits = group.changes.len() + write.changes.len() < MAX_CHANGES && bytes <= MAX_CHANGE_BYTES;
            if !fits {
                group.left_over = Some(write);
                break;
            }
            group.changes.extend(write.changes);
            group.waiting.push(write.done);
        }
        group
    }
}

impl Writer {
    pub async fn run(self, mut queued: mpsc::Receiver<Write>) {
        let mut next = queued.recv().await;
        while let Some(first) = next {
            let group = Group::gather(first, &mut queued);
            if self.ended.is_cancelled() {
                return;
            }
            let result = self.apply(group.changes).await;
            for done in group.waiting {
                let _ = done.send(result.clone());
            }
            if let Err(error) = result {
                // The write may yet land. Only a new term, which fences it, can know what is there.
                tracing::error!(%error, "a catalog write failed, so this term ends");
                return self.ended.cancel();
            }
            next = match group.left_over {
                Some(write) => Some(write),
                None => queued.recv().await,
            };
        }
    }

    async fn apply(&self, mut changes: Changes) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let only_saves_clocks = changes.len() == 1 && changes.contains_key(keys::CLOCKS);
        if only_saves_clocks {
            // Without a revision, or the mere passing of time would make every export an old copy.
            return self.backend.apply(&changes).await;
        }
        let revision = self.revision.load(Ordering::SeqCst) + 1;
        changes.insert(keys::REVISION.into(), Some(encode(&Mark { term: self.term, revision })));
        self.backend.apply(&changes).await?;
        self.revision.store(revision, Ordering::SeqCst);
        let _ = self.written.send(Arc::new(Written { revision, changes }));
        Ok(())
    }
}
