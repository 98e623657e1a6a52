//! A local folder as the objects that stand for it.

use std::{
    fs::{self, Metadata},
    iter,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use walkdir::{DirEntry, WalkDir};

use super::{destination::is_draft, filter::Filter};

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

/// What a walk has come across.
pub struct Found {
    pub entry: DirEntry,
    /// As [`Entry::name`], but with stand-ins for any bytes that are not UTF-8.
    pub name: String,
    /// The filter takes it, and it is no draft.
    pub is_taken: bool,
}

/// What is below a folder, each folder before its contents. Links are not followed, and pruned folders not read.
pub fn search<'a>(root: &'a Path, filter: &'a Filter) -> impl Iterator<Item = Result<Found>> + 'a {
    let mut entries = WalkDir::new(root).min_depth(1).into_iter();
    iter::from_fn(move || {
        let found = entries.next()?.map_err(Into::into).and_then(|entry| {
            let is_folder = entry.file_type().is_dir();
            let name =
                entry.path().strip_prefix(root)?.to_string_lossy().into_owned() + if is_folder { "/" } else { "" };
            if is_folder && filter.prunes(root, &name) {
                entries.skip_current_dir();
            }
            let is_taken = filter.takes_below(root, &name) && !is_draft(entry.path());
            Ok(Found { entry, name, is_taken })
        });
        Some(found)
    })
}

/// All that the filter takes below a folder, with an error for whatever cannot be stored. The other folders come as
/// [`Kind::Folder`], as they may hold what it takes.
pub fn walk<'a>(root: &'a Path, filter: &'a Filter) -> impl Iterator<Item = Result<Entry>> + 'a {
    // Passing over a link that stands for a folder would make all that the filter takes in it look deleted.
    let may_hide_files = move |Found { entry, name, .. }: &Found| {
        entry.path_is_symlink() && !entry.path().is_file() && !filter.prunes(root, &format!("{name}/"))
    };
    search(root, filter).filter_map(move |found| match found {
        Ok(found) if !found.is_taken && !may_hide_files(&found) => {
            let Found { entry, name, .. } = found;
            entry.file_type().is_dir().then(|| Ok(Entry { name, path: entry.into_path(), kind: Kind::Folder }))
        }
        found => Some(found.and_then(|found| describe(root, found))),
    })
}

fn describe(root: &Path, Found { entry, name, .. }: Found) -> Result<Entry> {
    let is_folder = entry.file_type().is_dir();
    let path = entry.into_path();
    ensure!(path.strip_prefix(root)?.to_str().is_some(), "{} has a name that is not UTF-8", path.display());
    if is_folder {
        // One that cannot be read is reported by the walk itself.
        let is_empty = fs::read_dir(&path).is_ok_and(|mut entries| entries.next().is_none());
        return Ok(Entry { name, path, kind: if is_empty { Kind::EmptyFolder } else { Kind::Folder } });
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
