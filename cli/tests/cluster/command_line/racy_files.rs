//! Changes that keep a file's size and time, and when `sync` reads a file to find them.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
    process::{Command, Stdio},
    time::Duration,
};

use regrow_client::Staged;
use rustix::fs::{XattrFlags, getxattr, inotify, setxattr};

use super::{MappedFile, sync, write};
use crate::harness::{Cluster, Image, Setup, data, until};

const NOTE_ATTRIBUTE: &str = "user.regrow.digest";

fn rewrite_keeping_time(path: &Path, bytes: &str) {
    let file = File::options().write(true).open(path).unwrap();
    let time = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(bytes.as_bytes(), 0).unwrap();
    file.set_modified(time).unwrap();
}

/// Whether a sync, which must find its one file unchanged, reads that file.
async fn reads(cluster: &Cluster, args: &[&str], path: &Path) -> bool {
    let events = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&events, path, inotify::WatchFlags::ACCESS).unwrap();
    assert_eq!(sync(cluster, args).await, [0, 1, 0]);
    File::from(events).read(&mut [0; 256]).is_ok()
}

/// Edits a file right after each copy, in both directions. `root` is a folder of the cluster's.
async fn check_edits_after_copies(cluster: &Cluster, root: &str) {
    let [tree, copy] = ["tree", "copy"].map(|name| format!("{root}/{name}"));
    let (up, down) = ([&tree, "b"], ["b", &copy]);
    let [original, copied] = [&tree, &copy].map(|folder| cluster.path(folder).join("f"));
    write(&original, "v0");
    assert_eq!(sync(cluster, &up).await, [1, 0, 0]);
    for version in ["v1", "v2"] {
        rewrite_keeping_time(&original, version);
        assert_eq!(sync(cluster, &up).await, [1, 0, 0]);
    }
    assert!(!reads(cluster, &up, &original).await);

    // The first edit comes as soon as the file is there, and the second as soon as the command has ended.
    let mut download = cluster.command(&["sync", "b", &copy]).stdout(Stdio::null()).spawn().unwrap();
    let note_len = || getxattr(&copied, NOTE_ATTRIBUTE, &mut [0; 64][..]).unwrap_or(0);
    until("the file has its note", async || (note_len() > 0).then_some(()).ok_or("none".into())).await;
    rewrite_keeping_time(&copied, "e1");
    assert!(download.wait().await.unwrap().success());
    assert_eq!(sync(cluster, &down).await, [1, 0, 0]);
    rewrite_keeping_time(&copied, "e2");
    assert_eq!(sync(cluster, &down).await, [1, 0, 0]);
    assert_eq!(fs::read(&copied).unwrap(), b"v2");
    check_is_read_at_most_once(cluster, &down, &copied).await;
}

/// On a busy machine, a note may come out too late to count, and the next run writes another.
async fn check_is_read_at_most_once(cluster: &Cluster, args: &[&str], path: &Path) {
    assert!(!reads(cluster, args, path).await || !reads(cluster, args, path).await);
}

