//! `--exclude`, `--include`, and a `lost+found` that cannot be read.

use std::{
    fs::{self, Permissions},
    os::unix::{
        fs::{PermissionsExt, chown, symlink},
        net::UnixListener,
    },
};

use tokio::process::Command;

use super::{files_below, keys, sync, write};
use crate::harness::{Cluster, Setup, run};

const WITHOUT_LITTER: [&str; 4] = ["--exclude", "*.tmp", "--exclude", "cache/"];

fn write_all(cluster: &Cluster, names: &[&str]) {
    names.iter().for_each(|name| write(&cluster.path(name), name));
}

#[tokio::test]
async fn what_is_left_out_is_neither_copied_nor_deleted_in_either_direction() {
    let cluster = Setup::new(6).start().await;
    write_all(&cluster, &["tree/a", "tree/b.tmp", "tree/d/c", "tree/d/cache/e"]);
    let _could_not_be_stored = UnixListener::bind(cluster.path("tree/socket.tmp")).unwrap();
    for key in ["stale", "stored.tmp", "cache/f"] {
        cluster.put(key, 1).await;
    }
    assert_eq!(sync(&cluster, &[&["./tree", "b", "--delete"], &WITHOUT_LITTER[..]].concat()).await, [2, 0, 1]);
    assert_eq!(keys(&cluster).await, ["a", "cache/f", "d/c", "stored.tmp"]);

    write_all(&cluster, &["copy/a", "copy/gone/g", "copy/half/h", "copy/half/deep/i.tmp", "copy/other/cache/j"]);
    assert_eq!(sync(&cluster, &[&["b", "./copy", "--delete"], &WITHOUT_LITTER[..]].concat()).await, [2, 0, 3]);
    assert_eq!(files_below(&cluster.path("copy")), ["a", "d/c", "half/deep/i.tmp", "other/cache/j"]);
}

#[tokio::test]
async fn put_and_get_choose_among_a_folders_files_and_refuse_to_for_one() {
    let cluster = Setup::new(6).start().await;
    write_all(&cluster, &["tree/a.jpg", "tree/b.txt", "tree/d/c.jpg"]);
    cluster.cli(&["put", "-r", "tree", "b", "--include", "*.jpg"]).await.ok();
    assert_eq!(keys(&cluster).await, ["a.jpg", "d/c.jpg"]);
    cluster.cli(&["get", "-r", "b", "copy", "--exclude", "*", "--include", "d/"]).await.ok();
    assert_eq!(files_below(&cluster.path("copy")), ["d/c.jpg"]);
    cluster.cli(&["put", "tree/b.txt", "b", "--exclude", "*.txt"]).await.fails_with("needs -r");
    cluster.cli(&["get", "b/a.jpg", "copy", "--exclude", "*.jpg"]).await.fails_with("needs -r");
}

#[tokio::test]
async fn a_filter_does_not_hide_a_bare_mount_point_from_the_guard() {
    let cluster = Setup::new(6).start().await;
    write_all(&cluster, &["tree/a.jpg", "tree/disk/b.jpg"]);
    sync(&cluster, &["./tree", "b"]).await;
    fs::remove_file(cluster.path("tree/disk/b.jpg")).unwrap();
    let only_images = ["--delete", "--include", "*.jpg"];
    cluster.cli(&[&["sync", "./tree", "b"], &only_images[..]].concat()).await.fails_with("\"disk\" has no file");

    sync(&cluster, &["./tree", "b", "--delete", "--allow-mass-delete"]).await;
    write_all(&cluster, &["tree/disk/b.jpg"]);
    cluster.cli(&[&["sync", "b", "./tree"], &only_images[..]].concat()).await.fails_with("\"disk\" has no file");
}

#[tokio::test]
async fn a_filter_lets_nothing_be_deleted_that_only_looks_gone() {
    let cluster = Setup::new(6).start().await;
    let sync_images =
        async |source, target| cluster.cli(&["sync", source, target, "--delete", "--include", "*.jpg"]).await;
    write_all(&cluster, &["tree/a.jpg", "tree/linked/b.jpg", "tree/disk/.keep"]);
    sync(&cluster, &["./tree", "b"]).await;
    fs::rename(cluster.path("tree/linked"), cluster.path("elsewhere")).unwrap();
    symlink(cluster.path("elsewhere"), cluster.path("tree/linked")).unwrap();
    sync_images("./tree", "b").await.fails_with("nothing was deleted");
    assert_eq!(keys(&cluster).await, ["a.jpg", "disk/.keep", "linked/b.jpg"]);

    write_all(&cluster, &["mounted/disk/c.jpg", "blocked/a.jpg/d.jpg", "blocked/a.jpg/e.txt"]);
    sync_images("b", "./mounted").await.fails_with("\"disk\" has no file");
    cluster.cli(&["sync", "b", "./blocked", "--delete", "--exclude", "*.txt"]).await.fails_with("nothing was deleted");
    assert_eq!(files_below(&cluster.path("blocked/a.jpg")), ["d.jpg", "e.txt"]);
}

#[tokio::test]
#[ignore = "needs root"]
async fn only_lost_and_found_may_be_unreadable_and_its_objects_stay() {
    const NOBODY: u32 = 65534;
    let cluster = Setup::new(6).start().await;
    write_all(&cluster, &["disk/kept", "disk/lost+found/#1"]);
    sync(&cluster, &["./disk", "b"]).await;
    cluster.put("stale", 1).await;
    fs::set_permissions(cluster.path(""), Permissions::from_mode(0o755)).unwrap();
    fs::set_permissions(cluster.path("disk/lost+found"), Permissions::from_mode(0o700)).unwrap();
    chown(cluster.path("disk"), Some(NOBODY), None).unwrap();
    // That user may not reach the program where it was built. If this process wrote the copy, another test's child could
    // inherit the descriptor, and keep the copy from being run.
    run(Command::new("cp").arg(cluster.command(&[]).as_std().get_program()).arg(cluster.path("regrow")), &[])
        .await
        .ok();
    let sync_as_nobody = async |args: &[&str]| {
        let mut command = Command::new(cluster.path("regrow"));
        command.args(["sync", "--delete", "--coordinator", &cluster.coordinator.url]).args(args);
        run(command.env_clear().current_dir(cluster.path("")).uid(NOBODY).gid(NOBODY), &[]).await
    };

    sync_as_nobody(&["./disk", "b"]).await.ok();
    assert_eq!(keys(&cluster).await, ["kept", "lost+found/#1"]);
    write_all(&cluster, &["disk/stale"]);
    sync_as_nobody(&["b", "./disk"]).await.ok();
    assert_eq!(files_below(&cluster.path("disk")), ["kept", "lost+found/#1"]);

    fs::rename(cluster.path("disk/lost+found"), cluster.path("disk/private")).unwrap();
    sync_as_nobody(&["./disk", "b", "--include", "kept", "--include", "#1"]).await.fails_with("nothing was deleted");
    sync_as_nobody(&["./disk", "b", "--exclude", "private"]).await.ok();
}
