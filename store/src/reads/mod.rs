//! Reading shards and labels, and noting what each read shows of them.
//!
//! Bytes that fail their check make a shard *damaged*. Any other failure makes it *unreadable*,
//! which says nothing about its bytes. Neither is final: each use of such a shard checks it again,
//! and it counts again if it passes.

mod reader;

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use regrow_proto::{check, id::UploadId};

pub use self::reader::Reader;
use crate::{
    error::{Error, Result},
    failure::{ReadFailure, is_out_of_reach},
    index::Index,
    key::{Key, ShardKey},
    record::{Details, Record, Soundness, Whole},
    spill::Spill,
    volume::Volumes,
    watchdog::{Access, IoWatchdog},
};

/// Is told of each shard that background work finds damaged or unreadable.
pub type Report<'a> = &'a dyn Fn(ShardKey, &Error);

/// Gives the bytes of shards and labels, and only bytes that have passed their check.
pub struct Reads {
    volumes: Arc<Volumes>,
    spill: Arc<Spill>,
    index: Arc<Index>,
    watchdog: Arc<IoWatchdog>,
    /// The disk is one that seeks.
    is_rotational: bool,
    lost_labels: AtomicU64,
}

/// A shard that has been opened for reading.
pub struct Opened {
    /// For [`Reads::read`].
    pub reader: Reader,
    /// It was damaged or unreadable, and has just passed its check.
    pub recovered: bool,
}

impl Reads {
    pub(crate) fn new(
        volumes: Arc<Volumes>,
        spill: Arc<Spill>,
        index: Arc<Index>,
        watchdog: Arc<IoWatchdog>,
        is_rotational: bool,
    ) -> Self {
        Self { volumes, spill, index, watchdog, is_rotational, lost_labels: AtomicU64::new(0) }
    }

    /// How many labels have turned out damaged or unreadable since the store was opened.
    pub fn lost_labels(&self) -> u64 {
        self.lost_labels.load(Ordering::Relaxed)
    }

    pub(crate) fn record(&self, key: Key) -> Result<Option<Record>> {
        let _timed = self.watchdog.time(Access::Read);
        self.index.get(key)
    }

    pub(crate) fn has_shard_of(&self, upload: UploadId) -> Result<bool> {
        let _timed = self.watchdog.time(Access::Read);
        Ok(self.index.shards_within(&upload.0).next().transpose()?.is_some())
    }

    /// Opens a shard that has this digest.
    pub fn open_shard(&self, shard: ShardKey, digest: &[u8]) -> Result<Opened> {
        let key = Key::Shard(shard);
        let record = self.record(key)?.ok_or(Error::Missing)?;
        let recovered = !record.is_sound();
        if recovered {
            self.verify(shard)?;
        }
        if record.summary.digest != digest {
            return Err(Error::Missing);
        }
        Ok(Opened { reader: Reader::new(key, record), recovered })
    }

    /// Appends checked bytes to `out`.
    pub fn read(&self, reader: &mut Reader, range: Range<usize>, out: &mut Vec<u8>) -> Result<()> {
        let len_before = out.len();
        self.wherever_it_is(reader, |reader| {
            out.truncate(len_before);
            self.read_in_place(reader, range.clone(), out)
        })
    }

    pub(crate) fn details(&self, reader: &mut Reader) -> Result<Option<Details>> {
        self.wherever_it_is(reader, |reader| self.details_in_place(reader))
    }

    /// Reads a whole shard and checks it against its digest. Returns its length.
    pub fn verify(&self, shard: ShardKey) -> Result<u64> {
        let key = Key::Shard(shard);
        let record = self.record(key)?.ok_or(Error::Missing)?;
        Ok(self.read_whole(key, record)?.bytes.len() as u64)
    }

    /// Reads all of a shard or a label, and checks it against its digest.
    pub(crate) fn read_whole(&self, key: Key, record: Record) -> Result<Whole> {
        let mut reader = Reader::new(key, record);
        let whole = self.wherever_it_is(&mut reader, |reader| {
            let details = self.details_in_place(reader)?;
            let mut bytes = Vec::with_capacity(reader.len());
            self.read_in_place(reader, 0..reader.len(), &mut bytes)?;
            if check::digest(&bytes) != reader.record.summary.digest {
                return Err(ReadFailure::WrongBytes("it does not match its digest".into()));
            }
            Ok(Whole { details, bytes })
        })?;
        if !reader.record.is_sound() {
            tracing::info!(shard = %key, "a shard has passed its check, and counts again");
            self.note_outcome(&reader, None)?;
        }
        Ok(whole)
    }

    /// Tries a read, and again each time that the same bytes turn out to have moved.
    fn wherever_it_is<T>(
        &self,
        reader: &mut Reader,
        mut read: impl FnMut(&mut Reader) -> Result<T, ReadFailure>,
    ) -> Result<T> {
        let _timed = self.watchdog.time(Access::Read);
        loop {
            let failure = match read(reader) {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            let has_the_same_bytes = |record: &Record| record.summary.digest == reader.record.summary.digest;
            let record = self.index.get(reader.key)?.filter(has_the_same_bytes).ok_or(Error::Missing)?;
            if record.place == reader.record.place {
                return Err(self.note_failure(reader, failure));
            }
            reader.follow(record);
        }
    }

    fn note_failure(&self, reader: &Reader, failure: ReadFailure) -> Error {
        let shard = reader.key;
        // If the note cannot be written, the node's own check of its disk reports that.
        let _ = self.note_outcome(reader, Some(&failure));
        if matches!(reader.key, Key::Label(_)) && reader.record.is_sound() {
            self.lost_labels.fetch_add(1, Ordering::Relaxed);
        }
        match failure {
            ReadFailure::WrongBytes(cause) => {
                tracing::warn!(%shard, cause, "a shard is damaged");
                Error::Damaged
            }
            ReadFailure::Failed(cause) => {
                tracing::warn!(%shard, %cause, "a shard cannot be read for now");
                Error::ReadFailed(cause)
            }
        }
    }

    /// Does nothing if the record no longer points to what was read.
    fn note_outcome(&self, reader: &Reader, failure: Option<&ReadFailure>) -> Result<()> {
        let soundness = match failure {
            None => Soundness::Sound,
            Some(ReadFailure::WrongBytes(_)) => Soundness::Damaged,
            Some(ReadFailure::Failed(_)) => Soundness::Unreadable,
        };
        let of_the_volume =
            failure.filter(|failure| reader.record.summary.file.is_none() && failure.is_the_files_fault());
        let _timed = self.watchdog.time(Access::Write);
        self.index.transact(|index| {
            let Some(mut record) = index.record(reader.key)?.filter(|record| record.place == reader.record.place)
            else {
                return Ok(());
            };
            record.set_soundness(soundness);
            index.update(reader.key, |_| Some(record))?;
            index.flush_soon();
            index.change_account(reader.record.place.volume, |account| match of_the_volume {
                Some(ReadFailure::Failed(error)) if is_out_of_reach(error) => account.is_incomplete = true,
                Some(_) => account.has_bad_bytes = true,
                None => {}
            })
        })
    }
}
