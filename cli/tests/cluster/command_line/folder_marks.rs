//! The objects with which other tools mark folders.

use std::fs;

use super::{files_below, keys, sync, write};
use crate::harness::{Cluster, Setup, data};

const FOLDER_TYPE: &str = "application/x-directory";
/// The folders that `put_marks` marks.
const MARKED: [&str; 6] = ["apache", "hadoop", "inner", "line", "padded", "s3fs"];

async fn put_typed(cluster: &Cluster, key: &str, len: usize, content_type: &str) {
    cluster.client.ensure_bucket("b").await.unwrap();
    cluster.client.put("b", key).content_type(content_type).send(&data(key, len)[..]).await.unwrap();
}

/// Puts a mark of each kind below `t/`.
async fn put_marks(cluster: &Cluster) {
    for (key, len) in [("t/_$folder$", 0), ("t/hadoop_$folder$", 0), ("t/inner/_$folder$", 0), ("t/line/", 1)] {
        cluster.put(key, len).await;
    }
    put_typed(cluster, "t/s3fs", 0, FOLDER_TYPE).await;
    put_typed(cluster, "t/apache", 0, "httpd/unix-directory; charset=UTF-8").await;
    put_typed(cluster, "t/padded/", 100, FOLDER_TYPE).await;
}

#[tokio::test]
async fn every_kind_of_mark_becomes_a_folder_and_outlasts_the_way_back() {
    let cluster = Setup::new(6).start().await;
    put_marks(&cluster).await;
    for (key, len) in [("t/empty", 0), ("t/s3fs/file", 10)] {
        cluster.put(key, len).await;
    }
    for (command, folder) in [(&["get", "-r"][..], "./got"), (&["sync"], "./synced")] {
        let ran = cluster.cli(&[command, &["b/t", folder]].concat()).await;
        let warned_of: Vec<_> = ran.stderr.lines().filter_map(|line| line.split('"').nth(1)).collect();
        assert!(ran.success && warned_of.len() == 2, "{ran:?}");
        assert!(warned_of.contains(&"t/line/") && warned_of.contains(&"t/padded/"), "{ran:?}");
        assert_eq!(files_below(&cluster.path(folder)), ["empty", "s3fs/file"]);
        assert!(MARKED.iter().all(|name| cluster.path(folder).join(name).is_dir()), "{command:?}");
    }
    assert_eq!(sync(&cluster, &["b/t", "./synced", "--delete"]).await, [0, 8, 0]);

    let before = keys(&cluster).await;
    assert_eq!(sync(&cluster, &["./synced", "b/t", "--delete"]).await, [0, 7, 0]);
    assert_eq!(keys(&cluster).await, before);
    for name in ["apache", "hadoop"] {
        fs::remove_dir(cluster.path("synced").join(name)).unwrap();
    }
    assert_eq!(sync(&cluster, &["./synced", "b/t", "--delete"]).await, [0, 5, 2]);
}

