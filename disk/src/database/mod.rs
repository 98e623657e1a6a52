//! sled, made durable.
//!
//! docs/storage.md lists the care that sled 0.34 needs. One part of it falls to callers: sled
//! never syncs a page of over a quarter of a segment, so 16 of their values must stay under that.

mod replay_guard;

use std::{
    fs::{self, File},
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

use parking_lot::{Condvar, Mutex, MutexGuard};

use self::replay_guard::{MissedSegment, os_error_in};
use crate::directory;

/// A sled database with a real durability barrier.
#[derive(Debug)]
pub struct Database {
    /// Absent only while this is dropped.
    db: Option<sled::Db>,
    file: File,
    syncs: Mutex<Syncs>,
    finished: Condvar,
}

#[derive(Debug, Default)]
struct Syncs {
    started: u64,
    finished: u64,
    /// After a failed sync the kernel may have dropped the unwritten pages, and a later sync would
    /// succeed without them. So the first failure stands until the database is opened again.
    failure: Option<Failure>,
}

/// Why a database takes no more writes.
#[derive(Clone, Debug)]
pub struct Failure {
    /// For people.
    pub cause: String,
    kind: io::ErrorKind,
}

impl Failure {
    /// Whether the disk works, and only had no room.
    pub fn is_full(&self) -> bool {
        is_full(&self.kind.into())
    }

    /// The error for an operation that this failure prevents. It is of the same kind as the first one.
    pub fn to_error(&self) -> io::Error {
        io::Error::new(self.kind, format!("nothing can be made durable: {}", self.cause))
    }
}

impl From<&io::Error> for Failure {
    fn from(error: &io::Error) -> Self {
        Self { cause: error.to_string(), kind: error.kind() }
    }
}

/// Whether an error says only that the disk, or the user's quota of it, is used up.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// The operating system's error that has led to this one. A copy, such as sled makes, has the number only in its text.
pub fn os_error_behind(error: &io::Error) -> Option<io::Error> {
    os_error_in(&error.to_string())
}

/// Whether an error of a database shows wrong bytes. One from the operating system says nothing about them.
pub fn is_damage(error: &io::Error) -> bool {
    let is_from_the_system = os_error_behind(error).is_some();
    let is_failed_read = error.get_ref().is_some_and(|cause| cause.is::<MissedSegment>());
    !(is_from_the_system || is_failed_read || is_full(error))
}

/// Runs `work`, and gives an error if it panics. Some kinds of damage make sled do that, and so do a failed sync
/// and a thread that cannot be started.
pub fn without_panicking<T>(work: impl FnOnce() -> T) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let from_the_system = panic.downcast_ref::<String>().and_then(|message| os_error_in(message));
        from_the_system.unwrap_or_else(|| io::Error::other("the database cannot follow its own pages"))
    })
}

impl Database {
    /// Opens or makes the database in `path`. The segment size of an existing one cannot change.
    /// A read that fails gives an error, and costs nothing that was stored.
    ///
    /// Nothing in it may be replaced, as sled runs no thread here to flush it and to clean its segments.
    pub fn open(path: &Path, segment_size: usize, cache_capacity: u64) -> io::Result<Self> {
        directory::create_durably(path)?;
        for entry in fs::read_dir(path)? {
            let entry = entry?.path();
            if entry.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(entry)?;
            }
        }
        let config = sled::Config::new().segment_size(segment_size).cache_capacity(cache_capacity);
        let config = config.flush_every_ms(None).path(path);
        let db = without_panicking(|| replay_guard::open(&config))??;
        let file = File::open(path.join("db"))?;
        let database = Self { db: Some(db), file, syncs: Mutex::default(), finished: Condvar::new() };
        File::open(path.join("conf"))?.sync_all()?;
        directory::sync(path)?;
        // What a killed process left in the page cache is about to be relied on.
        database.sync()?;
        Ok(database)
    }

    /// The database.
    pub fn sled(&self) -> &sled::Db {
        self.db.as_ref().expect("it is taken only by drop")
    }

    /// Bytes in the database file, which sled reuses but seldom gives back.
    pub fn file_len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    /// Why nothing more can be made durable, if that is so.
    pub fn failure(&self) -> Option<Failure> {
        self.syncs.lock().failure.clone()
    }

    /// Notes that sled has refused a write. It refuses all later ones too, until it is opened again.
    pub fn fail(&self, cause: &io::Error) {
        self.syncs.lock().failure.get_or_insert_with(|| cause.into());
    }

    /// Blocks until everything written before the call would survive a power cut. Callers that
    /// arrive during one sync share the next.
    pub fn sync(&self) -> io::Result<()> {
        let mut syncs = self.syncs.lock();
        let wanted = syncs.started + 1;
        while syncs.finished < wanted && syncs.failure.is_none() {
            if syncs.started > syncs.finished {
                self.finished.wait(&mut syncs);
                continue;
            }
            syncs.started += 1;
            let result = MutexGuard::unlocked(&mut syncs, || {
                self.sled().flush()?;
                self.file.sync_data()
            });
            syncs.finished += 1;
            if let Err(error) = result {
                syncs.failure = Some(Failure::from(&error));
                drop_cached_pages(&self.file);
            }
            self.finished.notify_all();
        }
        syncs.failure.as_ref().map_or(Ok(()), |failure| Err(failure.to_error()))
    }
}

impl Drop for Database {
    /// sled panics if its last sync fails, which would hide the error for which the database is being closed.
    fn drop(&mut self) {
        let _nothing_relies_on_that_sync = without_panicking(|| drop(self.db.take()));
    }
}

/// Makes the next reads of a file come from the disk. After a failed sync, the kernel's cache holds
/// bytes that the disk does not, and the next start must not take them for durable.
pub fn drop_cached_pages(file: &File) {
    #[cfg(target_os = "linux")]
    let _only_advice = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sync_after_a_failure_still_tells_a_full_disk_from_a_broken_one() {
        for (kind, is_only_full) in [(io::ErrorKind::StorageFull, true), (io::ErrorKind::Other, false)] {
            let scratch = tempfile::tempdir().unwrap();
            let database = Database::open(scratch.path(), 1 << 20, 1 << 20).unwrap();
            database.fail(&kind.into());
            assert_eq!(is_full(&database.sync().unwrap_err()), is_only_full);
            assert_eq!(database.failure().unwrap().is_full(), is_only_full);
        }
    }

    #[test]
    fn a_failed_sync_shows_no_damage() {
        assert!(!is_damage(&Failure::from(&io::Error::from(rustix::io::Errno::IO)).to_error()));
    }

    #[test]
    fn a_panic_shows_damage_unless_it_comes_from_a_failed_call() {
        let fail = |error: io::Error| without_panicking(|| panic!("the call has failed: {error:?}")).unwrap_err();
        assert!(is_full(&fail(rustix::io::Errno::NOSPC.into())));
        assert!(is_damage(&fail(io::Error::other("no such page"))));
    }

    #[test]
    fn a_half_written_snapshot_does_not_keep_the_database_shut() {
        let scratch = tempfile::tempdir().unwrap();
        fs::write(scratch.path().join("snap.FFFFFFFFFFFFFFF0.generating"), b"cut short").unwrap();
        let database = Database::open(scratch.path(), 1 << 20, 1 << 20).unwrap();
        database.sled().insert("key", "value").unwrap();
        database.sync().unwrap();
        assert_eq!(database.sled().get("key").unwrap().unwrap(), "value");
    }
}
