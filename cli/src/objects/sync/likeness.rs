//! Whether a file and an object have the same bytes.
//!
//! A sync keeps a file's time with its object, and gives a file the time of its object. Two that have the same size
//! and time are taken to be the same, unless the source has been touched since its copy was made. All others of
//! one size are told apart by their hashes.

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

/// The metadata that has a file's time, as seconds with a fraction. rclone uses the same.
pub const TIME_METADATA: &str = "mtime";

#[derive(Clone, Copy)]
pub enum Source {
    File,
    Object,
}

/// The value of [`TIME_METADATA`] for a file.
pub fn time_text(file: &Metadata) -> String {
    format!("{}.{:09}", file.mtime(), file.mtime_nsec())
}

/// The time that the file of an object has.
pub fn file_time(object: &ObjectInfo) -> SystemTime {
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
    // No program can set this time back, as it can the other.
    let file_touched = UNIX_EPOCH + Duration::new(file.ctime().max(0) as u64, file.ctime_nsec() as u32);
    let is_copy_newer = match source {
        Source::File => file_touched < object.modified,
        Source::Object => object.modified < file_touched,
    };
    if is_copy_newer && file.modified()? == file_time(object) {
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
