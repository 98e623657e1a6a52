//! What `sync --delete` refuses to delete.

use std::fs;

use super::{files_below, keys, sync, write};
use crate::harness::{Cluster, Setup};

/// Checks that the sync is refused, with and without `--dry-run`.
async fn check_refused(cluster: &Cluster, source: &str, target: &str, cause: &str) {
    for dry_run in [&[][..], &["--dry-run"]] {
        let refused = cluster.cli(&[&["sync", source, target, "--delete"], dry_run].concat()).await;
        refused.fails_with(cause);
        refused.fails_with("--allow-mass-delete");
        assert_eq!(refused.stdout, b"");
    }
}

#[tokio::test]
async fn a_source_without_a_file_deletes_nothing() {
    let cluster = Setup::new(6).start().await;
    cluster.put("full/k", 1).await;
    cluster.put("hollow/", 0).await;
    cluster.put("hollow/folder/", 0).await;
    cluster.cli(&["mb", "empty"]).await.ok();
    write(&cluster.path("full/file"), "x");
    fs::create_dir(cluster.path("unmounted")).unwrap();
    fs::create_dir_all(cluster.path("new/lost+found")).unwrap();

    for (source, target) in
        [("./unmounted", "b/full"), ("./new", "b/full"), ("empty", "./full"), ("b/hollow", "./full")]
    {
        check_refused(&cluster, source, target, "the source has no file and the destination has 1 file").await;
    }
    assert_eq!(keys(&cluster).await, ["full/k", "hollow/", "hollow/folder/"]);
    assert_eq!(files_below(&cluster.path("full")), ["file"]);
    assert!(!cluster.path("full/folder").exists());

    assert_eq!(sync(&cluster, &["./unmounted", "empty", "--delete"]).await, [0, 0, 0]);
    assert_eq!(sync(&cluster, &["./unmounted", "b/full", "--delete", "--allow-mass-delete"]).await, [0, 0, 1]);
    assert_eq!(sync(&cluster, &["empty", "./full", "--delete", "--allow-mass-delete"]).await, [0, 0, 1]);
}

#[tokio::test]
async fn a_top_folder_without_a_file_deletes_nothing_until_it_is_removed() {
    let cluster = Setup::new(6).start().await;
    for name in ["disk1/a", "disk2/b", "disk2/deep/c"] {
        write(&cluster.path("tree").join(name), name);
    }
    assert_eq!(sync(&cluster, &["./tree", "b"]).await, [3, 0, 0]);
    assert_eq!(sync(&cluster, &["b", "./copy"]).await, [3, 0, 0]);
    let before = keys(&cluster).await;
    fs::remove_dir_all(cluster.path("tree/disk2")).unwrap();
    fs::create_dir_all(cluster.path("tree/disk2/lost+found")).unwrap();
    write(&cluster.path("tree/disk1/new"), "new");

    let cause = "the folder \"disk2\" has no file in the source and 2 files in the destination";
    check_refused(&cluster, "./tree", "b", cause).await;
    assert_eq!(keys(&cluster).await, before);
    assert_eq!(sync(&cluster, &["./tree", "b", "--delete", "--allow-mass-delete"]).await, [2, 1, 2]);

    check_refused(&cluster, "b", "./copy", cause).await;
    assert_eq!(files_below(&cluster.path("copy")), before);
    cluster.cli(&["rm", "-r", "b/disk2"]).await.ok();
    assert_eq!(sync(&cluster, &["b", "./copy", "--delete"]).await, [1, 1, 4]);
}

#[tokio::test]
async fn most_of_a_large_destination_goes_only_if_that_is_meant() {
    let cluster = Setup::new(6).start().await;
    for number in 0..102 {
        write(&cluster.path(&format!("many/{number}")), "x");
    }
    write(&cluster.path("one/0"), "x");
    assert_eq!(sync(&cluster, &["./many", "b"]).await, [102, 0, 0]);

    let cause = "101 of the destination's 102 files would be deleted";
    check_refused(&cluster, "./one", "b", cause).await;
    assert_eq!(sync(&cluster, &["./one", "b", "--delete", "--allow-mass-delete"]).await, [0, 1, 101]);
    check_refused(&cluster, "b", "./many", cause).await;
    assert_eq!(sync(&cluster, &["b", "./many", "--delete", "--allow-mass-delete"]).await, [0, 1, 101]);
}
