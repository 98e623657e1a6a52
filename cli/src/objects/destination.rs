//! Files that appear whole or not at all, and only where they should.

use std::{
    fs::{self, File, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempPath;

use super::file_access::FileAccess;

const DRAFT_PREFIX: &str = ".regrow-";
const DRAFT_RANDOM_LEN: usize = 12;
const DRAFT_SUFFIX: &str = ".part";

/// A file that is being written. Dropping it leaves whatever was there before.
pub struct Destination {
    path: PathBuf,
    /// None for a pipe or a device, which is written directly.
    draft: Option<TempPath>,
    replaces: bool,
    /// That of the file which it replaces, if it is to be kept.
    access: Option<FileAccess>,
    time: Option<SystemTime>,
}

/// Who may read a new file.
#[derive(Clone, Copy)]
pub enum Readers {
    /// Those who could read the file that it replaces, or else those that the umask allows.
    AsUsual,
    OwnerOnly,
}

impl Destination {
    /// For a path that the user gave, which may be a link or a device.
    pub fn named(path: &Path, readers: Readers) -> Result<(Self, File)> {
        let descriptor = is_descriptor(path);
        let is_special = fs::metadata(path).is_ok_and(|existing| !existing.is_file() && !existing.is_dir());
        if descriptor || is_special {
            let file = File::options().write(true).append(descriptor).open(path);
            let file = file.with_context(|| format!("cannot write {}", path.display()))?;
            return Ok((Self { path: path.into(), draft: None, replaces: false, access: None, time: None }, file));
        }
        Self::draft(fs::canonicalize(path).unwrap_or_else(|_| path.into()), readers)
    }

    /// For a key, as a path below `root`.
    pub fn below(root: &Path, key: &str) -> Result<(Self, File)> {
        let (folders, name) = key.rsplit_once('/').map_or((None, key), |(folders, name)| (Some(folders), name));
        check_component(name)?;
        Self::draft(
            folders.map_or(Ok(root.into()), |folders| make_folders(root, folders))?.join(name),
            Readers::AsUsual,
        )
    }

    fn draft(path: PathBuf, readers: Readers) -> Result<(Self, File)> {
        let existing = fs::symlink_metadata(&path).ok();
        ensure!(!existing.as_ref().is_some_and(fs::Metadata::is_dir), "{} is a folder", path.display());
        let existing = existing.filter(fs::Metadata::is_file);
        let (mode, access) = match (readers, &existing) {
            (Readers::AsUsual, None) => (0o666, None),
            (Readers::AsUsual, Some(existing)) => {
                let access = FileAccess::of(&path, existing);
                (0o600, Some(access.with_context(|| format!("cannot read the permissions of {}", path.display()))?))
            }
            (Readers::OwnerOnly, _) => (0o600, None),
        };
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let draft = tempfile::Builder::new()
            .prefix(DRAFT_PREFIX)
            .rand_bytes(DRAFT_RANDOM_LEN)
            .suffix(DRAFT_SUFFIX)
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder);
        // The error of the draft would name the draft.
        let draft = draft
            .map_err(|error| io::Error::from(error.kind()))
            .with_context(|| format!("cannot write {}", path.display()))?;
        let (file, draft) = draft.into_parts();
        // The lock tells it from a draft whose writer was killed. Not every file system has locks.
        let _ = file.try_lock();
        Ok((Self { path, draft: Some(draft), replaces: existing.is_some(), access, time: None }, file))
    }

    /// Has the finished file get this modification time, unless it is a pipe or a device.
    pub fn with_time(self, time: Option<SystemTime>) -> Self {
        Self { time: time.filter(|_| self.draft.is_some()), ..self }
    }

    /// Puts the finished file in place. One that replaces another is made durable first.
    pub fn finish(self, file: &File) -> Result<PathBuf> {
        if let Some(time) = self.time {
            let _or_the_file_system_keeps_its_own = file.set_modified(time);
        }
        if let Some(access) = &self.access {
            access.give_to(file);
        }
        if self.replaces {
            file.sync_all()?;
        }
        if let Some(draft) = self.draft {
            draft
                .persist(&self.path)
                .map_err(|failed| failed.error)
                .with_context(|| format!("cannot write {}", self.path.display()))?;
        }
        Ok(self.path)
    }
}

/// Whether a file has the name of one that is being written.
pub fn is_draft(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let random = name.strip_prefix(DRAFT_PREFIX).and_then(|rest| rest.strip_suffix(DRAFT_SUFFIX));
    random.is_some_and(|random| random.len() == DRAFT_RANDOM_LEN && random.chars().all(|c| c.is_ascii_alphanumeric()))
}

/// Whether a draft was left by a process that could not remove it.
pub fn is_abandoned(draft: &Path) -> bool {
    File::open(draft).is_ok_and(|file| file.try_lock().is_ok())
}

/// Whether the path stands for a descriptor that is open already. The shell may have opened that on
/// a file to append to, which must not be replaced.
pub fn is_descriptor(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|start| path.starts_with(start))
}

/// Refuses a key that names no path below a folder.
pub fn check_below(key: &str) -> Result<()> {
    key.split('/').try_for_each(check_component)
}

fn check_component(name: &str) -> Result<()> {
    ensure!(
        !matches!(name, "" | "." | "..") && !name.contains('\0'),
        "its key has the part {name:?}, which cannot name a file"
    );
    Ok(())
}

/// Makes folders below `root`, and refuses to pass through a link, which could lead anywhere.
pub fn make_folders(root: &Path, folders: &str) -> Result<PathBuf> {
    check_below(folders)?;
    let mut path = root.to_owned();
    for folder in folders.split('/') {
        path.push(folder);
        match fs::create_dir(&path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                bail!("cannot make {}: {error}", path.display())
            }
            _ => ensure!(fs::symlink_metadata(&path)?.is_dir(), "{} is a file or a link, not a folder", path.display()),
        }
    }
    Ok(path)
}
