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
    fs, io,
    path::{Path, PathBuf},
};

use regrow_disk::{
    directory,
    record::{decode, encode},
};

pub(crate) use self::{
    lists::{List, read_list},
    scanner::{Found, Scanner},
    writer::Writer,
};
use crate::{
    failure::is_the_files_fault,
    folders,
    record::{Name, Place, Record},
};

/// What a volume's two folders and its small files take on a common file system.
const FOLDER_BYTES: u64 = 16 << 10;
/// A volume has this name until it is ready.
const DRAFT: &str = "new";
/// A volume's name has this in front while it is being removed.
const TRASH: &str = "trash-";

/// The folders of a node's volumes.
pub(crate) struct Volumes {
    dir: PathBuf,
    checkpoint_file: PathBuf,
}

impl Volumes {
    pub fn in_directory(node_dir: &Path) -> Self {
        Self { dir: node_dir.join(folders::VOLUMES), checkpoint_file: node_dir.join("checkpoint") }
    }

    /// Also makes their folder, and removes a volume that a crash left half made.
    pub fn open(node_dir: &Path) -> io::Result<Self> {
        let volumes = Self::in_directory(node_dir);
        directory::create_durably(&volumes.dir)?;
        directory::remove_if_present(&volumes.dir.join(DRAFT))?;
        Ok(volumes)
    }

    /// Goes through their folder. It gives each volume's name, and `None` for anything else. Trash is deleted on the way.
    pub fn walk(&self) -> io::Result<impl Iterator<Item = io::Result<Option<Name>>> + use<>> {
        let entries = directory::if_present(fs::read_dir(&self.dir))?;
        Ok(entries.into_iter().flatten().map(|entry| {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(TRASH) {
                delete_trash(&entry.path());
            }
            Ok(Name::parse(&name))
        }))
    }

    /// All that are on the disk, the oldest first. On a large disk that takes long.
    pub fn on_disk(&self) -> io::Result<Vec<Name>> {
        let mut names = self.walk()?.filter_map(Result::transpose).collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    pub fn exists(&self, name: Name) -> io::Result<bool> {
        self.folder(name).try_exists()
    }

    pub fn folder(&self, name: Name) -> PathBuf {
        self.dir.join(name.to_string())
    }

    /// sled's log, which holds the entries.
    pub fn file(&self, name: Name) -> PathBuf {
        self.folder(name).join("db")
    }

    /// The length of a volume's file, or `None` if that is missing.
    pub fn file_len(&self, name: Name) -> io::Result<Option<u64>> {
        Ok(directory::if_present(fs::metadata(self.file(name)))?.map(|metadata| metadata.len()))
    }

    /// How far the index had been flushed when volumes were last removed. One that is not as far has been set back,
    /// and cannot catch up.
    pub fn checkpoint(&self) -> io::Result<Place> {
        match fs::read(&self.checkpoint_file) {
            Err(error) if is_the_files_fault(&error) => Ok(Place::default()),
            stored => Ok(decode(&stored?).unwrap_or_default()),
        }
    }

    pub fn set_checkpoint(&self, flushed: Place) -> io::Result<()> {
        directory::replace_durably(&self.checkpoint_file, &encode(&flushed))
    }

    /// Removes a volume in one durable step, and then frees its space.
    pub fn remove(&self, name: Name) -> io::Result<()> {
        let trash = self.dir.join(format!("{TRASH}{name}"));
        if directory::if_present(fs::rename(self.folder(name), &trash))?.is_some() {
            directory::sync(&self.dir)?;
        }
        delete_trash(&trash);
        Ok(())
    }

    /// Makes a folder from elsewhere a volume, durably.
    pub fn take_over(&self, folder: &Path, name: Name) -> io::Result<()> {
        fs::rename(folder, self.folder(name))?;
        directory::sync(&self.dir)?;
        folder.parent().filter(|parent| *parent != self.dir).map_or(Ok(()), directory::sync)
    }
}

/// A damaged volume may resist this. That costs its space, and the next search for strays tries again.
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
        self.place.offset.saturating_add(self.span())
    }
}
