//! A file's time, as its object keeps it.

use std::{
    fs::Metadata,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use regrow_client::ObjectInfo;

use super::file_state::FileState;

/// The metadata that has a file's time, as seconds with a fraction. rclone uses the same.
pub const TIME_METADATA: &str = "mtime";
/// FAT keeps the coarsest times.
const COARSE_TICK: Duration = Duration::from_secs(2);
/// Among the file systems that keep fractions of a second, exFAT keeps the fewest.
const FINE_TICK: Duration = Duration::from_millis(10);

/// The value of [`TIME_METADATA`] for a time.
pub fn time_text(time: SystemTime) -> String {
    let (sign, span) =
        time.duration_since(UNIX_EPOCH).map_or_else(|before| ("-", before.duration()), |since| ("", since));
    format!("{sign}{}.{:09}", span.as_secs(), span.subsec_nanos())
}

/// The time of the file that an object was made from, if it has that.
pub fn stored_time(object: &ObjectInfo) -> Option<SystemTime> {
    parse_time(object.attributes.metadata.get(TIME_METADATA)?)
}

/// The time that `sync` gives the file of an object.
pub fn file_time(object: &ObjectInfo) -> SystemTime {
    stored_time(object).unwrap_or(object.modified)
}

/// Whether a file has its object's time, as nearly as its file system may keep that.
pub fn has_time_of(file: &Metadata, object: &ObjectInfo) -> bool {
    let tick = if FileState::of(file).has_coarse_times() { COARSE_TICK } else { FINE_TICK };
    modified(file).duration_since(file_time(object)).unwrap_or_else(|earlier| earlier.duration()) < tick
}

pub fn modified(file: &Metadata) -> SystemTime {
    file.modified().expect("every Unix keeps the time of a file")
}

fn parse_time(text: &str) -> Option<SystemTime> {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let (seconds, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let span = Duration::new(seconds.parse().ok()?, format!("{fraction:0<9}").get(..9)?.parse().ok()?);
    if text.starts_with('-') { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) }
}
