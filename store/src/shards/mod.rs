//! Storing and deleting shards.

mod stubs;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use prost::bytes::Bytes;
use regrow_proto::{check, codes::CheckedStripe, id::UploadId, v1::Label};

use crate::{
    device::Amount,
    error::{Error, Result},
    index::Index,
    key::{Key, ShardKey},
    labels::{self, Labels},
    locks::KeyLocks,
    log::{Change, Log},
    pieces,
    reads::Reads,
    record::{Details, Entry, Record, Summary},
    space::{Promise, Space},
    spill::{PendingFile, Spill},
    watchdog::{Access, IoWatchdog},
};

/// Shards that are deleted with one sync.
const DELETED_AT_ONCE: usize = 1024;

/// Stores and deletes shards, and with them their labels.
pub struct Shards {
    pub(crate) labels: Arc<Labels>,
    pub(crate) reads: Arc<Reads>,
    pub(crate) log: Arc<Log>,
    pub(crate) space: Arc<Space>,
    pub(crate) index: Arc<Index>,
    pub(crate) spill: Arc<Spill>,
    pub(crate) locks: Arc<KeyLocks>,
    pub(crate) watchdog: Arc<IoWatchdog>,
    pub(crate) spill_above: Option<u64>,
}

/// What storing a shard does to one of that name that is already there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    /// It stays, unless it is a damaged or unreadable copy of the same bytes.
    Keep,
    /// It is replaced, whatever its bytes.
    Replace,
}

/// A shard that has passed its checks and has its room, and is yet to be stored.
#[must_use]
pub struct Staged<'a> {
    key: Key,
    summary: Summary,
    details: Details,
    /// Empty if they are in a file.
    bytes: Bytes,
    existing: Existing,
    _file: Option<PendingFile<'a>>,
    _room: Promise<'a>,
}

/// A shard that is to be deleted.
struct Doomed {
    key: Key,
    /// It is spared if it no longer has this one.
    serial: Option<u64>,
}

/// What is to become of a staged shard.
enum Verdict {
    Store,
    AlreadyThere,
    OtherBytesThere,
}

impl Staged<'_> {
    fn judge(&self, there: Option<&Record>) -> Verdict {
        match there.filter(|_| self.existing == Existing::Keep) {
            Some(there) if there.summary.digest != self.summary.digest => Verdict::OtherBytesThere,
            Some(there) if there.is_sound() => Verdict::AlreadyThere,
            _ => Verdict::Store,
        }
    }

    fn change(&self, replaced: Option<&Record>) -> Change {
        let entry = Entry {
            key: self.key.to_vec(),
            summary: Some(self.summary.clone()),
            details: Some(self.details.clone()),
            ends: replaced.map(|record| record.place),
            ..Entry::default()
        };
        Change { entry, bytes: self.bytes.clone() }
    }
}

impl Shards {
    /// Stores a shard durably, if it matches its digest.
    pub fn put(&self, stripe: &CheckedStripe, index: u32, shard: Bytes, existing: Existing) -> Result<()> {
        let staged = self.stage(stripe, index, shard, existing)?;
        self.put_staged(&[staged])?.into_iter().collect()
    }

