//! Why the store has not done what it was asked to.

use std::io;

use regrow_disk::{database::is_full, record::Unreadable};

use crate::failure;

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
    #[error("the node is shutting down")]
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

    /// Whether a database that cannot be opened is at fault itself, so that trying again would not help.
    pub(crate) fn shows_damage(&self) -> bool {
        let is_from_its_contents = |error: &io::Error| error.raw_os_error().is_none() && !is_full(error);
        match self {
            Self::Io(error) | Self::Sled(sled::Error::Io(error)) => {
                is_from_its_contents(error) || failure::is_the_files_fault(error)
            }
            Self::Unreadable(Unreadable::Newer(_)) => false,
            _ => true,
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

/// The outcome of a call to the store.
pub type Result<T, E = Error> = std::result::Result<T, E>;