#[tokio::test]
async fn an_object_with_data_is_never_taken_for_a_mark() {
    let cluster = Setup::new(6).start().await;
    for (key, len) in [("full_$folder$", 1), ("taken", 10), ("taken_$folder$", 0), ("with data/", 17)] {
        cluster.put(key, len).await;
    }
    put_typed(&cluster, "typed", 1, FOLDER_TYPE).await;
    for (command, folder) in [(&["get", "-r"][..], "./got"), (&["sync", "--delete"], "./synced")] {
        write(&cluster.path(folder).join("extra"), "x");
        let ran = cluster.cli(&[command, &["b", folder]].concat()).await;
        assert!(ran.stderr.contains(r#""with data/": its key is that of a folder, but it holds 17 B"#), "{ran:?}");
        ran.fails_with("1 object failed");
        assert_eq!(files_below(&cluster.path(folder)), ["extra", "full_$folder$", "taken", "taken_$folder$", "typed"]);
    }
}

#[tokio::test]
async fn a_source_with_only_marks_has_no_file_and_deletes_none() {
    let cluster = Setup::new(6).start().await;
    put_marks(&cluster).await;
    write(&cluster.path("copy/hadoop/precious"), "x");
    let down = ["sync", "b/t", "./copy", "--delete"];
    cluster.cli(&down).await.fails_with("the source has no file");
    cluster.put("t/file", 1).await;
    cluster.cli(&down).await.fails_with(r#"the folder "hadoop" has no file in the source"#);
    assert_eq!(files_below(&cluster.path("copy")), ["hadoop/precious"]);
}

#[tokio::test]
async fn a_file_that_is_named_like_a_mark_outlasts_a_round_trip() {
    let cluster = Setup::new(6).start().await;
    let names = ["file", "odd_$folder$"];
    names.iter().for_each(|name| write(&cluster.path("tree").join(name), ""));
    assert_eq!(sync(&cluster, &["./tree", "b"]).await, [2, 0, 0]);
    assert_eq!(sync(&cluster, &["b", "./tree", "--delete", "--exclude", "odd/"]).await, [0, 1, 0]);
    assert_eq!(sync(&cluster, &["b", "./tree", "--delete"]).await, [1, 1, 0]);
    assert_eq!(files_below(&cluster.path("tree")), names);
    assert_eq!(sync(&cluster, &["./tree", "b", "--delete"]).await[2], 0);
}

#[tokio::test]
async fn a_pattern_that_leaves_out_a_folder_leaves_out_its_mark() {
    let cluster = Setup::new(6).start().await;
    put_marks(&cluster).await;
    cluster.put("t/file", 1).await;
    let before = keys(&cluster).await;
    let without_two = ["--exclude", "{hadoop,s3fs}/"];
    for (command, folder) in [(&["get", "-r"][..], "./got"), (&["sync"], "./synced")] {
        cluster.cli(&[command, &["b/t", folder], &without_two].concat()).await.ok();
        assert_eq!(files_below(&cluster.path(folder)), ["file"]);
        assert_eq!(
            ["apache", "hadoop", "s3fs"].map(|name| cluster.path(folder).join(name).exists()),
            [true, false, false]
        );
    }
    sync(&cluster, &[&["./synced", "b/t", "--delete"][..], &without_two].concat()).await;
    assert_eq!(keys(&cluster).await, before);
}

#[tokio::test]
async fn an_empty_file_replaces_the_mark_of_its_name() {
    let cluster = Setup::new(6).start().await;
    put_typed(&cluster, "dir", 0, FOLDER_TYPE).await;
    write(&cluster.path("tree/dir"), "");
    assert_eq!(sync(&cluster, &["./tree", "b", "--delete"]).await, [1, 0, 0]);
    assert_eq!(sync(&cluster, &["b", "./tree", "--delete"]).await, [0, 1, 0]);
    assert_eq!(files_below(&cluster.path("tree")), ["dir"]);
}

#[tokio::test]
async fn a_pattern_matches_a_mark_by_either_name_and_no_mark_counts_as_a_file() {
    let cluster = Setup::new(6).start().await;
    for key in ["gone_$folder$", "logs/_$folder$", "logs/old_$folder$", "x_$folder$"] {
        cluster.put(key, 0).await;
    }
    write(&cluster.path("tree/x"), "precious");
    fs::create_dir(cluster.path("tree/logs")).unwrap();
    let only = ["--include", "{gone,logs}/", "--include", "x"];
    sync(&cluster, &[&["./tree", "b", "--delete"][..], &only, &["--exclude", "x_*"]].concat()).await;
    assert_eq!(keys(&cluster).await, ["logs/_$folder$", "x", "x_$folder$"]);

    cluster.client.delete("b", "x").await.unwrap();
    cluster.cli(&["sync", "b", "./tree", "--exclude", "*_$folder$"]).await.ok();
    assert_eq!(files_below(&cluster.path("tree")), ["x"]);
}
