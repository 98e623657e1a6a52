//! A local folder as the objects that stand for it.

use std::{
    fs::{self, Metadata},
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use regrow_client::ObjectSummary;
use walkdir::{DirEntry, WalkDir};

use super::destination::is_draft;

pub struct Entry {
    /// Its key below the folder's prefix. That of a folder ends in a slash.
    pub name: String,
    pub path: PathBuf,
    pub kind: Kind,
}

pub enum Kind {
    /// A file, or a link to one.
    File(Box<Metadata>),
    /// It needs an object of its own, or it would be lost.
    EmptyFolder,
    /// The keys of what is in it show that it exists.
    Folder,
}

/// An empty object whose key ends in a slash is how S3 tools mark a folder.
pub fn marks_a_folder(object: &ObjectSummary) -> bool {
    object.size == 0 && object.key.ends_with('/')
}

/// All that is below a folder, with an error for whatever cannot be stored. Links to folders are not followed.
pub fn walk(root: &Path) -> impl Iterator<Item = Result<Entry>> {
    let entries = WalkDir::new(root).min_depth(1).into_iter();
    let finished = entries.filter(|entry| !entry.as_ref().is_ok_and(|entry| is_draft(entry.path())));
    finished.map(move |entry| describe(root, entry?))
}

fn describe(root: &Path, entry: DirEntry) -> Result<Entry> {
    let is_folder = entry.file_type().is_dir();
    let path = entry.into_path();
    let Some(name) = path.strip_prefix(root)?.to_str().map(str::to_owned) else {
        bail!("{} has a name that is not UTF-8", path.display());
    };
    if is_folder {
        // One that cannot be read is reported by the walk itself.
        let is_empty = fs::read_dir(&path).is_ok_and(|mut entries| entries.next().is_none());
        return Ok(Entry { name: name + "/", path, kind: if is_empty { Kind::EmptyFolder } else { Kind::Folder } });
    }
    let metadata =
        fs::metadata(&path).with_context(|| format!("cannot read {}, or what it links to", path.display()))?;
    let file_type = metadata.file_type();
    let what = if file_type.is_file() {
        return Ok(Entry { name, path, kind: Kind::File(Box::new(metadata)) });
    } else if file_type.is_dir() {
        "a link to a folder"
    } else if file_type.is_fifo() {
        "a pipe"
    } else if file_type.is_socket() {
        "a socket"
    } else {
        "a device"
    };
    bail!("{} is {what}, and only files, links to files and folders are stored", path.display())
}
