//! Whether a file and an object have the same bytes.
//!
//! Each copy notes what it was made from. An object has the inode of its file and the time of that file's last
//! change, which no program can set back. A file has the digest of its object, in an extended attribute. Where no
//! note shows that the source is still the same, two of one size are told apart by their hashes.

use std::{
    fs::{File, Metadata},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use regrow_client::ObjectInfo;
use regrow_proto::blocking;
use rustix::fs::{XattrFlags, fsetxattr, getxattr};

/// The metadata that has a file's time, as seconds with a fraction. rclone uses the same.
pub const TIME_METADATA: &str = "mtime";
/// The named checksum that says which state of which file an object was made from. It is not metadata, because other
/// tools carry metadata over to the new bytes when they rewrite an object. A checksum stays with the old ones.
pub const ORIGIN_CHECKSUM: &str = "regrow-origin";
const DIGEST_ATTRIBUTE: &str = "user.regrow.digest";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    File,
    Object,
}

/// The value of [`TIME_METADATA`] for a file.
pub fn time_text(file: &Metadata) -> String {
    format!("{}.{:09}", file.mtime(), file.mtime_nsec())
}

/// The value of [`ORIGIN_CHECKSUM`] for a file.
pub fn origin_text(file: &Metadata) -> String {
    format!("{}:{}.{:09}", file.ino(), file.ctime(), file.ctime_nsec())
}

/// Gives a downloaded file its object's time and digest.
pub fn mark_as_copy(file: &File, object: &ObjectInfo) -> io::Result<()> {
    // Not every file system has such attributes.
    let _or_it_is_hashed = fsetxattr(file, DIGEST_ATTRIBUTE, object.digest.as_bytes(), XattrFlags::empty());
    file.set_modified(file_time(object))
}

fn is_marked_as_copy(path: &Path, file: &Metadata, object: &ObjectInfo) -> bool {
    let mut digest = [0; 2 * blake3::OUT_LEN];
    let has_its_digest =
        getxattr(path, DIGEST_ATTRIBUTE, &mut digest[..]).is_ok_and(|len| digest[..len] == *object.digest.as_bytes());
    has_its_digest && file.modified().is_ok_and(|time| time == file_time(object))
}

/// The time that the file of an object has.
fn file_time(object: &ObjectInfo) -> SystemTime {
    object.attributes.metadata.get(TIME_METADATA).and_then(|text| parse_time(text)).unwrap_or(object.modified)
}

fn parse_time(text: &str) -> Option<SystemTime> {
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanoseconds = format!("{fraction:0<9}").get(..9)?.parse().ok()?;
    UNIX_EPOCH.checked_add(Duration::new(seconds.parse().ok()?, nanoseconds))
}

pub async fn are_same(path: &Path, file: &Metadata, object: &ObjectInfo, source: Source) -> Result<bool> {
    if file.len() != object.size {
        return Ok(false);
    }
    let is_origin = object.checksums.get(ORIGIN_CHECKSUM) == Some(&origin_text(file));
    // A mark survives an edit that restores the file's time, so it is not reason enough to leave a file unsaved.
    if is_origin || (source == Source::Object && is_marked_as_copy(path, file, object)) {
        return Ok(true);
    }
    let opened = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let part_sizes = object.part_sizes.clone();
    let digest = blocking(move || digest_of(&opened, &part_sizes)).await;
    Ok(digest.with_context(|| format!("cannot read {}", path.display()))?.to_hex().as_str() == object.digest)
}

/// The digest that a file would have as an object in parts of these sizes, or as a whole one if there are none.
fn digest_of(file: &File, part_sizes: &[u64]) -> io::Result<blake3::Hash> {
    let hash = |len: u64| Ok::<_, io::Error>(blake3::Hasher::new().update_reader(file.take(len))?.finalize());
    if part_sizes.is_empty() {
        return hash(u64::MAX);
    }
    let mut of_parts = blake3::Hasher::new();
    for &size in part_sizes {
        of_parts.update(hash(size)?.as_bytes());
    }
    Ok(of_parts.finalize())
}
