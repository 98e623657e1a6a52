//! Volumes: small sled databases that are written once, in order, and removed whole.
//!
//! sled writes a volume. It is read straight from sled's file, where each value lies as it was
//! given. Reading through sled would fetch a whole page of values for each one, and would first
//! have to open the database, which reads megabytes and also writes.

pub mod blocks;
pub mod chunk;
mod lists;
mod scanner;
#[cfg(test)]
mod tests;
mod writer;

use std::{
    fmt, fs, io,
    path::{Path, PathBuf},
};

use regrow_disk::directory;

pub(crate) use self::{
    lists::List,
    scanner::{Found, Scanner},
    writer::Writer,
};
use crate::record::Record;

/// The number under which the one database of format 1 counts as a volume.
pub(crate) const OLD_LAYOUT: u64 = 0;
/// What a volume's two folders and its small files take on a common file system.
const FOLDER_BYTES: u64 = 16 << 10;
/// A volume has this name until it is ready.
const DRAFT: &str = "new";
/// A volume's name has this in front while it is being removed.
const TRASH: &str = "trash-";

/// What a volume's folder is named after.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct Name {
    /// Counts up from 1, without gaps.
    #[prost(uint64, tag = 1)]
    pub number: u64,
    /// Begins each chunk. It is random, so that no shard's bytes can pass for a chunk.
    #[prost(fixed64, tag = 2)]
    pub marker: u64,
}

impl Name {
    pub const OLD_LAYOUT: Self = Self { number: OLD_LAYOUT, marker: 0 };

    pub fn new(number: u64) -> Self {
        Self { number, marker: rand::random() }
    }

    fn parse(text: &str) -> Option<Self> {
        let (number, marker) = text.split_once('-')?;
        let name =
            Self { number: u64::from_str_radix(number, 16).ok()?, marker: u64::from_str_radix(marker, 16).ok()? };
        (name.number != OLD_LAYOUT && name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:016x}", self.number, self.marker)
    }
}

pub(crate) fn old_layout_dir(node_dir: &Path) -> PathBuf {
    node_dir.join("sled")
}

/// The folders of a node's volumes.
pub(crate) struct Volumes {
    dir: PathBuf,
    old_layout_dir: PathBuf,
}

impl Volumes {
    /// Also removes what a crash left half made or half removed.
    pub fn open(node_dir: &Path) -> io::Result<Self> {
        let volumes = Self { dir: node_dir.join("volumes"), old_layout_dir: old_layout_dir(node_dir) };
        directory::create_durably(&volumes.dir)?;
        directory::remove_if_present(&volumes.dir.join(DRAFT))?;
        for name in directory::names(&volumes.dir)?.iter().filter(|name| name.starts_with(TRASH)) {
            delete_trash(&volumes.dir.join(name));
        }
        Ok(volumes)
    }

    /// Those that are on the disk, the oldest first. The old layout is not among them.
    pub fn on_disk(&self) -> io::Result<Vec<Name>> {
        let mut names: Vec<_> = directory::names(&self.dir)?.iter().filter_map(|name| Name::parse(name)).collect();
        names.sort();
        Ok(names)
    }

    pub fn folder(&self, name: Name) -> PathBuf {
        if name.number == OLD_LAYOUT { self.old_layout_dir.clone() } else { self.dir.join(name.to_string()) }
    }

    /// sled's log, which holds the entries.
    pub fn file(&self, name: Name) -> PathBuf {
        self.folder(name).join("db")
    }

    /// The length of a volume's file, or `None` if that is missing.
    pub fn file_len(&self, name: Name) -> io::Result<Option<u64>> {
        Ok(directory::if_present(fs::metadata(self.file(name)))?.map(|metadata| metadata.len()))
    }

    /// Removes a volume in one durable step, and then frees its space.
    pub fn remove(&self, name: Name) -> io::Result<()> {
        let trash = self.dir.join(format!("{TRASH}{name}"));
        let folder = self.folder(name);
        if directory::if_present(fs::rename(&folder, &trash))?.is_some() {
            directory::sync(folder.parent().unwrap_or(&self.dir))?;
        }
        delete_trash(&trash);
        Ok(())
    }
}

/// A damaged volume may resist this. That costs its space, and the next start tries again.
fn delete_trash(path: &Path) {
    let deleted = if path.is_file() { fs::remove_file(path) } else { directory::remove_if_present(path) };
    if let Err(error) = deleted {
        tracing::warn!(folder = %path.display(), %error, "a volume that is no longer needed cannot be deleted");
    }
}

/// The disk that a volume takes, by the length of its file.
pub(crate) fn disk_bytes(file_len: u64) -> u64 {
    file_len + FOLDER_BYTES
}

impl Record {
    /// The bytes that its entry takes in its volume.
    pub fn span(&self) -> u64 {
        let len = self.summary.len_in_volume();
        match self.chunks.last() {
            Some(last) => last + chunk::stored_len(chunk::data_len(len, self.chunks.len() - 1)) as u64,
            None => len as u64,
        }
    }

    /// How long its volume's file must be to hold it.
    pub fn end(&self) -> u64 {
        if self.place.volume == OLD_LAYOUT { 0 } else { self.place.offset + self.span() }
    }
}
