//! What a folder holds, beside what it should hold. No link to a folder is ever followed.

use std::{
    collections::BTreeSet,
    fs::{self, Metadata},
    path::{Path, PathBuf},
};

use anyhow::Result;
use walkdir::{DirEntry, WalkDir};

use crate::objects::destination::{check_below, is_abandoned, is_draft};

/// The paths below the folder that the source has.
#[derive(Default)]
pub struct Wanted {
    files: BTreeSet<PathBuf>,
    folders: BTreeSet<PathBuf>,
}

impl Wanted {
    pub fn add(&mut self, name: &str, is_folder: bool) {
        let path = Path::new(name);
        let of_its_kind = if is_folder { &mut self.folders } else { &mut self.files };
        of_its_kind.insert(path.to_owned());
        self.folders.extend(path.ancestors().skip(1).map(Path::to_owned));
    }

    /// Keeps a file of this name from being deleted, although nothing is fetched for it.
    pub fn spare_file(&mut self, name: &str) {
        self.files.insert(name.into());
    }

    /// Whether the source has something of this name and kind.
    pub fn has(&self, name: &Path, entry: &DirEntry) -> bool {
        if entry.file_type().is_dir() { self.folders.contains(name) } else { self.files.contains(name) }
    }

    /// The file where only a folder is wanted, or the folder where only a file is, that keeps `name` from being made.
    pub fn obstacle<'a>(&self, folder: &Path, name: &'a str) -> Option<&'a Path> {
        check_below(name).ok()?;
        let upwards: Vec<&Path> = Path::new(name).ancestors().filter(|path| !path.as_os_str().is_empty()).collect();
        for path in upwards.into_iter().rev() {
            let found = fs::symlink_metadata(folder.join(path)).ok()?;
            if !found.is_dir() {
                return (found.is_file() && !self.files.contains(path)).then_some(path);
            }
            if !self.folders.contains(path) {
                return Some(path);
            }
        }
        None
    }
}

/// What has this name below the folder, unless the way there leads through a link. The name must have been checked.
fn existing(folder: &Path, name: &Path) -> Option<Metadata> {
    let mut parents = name.ancestors().skip(1).filter(|parent| !parent.as_os_str().is_empty());
    let is_real = parents.all(|parent| fs::symlink_metadata(folder.join(parent)).is_ok_and(|found| found.is_dir()));
    fs::symlink_metadata(folder.join(name)).ok().filter(|_| is_real)
}

pub fn has_folder(folder: &Path, name: &str) -> Result<bool> {
    check_below(name)?;
    Ok(existing(folder, Path::new(name)).is_some_and(|found| found.is_dir()))
}

/// The file of this name, or the one that a link of this name leads to.
pub fn file(folder: &Path, name: &str) -> Result<Option<Metadata>> {
    check_below(name)?;
    let found = existing(folder, Path::new(name)).and_then(|_| fs::metadata(folder.join(name)).ok());
    Ok(found.filter(Metadata::is_file))
}

/// A run that was killed could not remove its own.
pub fn remove_abandoned_drafts(folder: &Path, wanted: &Wanted) {
    for entry in WalkDir::new(folder).into_iter().flatten() {
        let is_wanted = || entry.path().strip_prefix(folder).is_ok_and(|name| wanted.has(name, &entry));
        if entry.file_type().is_file() && is_draft(entry.path()) && !is_wanted() && is_abandoned(entry.path()) {
            let _or_it_stays = fs::remove_file(entry.path());
        }
    }
}
