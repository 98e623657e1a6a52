//! Data directories, and the identity file that says whose they are.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 3;
/// The name of the identity file.
pub const IDENTITY: &str = "regrow.json";
const DRAFT: &str = "regrow.json.new";

/// The contents of a directory's identity file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    format: u32,
    role: String,
    /// A node's id, in hexadecimal. A coordinator has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// The cluster that a node has joined. A coordinator keeps its own in the catalog.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<String>,
}

impl Identity {
    /// The version of the directory's format.
    pub fn format(&self) -> u32 {
        self.format
    }
}

/// A data directory that this process has to itself.
#[derive(Debug)]
pub struct Directory {
    path: PathBuf,
    lock: Mutex<File>,
}

impl Directory {
    /// Opens the directory of a daemon in `role`, making it if it is missing or empty.
    pub fn open(path: &Path, role: &str) -> io::Result<(Self, Identity)> {
        create_with_parents(path)?;
        let directory = Self { path: path.to_owned(), lock: Mutex::new(lock(path)?) };
        let identity = match fs::read(path.join(IDENTITY)) {
            Ok(bytes) => parse(&bytes, role)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                check_is_empty(path)?;
                let identity = Identity { format: FORMAT, role: role.to_owned(), node: None, cluster: None };
                directory.save(&identity)?;
                identity
            }
            Err(error) => return Err(error),
        };
        Ok((directory, identity))
    }

    /// Checks that the path still leads to the directory of this identity, whose disk may have been mounted anew since.
    /// Returns whether it has, so that the files that are open are no longer the directory's.
    pub fn reclaim(&self, identity: &Identity) -> io::Result<bool> {
        if read_identity(&self.path, &identity.role)?.is_none_or(|found| found.node != identity.node) {
            return Err(io::Error::other(format!(
                "its directory no longer has its {IDENTITY}: is the right disk mounted?"
            )));
        }
        let mut held = self.lock.lock();
        let (then, now) = (held.metadata().ok(), fs::metadata(&self.path)?);
        let has_moved = then.is_none_or(|then| (then.dev(), then.ino()) != (now.dev(), now.ino()));
        if has_moved {
            *held = lock(&self.path)?;
        }
        Ok(has_moved)
    }

    /// Marks a directory of an earlier format as one of today's, so that earlier releases refuse
    /// it. They would change a part of its store, and know nothing of the rest.
    pub fn upgrade(&self, identity: &mut Identity) -> io::Result<()> {
        if identity.format < FORMAT {
            identity.format = FORMAT;
            self.save(identity)?;
        }
        Ok(())
    }

    /// Replaces the identity file, atomically and durably.
    pub fn save(&self, identity: &Identity) -> io::Result<()> {
        replace_durably(&self.path.join(IDENTITY), (serde_json::to_string_pretty(identity)? + "\n").as_bytes())
    }
}

/// Refuses a directory without an identity that has files. One that is missing counts as empty.
pub fn check_is_empty(path: &Path) -> io::Result<()> {
    if names(path)?.iter().any(|name| name != DRAFT && name != "lost+found") {
        return Err(io::Error::other(format!("it has files but no {IDENTITY}: choose an empty directory")));
    }
    Ok(())
}

/// The identity in a directory, which is not taken for this process. `None` if it has none.
pub fn read_identity(path: &Path, role: &str) -> io::Result<Option<Identity>> {
    if_present(fs::read(path.join(IDENTITY)))?.map(|bytes| parse(&bytes, role)).transpose()
}

/// Replaces an identity file that is missing or cannot be parsed, in a directory whose role has no other use for it.
pub fn mend_identity(path: &Path, role: &str) -> io::Result<()> {
    let directory = Directory { path: path.to_owned(), lock: Mutex::new(lock(path)?) };
    let fields = if_present(fs::read(path.join(IDENTITY)))?.and_then(|bytes| serde_json::from_slice(&bytes).ok());
    let is_intact = |fields: serde_json::Value| {
        fields["format"].as_u64().is_some_and(|format| format > u64::from(FORMAT) || fields["role"] == role)
    };
    if fields.is_some_and(is_intact) {
        return Ok(());
    }
    directory.save(&Identity { format: FORMAT, role: role.to_owned(), node: None, cluster: None })
}

