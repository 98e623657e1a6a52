//! The note on a downloaded file that says which object's bytes it has. It is an extended attribute.
//!
//! The note holds only while the file keeps its inode, size, mtime and ctime. But writing the note moves the ctime, so
//! it has the ctime of just before, and allows for some [slack](SLACK). An edit within that slack would go unseen, so
//! a run does not end before it has [confirmed](Unconfirmed::confirm) its notes.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    time::Duration,
};

use regrow_client::ObjectInfo;
use rustix::fs::{XattrFlags, fsetxattr, getxattr, lremovexattr};

use super::digest::Digest;
use crate::objects::file_state::{FINE_SETTLE_TIME, FileState, Observation};

const ATTRIBUTE: &str = "user.regrow.digest";
/// It is over by the time that the file has settled.
const SLACK: Duration = FINE_SETTLE_TIME.checked_div(2).unwrap();
/// The note is a fingerprint and then the ctime. It is short, so that it fits into an inode of ext4.
const FINGERPRINT_LEN: usize = 16;
const NOTE_LEN: usize = FINGERPRINT_LEN + size_of::<i128>();

/// A note whose file has yet to settle.
pub struct Unconfirmed {
    path: PathBuf,
    noted: Observation,
    digest: Digest,
}

/// Notes that the file had the object's bytes when it was in this state. A file that can take no note is hashed instead.
pub fn write(file: &File, path: PathBuf, state: &FileState, object: &ObjectInfo) -> Option<Unconfirmed> {
    // This reads the file system's own clock.
    fsetxattr(file, ATTRIBUTE, &[], XattrFlags::empty()).ok()?;
    let now_ns = FileState::of(&file.metadata().ok()?).ctime_ns;
    let note = [&fingerprint(state, object)[..], &now_ns.to_le_bytes()].concat();
    fsetxattr(file, ATTRIBUTE, &note, XattrFlags::empty()).ok()?;
    Some(Unconfirmed { path, noted: Observation::now(&file.metadata().ok()?), digest: Digest::of(object) })
}

pub fn is_copy(path: &Path, state: &FileState, object: &ObjectInfo) -> bool {
    let mut note = [0; NOTE_LEN];
    if getxattr(path, ATTRIBUTE, &mut note[..]) != Ok(NOTE_LEN) {
        return false;
    }
    let (noted_fingerprint, noted_ns) = note.split_last_chunk().expect("a note ends in a time");
    let delay_ns = state.ctime_ns.saturating_sub(i128::from_le_bytes(*noted_ns));
    noted_fingerprint == fingerprint(state, object) && (0..SLACK.as_nanos() as i128).contains(&delay_ns)
}

fn fingerprint(FileState { inode, size, mtime_ns, .. }: &FileState, object: &ObjectInfo) -> [u8; FINGERPRINT_LEN] {
    let text = format!("{}:{inode}:{size}:{mtime_ns}", object.digest);
    *blake3::hash(text.as_bytes()).as_bytes().first_chunk().expect("a hash is longer than a fingerprint")
}

impl Unconfirmed {
    /// Waits for the file to settle, and removes the note if the file has been edited meanwhile.
    pub async fn confirm(self) {
        let Self { path, noted, digest } = self;
        noted.until_settled().await;
        let mut is_intact = fs::symlink_metadata(&path).is_ok_and(|found| FileState::of(&found) == noted.state);
        // Coarse times do not show an edit in the second of the download.
        if is_intact && noted.state.has_coarse_times() {
            is_intact = digest.matches(&path).await.unwrap_or(false);
        }
        if !is_intact {
            let _or_it_is_gone = lremovexattr(&path, ATTRIBUTE);
        }
    }
}
