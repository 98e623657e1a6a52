//! Reading the sled databases that formats 1 and 2 had beside the volumes.

use std::{fs::File, io, path::Path};

use regrow_disk::{
    checksum,
    database::{Database, is_damage, without_panicking},
    directory,
};

use crate::error::{Error, Result};

const CACHE_CAPACITY: u64 = 8 << 20;

pub(super) fn open(dir: &Path, segment_size: usize) -> Result<Database> {
    // If this process has had it open, sled's threads let go of the lock a moment later.
    directory::if_present(File::open(dir.join("db")).and_then(|file| file.lock()))?;
    Ok(Database::open(dir, segment_size, CACHE_CAPACITY)?)
}

/// Reads from a database that may be damaged enough to make sled panic.
pub(super) fn read<T>(from_sled: impl FnOnce() -> sled::Result<T>) -> Result<T> {
    Ok(without_panicking(from_sled)??)
}

/// Shows `visit` every entry of a tree. Its errors say nothing against the tree, and come back as they are.
pub(super) fn scan(tree: &sled::Tree, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
    let of_the_tree = |cause| if is_damage(&cause) { Error::Unlistable(cause.to_string()) } else { Error::Io(cause) };
    checksum::scan(tree, |key, value| visit(key, value).map_err(io::Error::other))
        .map_err(|cause| cause.downcast::<Error>().unwrap_or_else(of_the_tree))
}