    /// Checks a shard against its digest and against the free space, and writes its spill file if it gets one.
    pub fn stage(&self, stripe: &CheckedStripe, index: u32, shard: Bytes, existing: Existing) -> Result<Staged<'_>> {
        let digest = check::digest(&shard);
        if stripe.info.digests.get(index as usize) != Some(&digest) {
            return Err(Error::WrongDigest);
        }
        let is_spilled = self.spill_above.is_some_and(|limit| shard.len() as u64 > limit);
        let room = self.space.promise_room(Amount { bytes: shard.len() as u64, inodes: is_spilled.into() })?;
        let file = is_spilled.then(|| {
            let _timed = self.watchdog.time(Access::Write);
            self.spill.write(&shard)
        });
        let file = file.transpose()?;
        let summary = Summary {
            digest,
            len: shard.len() as u32,
            data_len: stripe.info.data_len,
            file: file.as_ref().map(|file| file.number),
            retired: false,
            amended: None,
            is_stub: false,
        };
        let file_crcs = if is_spilled { pieces::crcs(&shard) } else { Vec::new() };
        Ok(Staged {
            key: Key::Shard(ShardKey { stripe: stripe.id, index }),
            summary,
            details: Details { info: stripe.info.clone(), file_crcs },
            bytes: if is_spilled { Bytes::new() } else { shard },
            existing,
            _file: file,
            _room: room,
        })
    }

    /// Stores shards durably with one sync, and says for each whether it was refused.
    pub fn put_staged(&self, shards: &[Staged]) -> Result<Vec<Result<()>>> {
        self.put_together(shards, Vec::new())
    }

    /// As `put_staged`, and the same sync stores labels. Those of uploads that the node had no shard of are left out.
    pub fn put_together(&self, shards: &[Staged], labels: Vec<(UploadId, Label)>) -> Result<Vec<Result<()>>> {
        // A change names the entry that it replaces, so a second one for a key must wait until the first has a place.
        let mut keys = BTreeSet::new();
        let distinct = shards.iter().take_while(|shard| keys.insert(shard.key)).count();
        let (first, rest) = shards.split_at(distinct);
        let mut outcomes = self.put_distinct(first, labels::latest(labels))?;
        if !rest.is_empty() {
            outcomes.extend(self.put_staged(rest)?);
        }
        Ok(outcomes)
    }

    fn put_distinct(&self, shards: &[Staged], labels: BTreeMap<UploadId, Label>) -> Result<Vec<Result<()>>> {
        let _locked =
            self.locks.lock(shards.iter().map(|shard| shard.key).chain(labels.keys().copied().map(Key::Label)));
        let mut changes = self.labels.changes_for(labels)?;
        let mut unneeded_files = Vec::new();
        let mut outcomes = Vec::new();
        for shard in shards {
            let there = self.reads.record(shard.key)?;
            let verdict = shard.judge(there.as_ref());
            if let Verdict::Store = verdict {
                changes.push(shard.change(there.as_ref()));
                unneeded_files.extend(there.and_then(|record| record.summary.file));
            } else {
                unneeded_files.extend(shard.summary.file);
            }
            outcomes.push(if let Verdict::OtherBytesThere = verdict { Err(Error::Exists) } else { Ok(()) });
        }
        self.log.commit(changes)?;
        self.remove_files(&unneeded_files);
        Ok(outcomes)
    }

    /// Checks a shard that the catalog does not count on, so that it can. The new serial voids
    /// any order to discard it that is still on its way.
    pub fn adopt(&self, shard: ShardKey, digest: &[u8]) -> Result<()> {
        let key = Key::Shard(shard);
        let _locked = self.locks.lock([key]);
        let record = self.reads.record(key)?.filter(|record| record.summary.digest == digest).ok_or(Error::Missing)?;
        self.reads.read_whole(key, record)?;
        self.log.commit(vec![Change::adoption(key)])
    }

    /// Deletes shards that still have the given serials, and all shards of the given uploads.
    pub fn discard(&self, shards: &[(ShardKey, u64)], uploads: &[UploadId]) -> Result<()> {
        let named = shards.iter().map(|&(key, serial)| Doomed { key: Key::Shard(key), serial: Some(serial) });
        let mut doomed: Vec<_> = named.collect();
        for &upload in uploads {
            for shard in self.index.shards_within(&upload.0) {
                doomed.push(Doomed { key: Key::Shard(shard?.0), serial: None });
                if doomed.len() >= DELETED_AT_ONCE {
                    self.delete(&doomed)?;
                    doomed.clear();
                }
            }
        }
        self.delete(&doomed)?;
        let touched = shards.iter().map(|(key, _)| key.stripe.upload).chain(uploads.iter().copied());
        self.labels.drop_unused(&touched.collect())
    }

    fn delete(&self, shards: &[Doomed]) -> Result<()> {
        let _locked = self.locks.lock(shards.iter().map(|shard| shard.key));
        let mut records = BTreeMap::new();
        for shard in shards {
            let is_meant = |record: &Record| shard.serial.is_none_or(|serial| serial == record.serial);
            records.extend(self.reads.record(shard.key)?.filter(is_meant).map(|record| (shard.key, record)));
        }
        self.log.commit(records.iter().map(|(&key, record)| Change::deletion(key, record)).collect())?;
        self.remove_files(&records.values().filter_map(|record| record.summary.file).collect::<Vec<_>>());
        Ok(())
    }

    fn remove_files(&self, files: &[u64]) {
        for &file in files {
            let _timed = self.watchdog.time(Access::Write);
            if let Err(error) = self.spill.remove(file) {
                tracing::warn!(file = %self.spill.path(file).display(), %error, "a spill file cannot be removed");
            }
        }
    }
}
