//! The log: entries go to the newest volume, are synced, and only then change the index.
//!
//! Callers that arrive while one group of entries is being written make up the next group, and
//! share its sync. One of them writes it for all.

use std::{
    io, mem,
    sync::{Arc, OnceLock},
};

use parking_lot::{Condvar, Mutex, MutexGuard};
use prost::bytes::Bytes;
use regrow_disk::database::{Failure, without_panicking};
use regrow_proto::v1::{DeletionMarks, Mark};

use crate::{
    error::{Error, Result},
    fence::Fence,
    index::{Index, MAX_UNFLUSHED_VOLUMES},
    key::Key,
    record::{Entry, Record, Whole},
    replay,
    volume::{Volumes, Writer},
    watchdog::{Access, IoWatchdog},
};

/// An entry that has yet to be written, with the bytes that follow it.
pub(crate) struct Change {
    pub entry: Entry,
    pub bytes: Bytes,
}

impl Change {
    fn without_bytes(entry: Entry) -> Self {
        Self { entry, bytes: Bytes::new() }
    }

    /// Moves a shard or a label, with all that is stored of it.
    pub fn copy(key: Key, record: &Record, whole: Whole) -> Self {
        let entry = Entry {
            key: key.to_vec(),
            summary: Some(record.summary.clone()),
            details: whole.details,
            ends: Some(record.place),
            is_copy: true,
            ..Entry::default()
        };
        Self { entry, bytes: whole.bytes.into() }
    }

    pub fn deletion(key: Key, record: &Record) -> Self {
        Self::without_bytes(Entry { key: key.to_vec(), ends: Some(record.place), ..Entry::default() })
    }

    pub fn adoption(key: Key) -> Self {
        Self::without_bytes(Entry { key: key.to_vec(), is_adoption: true, ..Entry::default() })
    }

    pub fn mark(mark: Mark) -> Self {
        Self::without_bytes(Entry { mark: Some(mark), ..Entry::default() })
    }

    pub fn deletion_marks(marks: DeletionMarks) -> Self {
        Self::without_bytes(Entry { deletion_marks: Some(marks), ..Entry::default() })
    }
}

/// The one way by which shards and labels change.
pub struct Log {
    volumes: Arc<Volumes>,
    index: Arc<Index>,
    fence: Arc<Fence>,
    watchdog: Arc<IoWatchdog>,
    volume_size: u64,
    queue: Mutex<Queue>,
    group_written: Condvar,
    tail: Mutex<Tail>,
    /// After a failed write, what the volume holds is known only when it has been replayed.
    failure: OnceLock<Failure>,
}

#[derive(Default)]
struct Queue {
    waiting: Vec<Change>,
    /// How it went for the group that is waiting.
    outcome: Arc<OnceLock<io::Result<()>>>,
    is_writing: bool,
    is_closed: bool,
}

struct Tail {
    /// `None` from when a volume is sealed until the next entry comes. A start never goes on with an old volume.
    writer: Option<Writer>,
    /// The latest mark in a volume.
    mark: Mark,
}

impl Log {
    pub(crate) fn new(
        volumes: Arc<Volumes>,
        index: Arc<Index>,
        fence: Arc<Fence>,
        watchdog: Arc<IoWatchdog>,
        volume_size: u64,
    ) -> Self {
        Self {
            queue: Mutex::default(),
            group_written: Condvar::new(),
            tail: Mutex::new(Tail { writer: None, mark: fence.mark() }),
            failure: OnceLock::new(),
            volumes,
            index,
            fence,
            watchdog,
            volume_size,
        }
    }

    /// Why the store can make nothing durable until it is opened again, if that is so.
    pub fn write_failure(&self) -> Option<Failure> {
        self.failure.get().cloned().or_else(|| self.index.failure())
    }

    /// Makes the mark durable.
    pub fn sync(&self) -> Result<()> {
        self.commit(Vec::new())
    }

    /// Refuses further changes, and waits for those that are under way.
    pub(crate) fn close(&self) {
        let mut queue = self.queue.lock();
        queue.is_closed = true;
        self.group_written.wait_while(&mut queue, |queue| queue.is_writing || !queue.waiting.is_empty());
        drop(queue);
        self.tail.lock().writer = None;
    }