#[tokio::test]
async fn an_edit_right_after_a_copy_is_found_and_an_untouched_file_is_not_read() {
    check_edits_after_copies(&Setup::new(6).start().await, ".").await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn an_edit_is_found_on_a_file_system_that_keeps_whole_seconds() {
    let cluster = Setup::new(6).start().await;
    let disk = Image::mounted(&cluster, 16 << 20);
    disk.unmount();
    // Inodes of this size have no room for fractions of a second.
    let made = Command::new("mkfs.ext4").args(["-q", "-F", "-I", "128"]).arg(cluster.path("image")).output().unwrap();
    assert!(made.status.success(), "{made:?}");
    disk.mount();
    check_edits_after_copies(&cluster, "./disk").await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_write_through_a_mapping_that_was_dirty_at_the_upload_is_found() {
    let cluster = Setup::new(6).start().await;
    // The temporary folder may be in memory, where no page is ever written back.
    let disk = Image::mounted(&cluster, 16 << 20);
    write(&disk.mount_point.join("tree/f"), "x");
    let mut mapped = MappedFile::new(&disk.mount_point.join("tree/f"));
    for byte in [b'1', b'2'] {
        mapped.set_first_byte(byte);
        assert_eq!(sync(&cluster, &["./disk/tree", "b"]).await, [1, 0, 0]);
    }
}

#[tokio::test]
async fn checksum_compares_bytes_whatever_the_notes_say() {
    let cluster = Setup::new(6).start().await;
    let path = cluster.path("tree/f");
    write(&path, "one");
    assert_eq!(sync(&cluster, &["./tree", "b"]).await, [1, 0, 0]);
    assert!(reads(&cluster, &["./tree", "b", "--checksum"], &path).await);

    for (args, result) in [(["./tree", "b"], "one"), (["b", "./tree"], "two")] {
        let notes = cluster.client.stat("b", "f").await.unwrap().checksums;
        let other = cluster.client.put("b", "f").stage(&b"two"[..]).await.unwrap();
        notes.into_iter().fold(other, |staged, (name, value)| staged.checksum(name, value)).commit().await.unwrap();
        assert_eq!(sync(&cluster, &args).await, [0, 1, 0]);
        assert_eq!(sync(&cluster, &[args[0], args[1], "--checksum"]).await, [1, 0, 0]);
        assert_eq!(cluster.cli(&["get", "b/f", "-"]).await.ok(), result);
        assert_eq!(fs::read_to_string(&path).unwrap(), result);
    }
}

/// Commits an object with a note in the first format that names `tree/f` as its origin. Returns how long after
/// the file's last change that was.
async fn commit_with_old_note(cluster: &Cluster, staged: Staged) -> Duration {
    let file = fs::metadata(cluster.path("tree/f")).unwrap();
    let note = format!("{}:{}.{:09}", file.ino(), file.ctime(), file.ctime_nsec());
    let object = staged.checksum("regrow-origin", note).commit().await.unwrap();
    object.modified.duration_since(file.modified().unwrap()).unwrap_or_default()
}

#[tokio::test]
async fn an_origin_in_the_first_format_counts_unless_it_is_racy() {
    let cluster = Setup::new(6).start().await;
    cluster.put("f", 3).await;
    let path = cluster.path("tree/f");
    let stage = async |bytes: &[u8]| cluster.client.put("b", "f").stage(bytes).await.unwrap();
    until("a commit follows a write closely", async || {
        let staged = stage(b"old").await;
        write(&path, "new");
        let delay = commit_with_old_note(&cluster, staged).await;
        (delay < Duration::from_millis(50)).then_some(()).ok_or(format!("{delay:?}"))
    })
    .await;
    assert_eq!(sync(&cluster, &["./tree", "b"]).await, [1, 0, 0]);

    until("the file has settled", async || {
        let delay = commit_with_old_note(&cluster, stage(b"new").await).await;
        (delay > Duration::from_millis(200)).then_some(()).ok_or(format!("{delay:?}"))
    })
    .await;
    assert!(!reads(&cluster, &["./tree", "b"], &path).await);
}

#[tokio::test]
async fn a_file_whose_note_is_in_the_first_format_is_hashed_and_gets_a_new_one() {
    let cluster = Setup::new(6).start().await;
    cluster.put("f", 10).await;
    let object = cluster.client.stat("b", "f").await.unwrap();
    let path = cluster.path("copy/f");
    write(&path, data("f", 10));
    setxattr(&path, NOTE_ATTRIBUTE, object.digest.as_bytes(), XattrFlags::empty()).unwrap();
    File::open(&path).unwrap().set_modified(object.modified).unwrap();
    assert!(reads(&cluster, &["b", "./copy", "--dry-run"], &path).await);
    assert!(reads(&cluster, &["b", "./copy"], &path).await);
    check_is_read_at_most_once(&cluster, &["b", "./copy"], &path).await;
}
