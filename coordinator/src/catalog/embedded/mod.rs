//! The catalog in sled, for a single coordinator.

mod integrity;
mod quick_reads;

use std::{io, ops::Range, path::Path, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;
use regrow_daemon::{checksum::Checksum, database::Database, directory::Directory};
use regrow_proto::blocking;
use tokio_util::sync::CancellationToken;

use self::quick_reads::QuickReads;
use super::{
    backend::{Backend, Changes, Key, Lead, Store},
    keys,
};
use crate::error::{Error, Result};

/// The largest record, an upload of 10,000 parts, is about 120 KiB. A page of them must stay under
/// a quarter of this.
const SEGMENT_SIZE: usize = 16 << 20;
const CACHE_CAPACITY: u64 = 8 << 20;
/// sled sets no limit. This one keeps a read from waiting long for a write that it overlaps.
const MAX_CHANGES: usize = 1024;
/// A read of up to this many records touches a page or two.
const SHORT_READ: usize = 8;

#[derive(Clone)]
pub(crate) struct Embedded(Arc<Shared>);

struct Shared {
    database: Database,
    /// The checksum of all records. Held from before a write is visible until it is durable.
    writing: Arc<tokio::sync::Mutex<Checksum>>,
    /// The keys of that write, sorted.
    unsynced: Mutex<Vec<Key>>,
    failure: Mutex<Option<String>>,
    quick_reads: QuickReads,
    _directory: Directory,
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("the catalog's disk has failed: {cause}"))
}

impl Embedded {
    pub fn open(dir: &Path) -> io::Result<Self> {
        let (directory, mut identity) = Directory::open(dir, "coordinator")?;
        let (database, checksum) = integrity::open(dir).map_err(|error| {
            io::Error::other(format!(
                "its catalog will not open: {error}. Nothing was deleted. Move the directory aside, start the \
                 coordinator empty, and run `regrow recover`"
            ))
        })?;
        directory.upgrade(&mut identity)?;
        Ok(Self(Arc::new(Shared {
            database,
            writing: Arc::new(checksum.into()),
            unsynced: Mutex::default(),
            failure: Mutex::default(),
            quick_reads: QuickReads::default(),
            _directory: directory,
        })))
    }

    /// Waits for any write in progress.
    async fn settle(&self) -> Result<()> {
        drop(self.0.writing.lock().await);
        self.0.failure.lock().as_ref().map_or(Ok(()), |failure| Err(failed(failure)))
    }
}

#[async_trait]
impl Store for Embedded {
    async fn try_lead(&self) -> Result<Lead> {
        self.settle().await.map_err(|error| Error::Refused(error.to_string()))?;
        Ok(Lead { backend: Arc::new(self.clone()), ended: CancellationToken::new() })
    }
}

#[async_trait]
impl Backend for Embedded {
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let shared = self.0.clone();
        let read = move || {
            let db = shared.database.sled();
            // An iterator copies each page that it passes, which a single key has no need of.
            let entries: sled::Result<Vec<_>> = if keys.end == keys::after(&keys.start) {
                db.get(&keys.start)
                    .map(|value| value.iter().map(|value| (keys.start.clone(), value.to_vec())).collect())
            } else {
                let entries = db.range(keys.clone()).take(limit);
                entries.map(|entry| entry.map(|(key, value)| (key.to_vec(), value.to_vec()))).collect()
            };
            (entries, shared.unsynced.lock().iter().any(|key| keys.contains(key)))
        };
        let in_place = if limit <= SHORT_READ { self.0.quick_reads.try_run(read) } else { Err(read) };
        let (entries, unsynced) = match in_place {
            Ok(found) => found,
            Err(read) => blocking(read).await,
        };
        // Nobody may act on a change that a crash could still undo.
        if unsynced {
            self.settle().await?;
        }
        entries.map_err(failed)
    }

    fn max_changes(&self) -> usize {
        MAX_CHANGES
    }

    async fn apply(&self, changes: &Changes) -> Result<()> {
        let mut checksum = self.0.writing.clone().lock_owned().await;
        let shared = self.0.clone();
        let changes = changes.clone();
        *shared.unsynced.lock() = changes.keys().cloned().collect();
        blocking(move || {
            let database = &shared.database;
            let written = shared.quick_reads.hold_off(|| integrity::write(database, &mut checksum, changes));
            let result = written.and_then(|()| database.sync());
            match &result {
                Ok(()) => shared.unsynced.lock().clear(),
                Err(error) => *shared.failure.lock() = Some(error.to_string()),
            }
            result.map_err(failed)
        })
        .await
    }
}
