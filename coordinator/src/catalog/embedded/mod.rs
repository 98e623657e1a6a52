//! The catalog in sled, for a single coordinator.

mod advice;
mod integrity;
mod quick_reads;

use std::{io, ops::Range, path::Path, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;
use regrow_disk::{checksum::Checksum, database::Database, directory::Directory};
use regrow_proto::blocking;
use tokio_util::sync::CancellationToken;

use self::quick_reads::QuickReads;
use super::{
    backend::{Backend, CatalogService, Changes, Key, Lead},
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
    /// Why a write has failed, if one has. No write follows it.
    failure: Mutex<Option<Error>>,
    quick_reads: QuickReads,
    _directory: Directory,
}

fn failed(cause: &io::Error) -> Error {
    Error::Unavailable(advice::while_running(cause))
}

impl Embedded {
    pub fn open(dir: &Path) -> io::Result<Self> {
        let with_advice = |error: io::Error| io::Error::new(error.kind(), advice::on_opening(&error));
        // The directory's own refusals say what to do.
        let (directory, mut identity) = Directory::open(dir, "coordinator")
            .map_err(|error| if error.raw_os_error().is_some() { with_advice(error) } else { error })?;
        let (database, checksum) = integrity::open(dir).map_err(with_advice)?;
        directory.upgrade(&mut identity).map_err(with_advice)?;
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
        self.0.failure.lock().clone().map_or(Ok(()), Err)
    }
}

#[async_trait]
impl CatalogService for Embedded {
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
        entries.map_err(|error| failed(&error.into()))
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
            let result = written.and_then(|()| database.sync()).map_err(|error| failed(&error));
            match &result {
                Ok(()) => shared.unsynced.lock().clear(),
                Err(error) => *shared.failure.lock() = Some(error.clone()),
            }
            result
        })
        .await
    }
}