    /// Makes sure that nothing more is written to a volume.
    pub(crate) fn seal(&self, volume: u64) {
        self.tail.lock().writer.take_if(|writer| writer.name().number == volume);
    }

    /// Keeps volumes from being begun while `look` runs.
    pub(crate) fn while_still<T>(&self, look: impl FnOnce() -> T) -> T {
        let _tail = self.tail.lock();
        look()
    }

    /// Makes changes and the latest mark durable, and has them take effect. The caller holds the
    /// locks of their keys. After an error, any of them may still do so.
    pub(crate) fn commit(&self, changes: Vec<Change>) -> Result<()> {
        let mut queue = self.queue.lock();
        if queue.is_closed {
            return Err(Error::Closed);
        }
        queue.waiting.extend(changes);
        let outcome = queue.outcome.clone();
        loop {
            match outcome.get() {
                Some(Ok(())) => return Ok(()),
                Some(Err(error)) => return Err(io::Error::new(error.kind(), error.to_string()).into()),
                None if queue.is_writing => self.group_written.wait(&mut queue),
                None => self.write_waiting_group(&mut queue),
            }
        }
    }

    /// Writes for all who wait. The queue is unlocked meanwhile, so that the next group can gather.
    fn write_waiting_group(&self, queue: &mut MutexGuard<Queue>) {
        let group = mem::take(&mut queue.waiting);
        let outcome = mem::take(&mut queue.outcome);
        queue.is_writing = true;
        let written = MutexGuard::unlocked(queue, || without_panicking(|| self.write_group(group)));
        outcome.get_or_init(|| written.unwrap_or_else(|error| Err(self.fail(error.into()))));
        queue.is_writing = false;
        self.group_written.notify_all();
    }

    fn write_group(&self, mut group: Vec<Change>) -> io::Result<()> {
        let _timed = self.watchdog.time(Access::Write);
        if let Some(failure) = self.write_failure() {
            return Err(failure.to_error());
        }
        let mut tail = self.tail.lock();
        let mark = self.fence.mark();
        // The last mark in the log counts, so one that has waited in the queue must not follow a later one.
        group.iter_mut().filter_map(|change| change.entry.mark.as_mut()).for_each(|queued| *queued = mark);
        let new_mark = (mark != tail.mark).then(|| Change::mark(mark));
        let mut changes = new_mark.into_iter().chain(group).peekable();
        while changes.peek().is_some() {
            let mut writer = match tail.writer.take() {
                Some(writer) => writer,
                None => self.begin_volume(mark)?,
            };
            self.fill_volume(&mut writer, &mut changes).map_err(|error| self.fail(error))?;
            tail.mark = mark;
            tail.writer = (!writer.is_full(self.volume_size)).then_some(writer);
        }
        Ok(())
    }

    /// Each volume begins with the mark, so that the vacuum need never move one.
    fn begin_volume(&self, mark: Mark) -> io::Result<Writer> {
        if self.index.unflushed_volumes() >= MAX_UNFLUSHED_VOLUMES {
            self.index.flush().map_err(|error| self.fail(error))?;
        }
        let name = self.index.next_volume();
        let mut writer = self.volumes.draft(name)?;
        let mut publish = || {
            self.volumes.publish(&writer)?;
            self.index.transact(|index| index.list(name))?;
            writer.append(Change::mark(mark).entry, &[])
        };
        publish().map_err(|error| self.fail(error))?;
        Ok(writer)
    }

    /// Writes changes until they run out or the volume is full, and at least one.
    fn fill_volume(&self, writer: &mut Writer, changes: &mut impl Iterator<Item = Change>) -> Result<()> {
        for Change { entry, bytes } in changes {
            writer.append(entry, &bytes)?;
            if writer.is_full(self.volume_size) {
                break;
            }
        }
        let entries = writer.sync()?;
        let file_len = writer.file_len()?;
        self.index.transact(|index| {
            index.note_written(writer.name().number, file_len)?;
            entries.iter().try_for_each(|found| replay::apply(index, found))
        })
    }

    /// Has the store take no more changes until it is opened again, and returns the cause.
    pub fn fail(&self, error: Error) -> io::Error {
        let error = match error {
            Error::Io(error) | Error::Sled(sled::Error::Io(error)) => error,
            other => io::Error::other(other),
        };
        self.failure.get_or_init(|| Failure::from(&error));
        error
    }
}