/// Keeps other processes from opening a directory, until the result is dropped.
pub fn lock(path: &Path) -> io::Result<File> {
    let lock = File::open(path)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::other("another process is using it"),
        TryLockError::Error(error) => error,
    })?;
    Ok(lock)
}

fn parse(bytes: &[u8], role: &str) -> io::Result<Identity> {
    let damaged = |error| io::Error::other(format!("its {IDENTITY} is damaged: {error}"));
    // The version is read alone first, as a later format may have changed everything else.
    let fields: serde_json::Value = serde_json::from_slice(bytes).map_err(damaged)?;
    if let Some(format) = fields["format"].as_u64().filter(|&format| format > u64::from(FORMAT)) {
        return Err(io::Error::other(format!(
            "it has format version {format}, and this release knows only up to {FORMAT}: upgrade regrow"
        )));
    }
    let identity: Identity = serde_json::from_value(fields).map_err(damaged)?;
    if identity.role != role {
        return Err(io::Error::other(format!("it belongs to a {}, not a {role}", identity.role)));
    }
    Ok(identity)
}

/// Makes a directory and its missing parents so that they survive a power cut.
pub fn create_with_parents(path: &Path) -> io::Result<()> {
    if !path.is_dir() {
        create_with_parents(parent_of(path))?;
    }
    create_durably(path)
}

fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes a directory so that it survives a power cut. Its parent must exist, so that a daemon whose disk has been
/// unmounted or replaced puts nothing in the disk's place.
pub fn create_durably(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    match fs::create_dir(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists || !path.is_dir() => Err(error),
        _ => sync(parent_of(path)),
    }
}

/// Replaces a file's contents atomically and durably, by way of a draft whose name ends in `.new`.
pub fn replace_durably(path: &Path, contents: &[u8]) -> io::Result<()> {
    let draft_path = path.with_added_extension("new");
    let mut draft = File::create(&draft_path)?;
    draft.write_all(contents)?;
    draft.sync_all()?;
    fs::rename(draft_path, path)?;
    sync(path.parent().unwrap_or(Path::new(".")))
}

/// Makes a directory's entries durable.
pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Takes a file that does not exist for an answer, and not for an error.
pub fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Removes a directory with all that is in it, if there is one.
pub fn remove_if_present(path: &Path) -> io::Result<()> {
    if_present(fs::remove_dir_all(path)).map(drop)
}

/// The names in a directory, or none if there is no directory at that path.
pub fn names(path: &Path) -> io::Result<Vec<String>> {
    match fs::read_dir(path) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(Vec::new()),
        entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(path: &Path, role: &str) -> String {
        Directory::open(path, role).unwrap_err().to_string()
    }

    #[test]
    fn no_folder_is_made_where_its_parent_has_gone() {
        let scratch = tempfile::tempdir().unwrap();
        assert!(create_durably(&scratch.path().join("volumes/draft")).is_err());
        assert_eq!(names(scratch.path()).unwrap(), [""; 0]);
    }

    #[test]
    fn a_directory_serves_one_process_one_role_and_known_formats() {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().join("a/b");
        let held = Directory::open(&path, "node").unwrap();
        assert!(refusal(&path, "node").contains("another process"));
        drop(held);
        assert!(refusal(&path, "coordinator").contains("belongs to a node"));
        fs::write(path.join(IDENTITY), r#"{"format": 4}"#).unwrap();
        assert!(refusal(&path, "node").contains("format version 4"));
        assert!(refusal(scratch.path(), "node").contains("has files"));
    }
}
