//! Reading shards and labels, and noting what each read shows of them.
//!
//! Bytes that fail their check make a shard *damaged*. Any other failure makes it *unreadable*,
//! which says nothing about its bytes. Neither is final: each use of such a shard checks it again,
//! and it counts again if it passes.

use std::{ops::Range, sync::atomic::Ordering};

use regrow_proto::check;

use super::{
    Access, Error, Key, Reader, Result, ShardKey, Store,
    failure::ReadFailure,
    record::{Details, Record, Soundness, new_serial},
};

/// A shard that has been opened for reading.
pub(crate) struct Opened {
    pub reader: Reader,
    /// It was damaged or unreadable, and has just passed its check.
    pub recovered: bool,
}

/// All that is stored of a shard or a label.
pub(super) struct Whole {
    pub details: Option<Details>,
    pub bytes: Vec<u8>,
}

impl Store {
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

    pub(super) fn details(&self, reader: &mut Reader) -> Result<Option<Details>> {
        self.wherever_it_is(reader, |reader| self.details_in_place(reader))
    }

    /// Reads a whole shard and checks it against its digest. Returns its length.
    pub fn verify(&self, shard: ShardKey) -> Result<u64> {
        let key = Key::Shard(shard);
        let record = self.record(key)?.ok_or(Error::Missing)?;
        Ok(self.read_whole(key, record)?.bytes.len() as u64)
    }

    /// Reads all of a shard or a label, and checks it against its digest.
    pub(super) fn read_whole(&self, key: Key, record: Record) -> Result<Whole> {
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
            self.note_soundness(&reader, Soundness::Sound)?;
        }
        Ok(whole)
    }

    /// Tries a read, and again each time that the same bytes turn out to have moved.
    fn wherever_it_is<T>(
        &self,
        reader: &mut Reader,
        mut read: impl FnMut(&mut Reader) -> Result<T, ReadFailure>,
    ) -> Result<T> {
        let _timed = self.watch.time(Access::Read);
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
        let soundness = match failure {
            ReadFailure::WrongBytes(_) => Soundness::Damaged,
            ReadFailure::Failed(_) => Soundness::Unreadable,
        };
        // If the note cannot be written, the node's own check of its disk reports that.
        let _ = self.note_soundness(reader, soundness);
        if matches!(reader.key, Key::Label(_)) && reader.record.is_sound() {
            self.lost_labels.fetch_add(1, Ordering::Relaxed);
        }
        if reader.record.summary.file.is_none() && failure.is_the_files_fault() {
            self.index.ledger.note_damage(reader.record.place.volume);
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
    fn note_soundness(&self, reader: &Reader, soundness: Soundness) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        self.index.update(reader.key, None, |mut record| {
            if let Some(record) = record.as_mut().filter(|record| record.place == reader.record.place) {
                record.set_soundness(soundness);
            }
            record
        })
    }

    /// Checks a shard that the catalog does not count on, so that it can. The new serial voids
    /// any order to discard it that is still on its way.
    pub fn adopt(&self, shard: ShardKey, digest: &[u8]) -> Result<()> {
        let key = Key::Shard(shard);
        let _locked = self.locks.lock([key]);
        let record = self.record(key)?.filter(|record| record.summary.digest == digest).ok_or(Error::Missing)?;
        self.read_whole(key, record)?;
        let _timed = self.watch.time(Access::Write);
        self.index.update(key, None, |record| record.map(|record| Record { serial: new_serial(), ..record }))?;
        self.index.sync()
    }
}
