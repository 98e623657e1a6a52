//! The note on an uploaded object that says which state of which file it was made from.
//!
//! The note cannot be changed later. So a file is read only once it has settled, and no note is ever racy.

use std::{
    fs::{File, Metadata},
    os::unix::fs::MetadataExt,
    sync::Arc,
};

use regrow_client::{ObjectInfo, Staged};
use regrow_proto::blocking;

use crate::objects::file_state::{FileState, Observation};

/// The note is a named checksum. It is not metadata, because other tools carry metadata over to the new bytes when they
/// rewrite an object. A checksum stays with the old ones.
const ORIGIN_CHECKSUM: &str = "regrow-origin";

/// Waits until any further write to the file is sure to change its state. If the file is still as it was when it was
/// `listed`, the wait counts from then, so that all the files of a run share one.
pub async fn settle(file: &Arc<File>, metadata: &Metadata, listed: Observation) {
    let opened = Observation::now(metadata);
    if opened.state == listed.state { listed } else { opened }.until_settled().await;
    // A write through `mmap` moves the times only if its page is clean.
    if opened.state.is_recent() {
        let file = file.clone();
        let _or_it_is_read_only = blocking(move || file.sync_data()).await;
    }
}

/// `state` must have [settled](settle) before the bytes were read.
pub fn note(staged: Staged, state: &FileState) -> Staged {
    staged.checksum(ORIGIN_CHECKSUM, text(state))
}

pub fn is_origin(file: &Metadata, object: &ObjectInfo) -> bool {
    let Some(note) = object.checksums.get(ORIGIN_CHECKSUM) else { return false };
    let state = FileState::of(file);
    *note == text(&state) || (*note == unsettled_text(file) && !state.was_racy_at(object.modified))
}

fn text(FileState { inode, size, mtime_ns, ctime_ns }: &FileState) -> String {
    format!("{inode}:{size}:{mtime_ns}:{ctime_ns}")
}

/// The note's first format, which was written without waiting for the file to settle.
fn unsettled_text(file: &Metadata) -> String {
    format!("{}:{}.{:09}", file.ino(), file.ctime(), file.ctime_nsec())
}
