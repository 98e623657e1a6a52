//! Reading shards, and noting what each read shows of them.
//!
//! Bytes that fail their check make a shard *damaged*. Any other failure makes it *unreadable*,
//! which says nothing about its bytes. Neither is final: each use of such a shard checks it again,
//! and it counts again if it passes.

use std::ops::Range;

use regrow_proto::check;

use super::{
    Access, Error, Reader, Result, ShardKey, Store,
    body::ReadFailure,
    record::{ShardRecord, Soundness},
};

/// A shard that has been opened for reading.
pub(crate) struct Opened {
    pub reader: Reader,
    /// It was damaged or unreadable, and has just passed its check.
    pub recovered: bool,
}

impl Store {
    /// Opens a shard that has this digest.
    pub fn open_shard(&self, key: ShardKey, digest: &[u8]) -> Result<Opened> {
        let record = self.record(key)?.ok_or(Error::Missing)?;
        let recovered = record.soundness() != Soundness::Sound;
        if recovered {
            self.verify(key)?;
        }
        if record.digest(key.index) != digest {
            return Err(Error::Missing);
        }
        Ok(Opened { reader: self.bodies.reader(key, record), recovered })
    }

    /// Appends checked bytes of a shard to `out`.
    pub fn read(&self, reader: &mut Reader, range: Range<usize>, out: &mut Vec<u8>) -> Result<()> {
        let _timed = self.watch.time(Access::Read);
        reader.read(range, out).map_err(|failure| self.note_failure(reader, failure))
    }

    /// Reads a whole shard and checks it against its digest. Returns its length.
    pub fn verify(&self, key: ShardKey) -> Result<u64> {
        let record = self.record(key)?.ok_or(Error::Missing)?;
        let digest = record.digest(key.index).to_vec();
        let was_sound = record.soundness() == Soundness::Sound;
        let mut reader = self.bodies.reader(key, record);
        let mut shard = Vec::with_capacity(reader.len());
        let whole = 0..reader.len();
        self.read(&mut reader, whole, &mut shard)?;
        if check::digest(&shard) != digest {
            return Err(self.note_failure(&reader, ReadFailure::WrongBytes("it does not match its digest".into())));
        }
        if !was_sound {
            tracing::info!(shard = %key, "a shard has passed its check, and counts again");
            self.note_soundness(&reader, Soundness::Sound)?;
        }
        Ok(shard.len() as u64)
    }

    fn note_failure(&self, reader: &Reader, failure: ReadFailure) -> Error {
        let shard = reader.key();
        let soundness = match failure {
            ReadFailure::WrongBytes(_) => Soundness::Damaged,
            ReadFailure::Failed(_) => Soundness::Unreadable,
        };
        // It was deleted or replaced under the reader, which is no fault. If the note cannot be
        // written for another reason, the node's own check of its disk reports that.
        if let Err(Error::Missing) = self.note_soundness(reader, soundness) {
            return Error::Missing;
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

    fn note_soundness(&self, reader: &Reader, soundness: Soundness) -> Result<()> {
        self.amend(reader.key(), reader.body(), |record| record.set_soundness(soundness))
    }

    /// Checks a shard that the catalog does not count on, so that it can. The new serial voids
    /// any order to discard it that is still on its way.
    pub fn adopt(&self, key: ShardKey, digest: &[u8]) -> Result<()> {
        let body = self.open_shard(key, digest)?.reader.body();
        self.verify(key)?;
        let serial = self.bodies.new_id(&self.database)?;
        self.amend(key, body, |record| record.serial = serial)?;
        self.sync()
    }

    /// Changes a shard's record, if that still points to this body.
    fn amend(&self, key: ShardKey, body: u64, change: impl Fn(&mut ShardRecord)) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        let _lock = self.lock()?;
        let before = self.record(key)?.filter(|record| record.body == body).ok_or(Error::Missing)?;
        let mut record = before.clone();
        change(&mut record);
        if record == before { Ok(()) } else { self.index.set(key, Some(&record)) }
    }
}
