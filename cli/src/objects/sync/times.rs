//! A file's time, as its object keeps it.

use std::{
    fs::Metadata,
    os::unix::fs::MetadataExt,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use regrow_client::ObjectInfo;

/// The metadata that has a file's time, as seconds with a fraction. rclone uses the same.
pub const TIME_METADATA: &str = "mtime";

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
