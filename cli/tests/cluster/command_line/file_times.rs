//! The times of the files that are copied.

use std::{
    fs::{self, File},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use super::write;
use crate::harness::{Cluster, Setup};

fn time_of(cluster: &Cluster, name: &str) -> SystemTime {
    fs::metadata(cluster.path(name)).unwrap().modified().unwrap()
}

/// How many were copied, and how many got only their time.
async fn sync(cluster: &Cluster, args: &[&str]) -> [u64; 2] {
    let report = cluster.cli(&[&["sync", "--json"], args].concat()).await.json();
    ["copied", "retimed"].map(|name| report[name].as_u64().unwrap())
}

#[tokio::test]
async fn a_time_is_kept_whatever_it_is_and_although_nothing_else_has_changed() {
    let cluster = Setup::new(6).start().await;
    write(&cluster.path("tree/f.txt"), "bytes");
    assert_eq!([sync(&cluster, &["./tree", "b"]).await, sync(&cluster, &["b", "./copy"]).await], [[1, 0]; 2]);
    let version = cluster.client.stat("b", "f.txt").await.unwrap().version;
    let times = [
        (UNIX_EPOCH - Duration::from_millis(86_400_250), "-86400.250000000"),
        (UNIX_EPOCH, "0.000000000"),
        (UNIX_EPOCH - Duration::from_millis(500), "-0.500000000"),
        (UNIX_EPOCH + Duration::new(2_000_000_000, 1), "2000000000.000000001"),
    ];
    for (time, as_stored) in times {
        File::open(cluster.path("tree/f.txt")).unwrap().set_modified(time).unwrap();
        for sides in [["./tree", "b"], ["b", "./copy"]] {
            assert_eq!(sync(&cluster, &[&sides[..], &["--dry-run"]].concat()).await, [0, 1]);
            assert_eq!([sync(&cluster, &sides).await, sync(&cluster, &sides).await], [[0, 1], [0, 0]]);
        }
        let object = cluster.client.stat("b", "f.txt").await.unwrap();
        assert_eq!((&object.version, &*object.attributes.metadata["mtime"]), (&version, as_stored));
        assert_eq!(object.attributes.content_type.as_deref(), Some("text/plain"));
        cluster.cli(&["get", "b/f.txt", "one"]).await.ok();
        cluster.cli(&["get", "-r", "b", "all"]).await.ok();
        assert_eq!(["copy/f.txt", "one", "all/f.txt"].map(|name| time_of(&cluster, name)), [time; 3]);
    }
}

#[tokio::test]
async fn a_download_takes_no_time_from_an_object_without_one_and_gives_none_to_a_files_other_names() {
    let cluster = Setup::new(6).start().await;
    write(&cluster.path("tree/f"), "bytes");
    File::open(cluster.path("tree/f")).unwrap().set_modified(UNIX_EPOCH).unwrap();
    cluster.cli(&["put", "-r", "tree", "b"]).await.ok();
    assert_eq!((sync(&cluster, &["b", "./tree"]).await, time_of(&cluster, "tree/f")), ([0, 0], UNIX_EPOCH));

    fs::hard_link(cluster.path("tree/f"), cluster.path("snapshot")).unwrap();
    cluster.cli(&["put", "tree/f", "b/f", "--meta", "mtime=60"]).await.ok();
    assert_eq!(sync(&cluster, &["b", "./tree"]).await, [1, 0]);
    let times = ["tree/f", "snapshot"].map(|name| time_of(&cluster, name));
    assert_eq!(times, [UNIX_EPOCH + Duration::from_secs(60), UNIX_EPOCH]);
}
