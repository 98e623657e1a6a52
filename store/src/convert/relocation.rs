//! Converting onto another disk, for a store whose own has no room.
//!
//! The node's identity moves first, so that only one of the two directories can ever start. Then all files but the old
//! database are copied. That one is read where it lies, through a link, unless sled has no room to open it there.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use regrow_disk::directory::{self, Directory, IDENTITY};
use walkdir::{DirEntry, WalkDir};

use super::{
    format1,
    survey::{Survey, Work, room_to_open},
};
use crate::{
    config::Config,
    device,
    error::Result,
    opening::{Opening, Progress},
};

/// A link to the old directory, which is in the new one until the copy is complete.
const ORIGIN: &str = "converting-from";
/// What the old directory's identity file is renamed to.
const MOVED_IDENTITY: &str = "regrow.json.moved";
const COPIED: [&str; 5] = ["buckets", "checkpoint", "index", "spill", "volumes"];
/// What a file system rounds a file up to.
const BLOCK_LEN: u64 = 4 << 10;

fn refuse<T>(why: String) -> Result<T> {
    Err(io::Error::new(io::ErrorKind::InvalidInput, why).into())
}

/// Makes the empty directory of `config` the node that `old` has been. The next conversion there fetches the shards.
/// Asking for the same again does no harm.
pub fn begin_relocation(old: &Path, config: &Config) -> Result<()> {
    let new = &config.dir;
    directory::create_with_parents(new)?;
    let _lock = directory::lock(new)?;
    let old_is_a_node = old.join(IDENTITY).try_exists()?;
    if new.join(IDENTITY).try_exists()? {
        return if old_is_a_node { refuse("it is a node's already: choose an empty directory".into()) } else { Ok(()) };
    }
    let origin = directory::if_present(fs::read_link(new.join(ORIGIN)))?;
    let was_begun = origin.is_some() && origin == fs::canonicalize(old).ok();
    if !was_begun && directory::names(new)?.iter().any(|name| name != "lost+found") {
        return refuse("it has files: choose an empty directory".into());
    }
    if old_is_a_node {
        let in_old = |error: io::Error| {
            io::Error::new(io::ErrorKind::InvalidInput, format!("cannot use {}: {error}", old.display()))
        };
        let (_held, identity) = Directory::open(old, "node").map_err(in_old)?;
        // Counting takes long, and the node sends no heartbeats yet.
        let all_on_the_old_disk = device::total_bytes(old)? - device::available(old)?.bytes;
        if Work::at_most(old)?.check_room(config, all_on_the_old_disk).is_err() {
            let work = match Survey::of(old, identity.format(), &Opening::default()) {
                Err(error) if error.is_disk_full() => Work::at_most(old)?,
                survey => survey?.map(|survey| survey.work).unwrap_or_default(),
            };
            work.check_room(config, disk_bytes_under(&paths_to_copy(old, new)?)?)?;
        }
        if !was_begun {
            symlink(fs::canonicalize(old)?, new.join(ORIGIN))?;
        }
        directory::sync(new)?;
        fs::rename(old.join(IDENTITY), old.join(MOVED_IDENTITY))?;
    } else if !was_begun {
        return refuse(format!("{} has no {IDENTITY}, so it is not a node's directory", old.display()));
    }
    directory::sync(old)?;
    Ok(directory::replace_durably(&new.join(IDENTITY), &fs::read(old.join(MOVED_IDENTITY))?)?)
}

/// Copies the files of the directory that this one has been relocated from, unless that is done.
pub(super) fn finish(new: &Path, opening: &Opening) -> Result<()> {
    let Some(old) = directory::if_present(fs::read_link(new.join(ORIGIN)))? else { return Ok(()) };
    if !old.join(MOVED_IDENTITY).try_exists()? {
        return refuse(format!("its shards are still in {}, which is out of reach", old.display()));
    }
    opening.report(Progress::ReadingOldRecords { records: 0 })?;
    let paths = paths_to_copy(&old, new)?;
    let mut left_bytes = disk_bytes_under(&paths)?;
    for entry in files_under(&paths) {
        opening.report(Progress::MovingShards { left_bytes })?;
        let entry = entry?;
        let copy = new.join(entry.path().strip_prefix(&old).expect("the walk began there"));
        if entry.file_type().is_dir() {
            directory::create_with_parents(&copy)?;
        } else {
            directory::create_with_parents(copy.parent().unwrap_or(new))?;
            fs::copy(entry.path(), &copy)?;
        }
        File::open(copy)?.sync_all()?;
        left_bytes = left_bytes.saturating_sub(disk_bytes(&entry)?);
    }
    if format1::folder(&old).try_exists()? && !format1::folder(new).try_exists()? {
        symlink(format1::folder(&old), format1::folder(new))?;
    }
    directory::sync(new)?;
    fs::remove_file(new.join(ORIGIN))?;
    Ok(directory::sync(new)?)
}

fn paths_to_copy(old: &Path, new: &Path) -> io::Result<Vec<PathBuf>> {
    let copies_the_old_database = match directory::if_present(format1::folder(new).symlink_metadata())? {
        Some(begun) => begun.is_dir(),
        None => device::available(old)?.bytes < room_to_open(old)?,
    };
    Ok(COPIED.iter().map(|name| old.join(name)).chain(copies_the_old_database.then(|| format1::folder(old))).collect())
}

/// Each folder comes after what is in it.
fn files_under(paths: &[PathBuf]) -> impl Iterator<Item = io::Result<DirEntry>> {
    let entries = paths.iter().flat_map(|path| WalkDir::new(path).follow_links(true).contents_first(true));
    entries.filter_map(|entry| directory::if_present(entry.map_err(io::Error::from)).transpose())
}

fn disk_bytes(entry: &DirEntry) -> io::Result<u64> {
    Ok(entry.metadata()?.len().next_multiple_of(BLOCK_LEN))
}

fn disk_bytes_under(paths: &[PathBuf]) -> io::Result<u64> {
    files_under(paths).map(|entry| disk_bytes(&entry?)).sum()
}
