//! Why the store has not done what it was asked to.

use std::{io, path::Path};

use regrow_disk::{
    database::{is_damage, is_full, os_error_behind},
    record::Unreadable,
};

use crate::{device, failure};

/// Why the store has not done what it was asked to.
#[allow(missing_docs, reason = "each message says what its case is")]
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the node has no such shard")]
    Missing,
    #[error("the shard is damaged")]
    Damaged,
    #[error("the shard cannot be read for now: {0}")]
    ReadFailed(io::Error),
    #[error("its list of shards is damaged ({0})")]
    Unlistable(String),
    #[error("the node has no page {0} of the list of buckets")]
    NoBucketPage(u32),
    #[error("the node holds other bytes under that shard's name")]
    Exists,
    #[error("the bytes do not match the shard's digest")]
    WrongDigest,
    #[error("the node has no room: {0} bytes are free")]
    Full(u64),
    #[error("the order is from term {given}, and a coordinator of term {current} has taken the lead since")]
    Deposed { given: u64, current: u64 },
    #[error("its disk lacks {lacking_bytes} bytes for converting it")]
    NoRoomToConvert { lacking_bytes: u64 },
    #[error("the node's store is being closed")]
    Closed,
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Sled(#[from] sled::Error),
}

impl Error {
    /// Whether the file system has refused a write for lack of room.
    pub fn is_disk_full(&self) -> bool {
        matches!(self, Self::Io(error) | Self::Sled(sled::Error::Io(error)) if is_full(error))
    }

    fn is_bad_sector(&self) -> bool {
        matches!(self, Self::Io(error) | Self::Sled(sled::Error::Io(error)) if os_error_behind(error).is_some_and(|cause| failure::is_bad_sector(&cause)))
    }

    /// Whether the disk has answered, and a file is gone or does not have what was written to it.
    fn shows_wrong_bytes(&self) -> bool {
        match self {
            Self::Io(error) | Self::Sled(sled::Error::Io(error)) => {
                is_damage(error) || error.kind() == io::ErrorKind::NotFound
            }
            Self::Damaged | Self::Unlistable(_) | Self::Unreadable(Unreadable::Damaged) | Self::Sled(_) => true,
            _ => false,
        }
    }

    /// Whether a read has failed for a cause in the file, so that trying again soon would not help.
    pub(crate) fn is_lasting(&self) -> bool {
        match self {
            Self::Damaged => true,
            Self::ReadFailed(error) => failure::is_the_files_fault(error),
            _ => false,
        }
    }
}

/// Reads something under `dir` that is given up for good if it is damaged. The inner error shows such damage: wrong
/// bytes, or a sector that fails twice while the rest of the disk works. The outer one proves nothing.
pub(crate) fn read_or_find_damage<T>(dir: &Path, mut read: impl FnMut() -> Result<T>) -> Result<Result<T>> {
    let (outcome, is_second_try) = match read() {
        Err(error) if error.is_bad_sector() && device::works(dir) => (read(), true),
        first => (first, false),
    };
    match outcome {
        Err(error) if error.shows_wrong_bytes() || (is_second_try && error.is_bad_sector()) => Ok(Err(error)),
        other => other.map(Ok),
    }
}

/// The outcome of a call to the store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

#[test]
fn only_wrong_bytes_and_a_lasting_bad_sector_on_a_working_disk_are_damage() {
    use rustix::io::Errno;

    let working = tempfile::tempdir().unwrap();
    let is_damage = |dir: &Path, failures: &[Errno]| {
        let mut failures = failures.iter();
        let read = || failures.next().map_or(Ok(()), |&errno| Err(Error::Io(errno.into())));
        read_or_find_damage(dir, read).ok().map(|found| found.is_err())
    };
    assert_eq!(is_damage(working.path(), &[Errno::IO]), Some(false));
    assert_eq!(is_damage(working.path(), &[Errno::IO, Errno::IO]), Some(true));
    assert_eq!(is_damage(&working.path().join("unplugged"), &[Errno::IO, Errno::IO]), None);
    assert!(
        [Errno::ACCESS, Errno::MFILE, Errno::NOSPC]
            .iter()
            .all(|&errno| is_damage(working.path(), &[errno; 2]).is_none())
    );
    assert!(read_or_find_damage::<()>(working.path(), || Err(Error::Damaged)).unwrap().is_err());
}
