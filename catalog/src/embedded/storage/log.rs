//! Raft's log and vote, in raft-log's files.

use std::{
    fmt::Debug,
    io,
    ops::{Bound, Range, RangeBounds},
    path::Path,
    sync::Arc,
};

use openraft::{
    LogIdOptionExt, LogState, RaftLogReader,
    storage::{IOFlushed, RaftLogStorage},
};
use parking_lot::Mutex;
use raft_log::{RaftLog, Types as _, api::raft_log_writer::RaftLogWriter};
use regrow_daemon::threads::DiskThreads;
use regrow_disk::directory;
use tokio::sync::{RwLock, oneshot};

use super::{
    Faults,
    log_format::{self, Format, Stored, Synced},
};
use crate::embedded::raft::{Entry, LogId, Types, Vote};

/// One call carries entries up to about this many bytes to a follower.
const BYTES_A_CALL: u64 = 1 << 20;
/// This many of the last entries are in raft-log's cache, so reading them waits for no disk.
const CACHED_ENTRIES: u64 = 4;

/// Its clones share the log.
#[derive(Clone)]
pub struct Log(Arc<Shared>);

struct Shared {
    /// `None` once it is closed.
    files: Arc<RwLock<Option<RaftLog<Format>>>>,
    /// As in `files`, for those who must not wait for a write.
    summary: Mutex<Summary>,
    faults: Faults,
    threads: DiskThreads,
}

#[derive(Clone, Copy, Default)]
struct Summary {
    vote: Option<Vote>,
    last: Option<LogId>,
    purged: Option<LogId>,
    /// It reaches the files with the next entries. A leader reads nothing before it has committed an entry of its own,
    /// so an earlier value after a restart does no harm.
    committed: Option<LogId>,
}

impl Summary {
    fn follow(&mut self, files: &RaftLog<Format>) {
        let state = files.log_state();
        self.vote = state.vote().map(|vote| vote.0);
        self.last = state.last().map(|id| id.0);
        self.purged = state.purged().map(|id| id.0);
        self.committed = self.committed.max(state.committed().map(|id| id.0));
    }
}

fn closed() -> io::Error {
    io::Error::other("the log is closed")
}

impl Log {
    pub fn create(dir: &Path) -> io::Result<Self> {
        directory::create_durably(dir)?;
        Self::with(log_format::open(dir)?, Faults::default())
    }

    pub fn open(dir: &Path, faults: Faults) -> io::Result<Self> {
        // raft-log would begin a new one, and the member would have forgotten its vote.
        if !directory::names(dir)?.iter().any(|name| name.ends_with(".wal")) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "its log is missing"));
        }
        Self::with(log_format::open(dir)?, faults)
    }

    /// What a killed process has written may not be on the disk yet, and must be before it is vouched for.
    fn with(mut files: RaftLog<Format>, faults: Faults) -> io::Result<Self> {
        sync_now(&mut files)?;
        let mut summary = Summary::default();
        summary.follow(&files);
        let (files, summary) = (Arc::new(RwLock::new(Some(files))), Mutex::new(summary));
        Ok(Self(Arc::new(Shared { files, summary, faults, threads: DiskThreads::new(1) })))
    }

    /// Makes an empty log go on from an entry whose effect is in the state. It blocks.
    pub fn begin_after(&self, last: LogId) -> io::Result<()> {
        let mut files = self.0.files.blocking_write();
        let files = files.as_mut().ok_or_else(closed)?;
        files.save_vote(Stored(Vote { leader_id: last.leader_id, committed: false }))?;
        files.purge(Stored(last))?;
        sync_now(files)
    }

    pub fn last(&self) -> Option<LogId> {
        self.0.summary.lock().last
    }

    /// Lets go of the files.
    pub async fn close(&self) {
        let files = self.0.files.write().await.take();
        self.0.threads.run(move || drop(files)).await;
    }

    /// Any write may have to begin a new chunk, and so wait for the disk.
    async fn write(
        &self,
        change: impl FnOnce(&mut RaftLog<Format>) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let mut files = self.0.files.clone().write_owned().await;
        let shared = self.0.clone();
        let write = move || {
            let files = files.as_mut().ok_or_else(closed)?;
            // A thread that has failed earlier is only seen to be gone, and this gives its error.
            let changed = change(files).or_else(|error| files.wait_worker_idle().and(Err(error)));
            shared.summary.lock().follow(files);
            shared.faults.check(changed)
        };
        self.0.threads.run(write).await
    }

    async fn write_durably(
        &self,
        change: impl FnOnce(&mut RaftLog<Format>) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (synced, outcome) = oneshot::channel();
        self.write(|files| change(files).and_then(|()| files.flush(true, Some(Synced::Caller(synced))))).await?;
        match outcome.await {
            Ok(outcome) => self.0.faults.check(outcome),
            Err(_dropped) => self.write(|_| Err(closed())).await,
        }
    }

    async fn read(&self, indexes: Range<u64>, most_bytes: u64) -> io::Result<Vec<Entry>> {
        if indexes.is_empty() {
            return Ok(Vec::new());
        }
        let files = self.0.files.clone().read_owned().await;
        let is_cached = indexes.start.saturating_add(CACHED_ENTRIES) >= self.last().next_index();
        let faults = self.0.faults.clone();
        let read = move || {
            let mut entries = Vec::new();
            let mut bytes = 0;
            for entry in files.as_ref().ok_or_else(closed)?.read(indexes.start, indexes.end) {
                let (_, entry) = faults.check(entry)?;
                bytes += Format::payload_size(&entry);
                entries.push(entry.0);
                if bytes >= most_bytes {
                    break;
                }
            }
            Ok(entries)
        };
        if is_cached { read() } else { self.0.threads.run(read).await }
    }
}

fn sync_now(files: &mut RaftLog<Format>) -> io::Result<()> {
    files.flush(true, None)?;
    files.wait_worker_idle()
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        let start = match range.start_bound() {
            Bound::Included(&first) => first,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        self.read(start..end, u64::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end, BYTES_A_CALL).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        // A new vote must show before any entry that is written after it.
        let _between_writes = self.0.files.read().await;
        Ok(self.0.summary.lock().vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let Summary { last, purged, .. } = *self.0.summary.lock();
        Ok(LogState { last_purged_log_id: purged, last_log_id: last.or(purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let vote = Stored(*vote);
        self.write_durably(|files| files.save_vote(vote).map(drop)).await
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.0.summary.lock().committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.0.summary.lock().committed)
    }

    async fn append<I: IntoIterator<Item = Entry> + Send>(
        &mut self,
        entries: I,
        raft: IOFlushed<Types>,
    ) -> io::Result<()> {
        let entries: Vec<_> = entries.into_iter().map(|entry| (Stored(entry.log_id), Stored(entry))).collect();
        let committed = self.0.summary.lock().committed.map(Stored);
        let synced = Synced::Raft(raft, self.0.faults.clone());
        self.write(move |files| {
            files.append(entries)?;
            let state = files.log_state();
            if let Some(committed) = committed.filter(|id| state.committed() < Some(id) && Some(id) <= state.last()) {
                files.commit(committed)?;
            }
            files.flush(true, Some(synced))
        })
        .await
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let Summary { last: now_last, purged, .. } = *self.0.summary.lock();
        let first_removed = last.next_index().max(purged.next_index());
        if first_removed >= now_last.next_index() {
            return Ok(());
        }
        self.write_durably(move |files| files.truncate(first_removed).map(drop)).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.write(move |files| files.purge(Stored(last)).and_then(|_| files.flush(true, None))).await
    }
}
