//! What earlier releases stored still opens. `stored/` has one small cluster for each format
//! version. Those folders are never changed: a new format adds one.

use std::path::{Path, PathBuf};

use futures::TryStreamExt;
use regrow_client::reports::NodeStatus;

use crate::{
    harness::{Cluster, Daemon, Setup, copy_dir, files_under, until},
    operations::recover::switch_catalog,
    s3::Application,
};

pub const NODES: usize = 5;
/// Has the S3 key of a stored cluster that has one.
const KEY_FILE: &str = "s3-key";
/// Each is the key of an object in that profile, whose shards are in pieces or in files.
const PROFILES: [&str; 10] = [
    "nmbr:n=4,k=2,d=3",
    "nmbr:n=4,k=2,d=3,q=3",
    "nmbr:n=4,k=2,d=3,form=vandermonde",
    "nmbr-subspace:n=4,k=2,d=3",
    "nmsr:n=4,k=2,d=2",
    "nmsr:n=4,k=2,d=3",
    "pm-mbr:n=4,k=2,d=3",
    "pm-msr:n=4,k=2,d=2",
    "rs:n=4,k=2",
    "rs:n=4,k=2,q=65536",
];
const OTHERS: [(&str, usize); 5] =
    [("empty", 0), ("inline", 100), ("in parts", 3000), ("two pieces", 26_000), ("widened", 500)];

fn objects() -> impl Iterator<Item = (&'static str, usize)> {
    PROFILES.into_iter().map(|key| (key, 9001)).chain(OTHERS)
}

/// Not from the run's seed, as the stored bytes are fixed.
fn contents(key: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(key.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub fn versions() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cluster/stored")
}

pub async fn check_all(cluster: &Cluster) {
    let listed: Vec<_> = cluster.client.list("b").objects().try_collect().await.unwrap();
    assert_eq!(listed.len(), objects().count());
    for (key, len) in objects() {
        let download = cluster.client.get("b", key).await.unwrap();
        assert_eq!(download.info().attributes.metadata["key"], key);
        assert!(download.bytes().await.unwrap() == contents(key, len), "{key}");
    }
}

/// A coordinator on a copy of a stored cluster. Nodes that are added to it find their directories there.
pub async fn coordinator_on(version: &Path) -> Cluster {
    let mut cluster = Setup::new(0).start().await;
    cluster.coordinator.stop().await;
    copy_dir(version, &cluster.path(""));
    cluster.coordinator.dir = cluster.path("catalog");
    cluster.coordinator.start().await;
    cluster
}

#[tokio::test]
async fn every_stored_version_reads_repairs_recovers_and_imports() {
    let versions: Vec<_> = versions().read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!versions.is_empty());
    for version in versions {
        let mut cluster = coordinator_on(&version).await;
        cluster.add_nodes(NODES, |_, _| ()).await;
        cluster.until_healthy().await;
        // An earlier release would keep only a part of what these hold, and must refuse them from now on.
        for daemon in [&cluster.coordinator, &cluster.nodes[0]] {
            let identity = std::fs::read_to_string(daemon.dir.join("regrow.json")).unwrap();
            assert!(identity.contains(r#""format": 3"#), "{identity}");
        }
        let buckets = cluster.cli(&["ls", "--json"]).await.json();
        let bucket = buckets.as_array().unwrap().iter().find(|bucket| bucket["bucket"] == "b").unwrap();
        assert_eq!(bucket["objects"], objects().count());
        assert_eq!(bucket["bytes"], objects().map(|(_, len)| len).sum::<usize>());
        assert_eq!(cluster.cli(&["scrub", "--json"]).await.json()["shards_damaged"], 0);
        check_all(&cluster).await;
        cluster
            .until_status("all are converted", |status| status.nodes.iter().all(|node| node.layout == "volumes"))
            .await;

        // The volumes alone say the same as the index.
        let held = cluster.held().await;
        for node in &mut cluster.nodes {
            node.kill().await;
            std::fs::remove_dir_all(node.dir.join("index")).unwrap();
            node.start().await;
        }
        assert_eq!(cluster.held().await, held);
        cluster.until_noticed().await;
        cluster.until_healthy().await;

        // Today's helpers regenerate shards that match the stored digests.
        cluster.nodes[0].wipe().await;
        cluster.until_node_is(0, "up").await;
        assert!(cluster.until_healthy().await.repair.unwrap().shards_rebuilt > 0);

        // A node that has rebuilt its index is believed again only once it has been audited.
        let has_caught_up = |node: &NodeStatus| node.caught_up || node.state != "up";
        cluster.until_status("all have caught up", |status| status.nodes.iter().all(has_caught_up)).await;

        for (dir, import) in [("from labels", false), ("from the export", true)] {
            cluster.coordinator.stop().await;
            cluster.coordinator.dir = cluster.path(dir);
            cluster.coordinator.start().await;
            if import {
                cluster.cli(&["catalog", "import", "export"]).await.ok();
            }
            cluster.cli(&["recover"]).await.ok();
            check_all(&cluster).await;
        }
        cluster.until_noticed().await;
        cluster.cli(&["recode", "b/in", "--profile", "clay:n=4,k=2"]).await.ok();
        cluster.until_healthy().await;
        cluster.nodes[1].kill().await;
        cluster.nodes[2].kill().await;
        check_all(&cluster).await;
    }
}

#[tokio::test]
async fn stored_keys_settings_and_amendments_hold_in_the_catalog_and_in_the_export() {
    let versions = versions().read_dir().unwrap().map(|entry| entry.unwrap().path());
    let with_keys: Vec<_> = versions.filter(|version| version.join(KEY_FILE).exists()).collect();
    assert!(!with_keys.is_empty());
    for version in with_keys {
        let mut cluster = coordinator_on(&version).await;
        cluster.add_nodes(NODES, |_, _| ()).await;
        let mut application = Application::resume(&cluster, &version.join(KEY_FILE)).await;
        application.check().await;

        switch_catalog(&mut cluster, "from the export").await;
        cluster.cli(&["catalog", "import", "export"]).await.ok();
        cluster.cli(&["recover"]).await.ok();
        application.check().await;

        switch_catalog(&mut cluster, "from labels").await;
        assert_eq!(cluster.cli(&["recover", "--json"]).await.json()["lost_settings"], 4);
        assert_eq!(cluster.client.stat("app", "k").await.unwrap().attributes.tags["a"], "1");
    }
}

/// Has a deletion go into a volume of its own, and the vacuum remove that.
async fn leave_lists_of_ended_entries(cluster: &mut Cluster) {
    for node in &mut cluster.nodes {
        node.restart().await;
    }
    cluster.until_noticed().await;
    cluster.client.delete("b", "collected").await.unwrap();
    cluster.until_tidy().await;
    for node in &mut cluster.nodes {
        node.restart().await;
    }
    // A change of the catalog has each node write a mark, and so begin a newer volume.
    cluster.client.create_bucket("empty", None).await.unwrap();
    let has_a_list = |node: &Daemon| files_under(&node.dir).iter().any(|file| file.ends_with("ended"));
    until("a node has such a list", async || cluster.nodes.iter().any(has_a_list).then_some(()).ok_or("none".into()))
        .await;
    cluster.until_noticed().await;
    cluster.until_healthy().await;
}

#[tokio::test]
#[ignore = "writes stored/next, to be renamed and committed when a format changes"]
async fn write_the_current_version() {
    // The coordinator is never restarted, as sled would then add a segment of 16 MiB to the catalog's file.
    let setup =
        Setup::new(NODES - 2).with("default_profile", PROFILES[0]).with("grace", "3s").with("audit_every", "1s");
    let mut cluster = setup.start().await;
    cluster.add_nodes(2, |_, node| node.set("spill_above", "4KiB")).await;
    let client = cluster.client.clone();
    client.ensure_bucket("b").await.unwrap();
    for (key, len) in objects().chain([("deleted", 10), ("collected", 10)]) {
        let mut put = client.put("b", key).metadata("key", key);
        let bytes = contents(key, len);
        if let Ok(profile) = key.parse() {
            put = put.profile(profile);
        }
        if key == "in parts" {
            let upload = put.multipart().await.unwrap();
            let (first, second) =
                tokio::try_join!(upload.put_part(1, &bytes[..1000]), upload.put_part(2, &bytes[1000..])).unwrap();
            upload.complete(&[(1, first.etag), (2, second.etag)], None).await.unwrap();
        } else {
            put.send(&bytes[..]).await.unwrap();
        }
    }
    let application = Application::set_up(&cluster).await;
    leave_lists_of_ended_entries(&mut cluster).await;
    client.put("b", "open").multipart().await.unwrap().put_part(1, &b"unfinished"[..]).await.unwrap();
    cluster.cli(&["widen", "b/widened", "--n", "5"]).await.ok();
    client.delete("b", "deleted").await.unwrap();

    let next = versions().join("next");
    std::fs::create_dir_all(&next).unwrap();
    application.save_key(&next.join(KEY_FILE));
    cluster.cli(&["catalog", "export", next.join("export").to_str().unwrap()]).await.ok();
    cluster.coordinator.stop().await;
    copy_dir(&cluster.coordinator.dir, &next.join("catalog"));
    for (number, node) in cluster.nodes.iter_mut().enumerate() {
        // Some as a crash leaves them.
        if number % 2 == 0 {
            node.stop().await
        } else {
            node.kill().await
        }
        copy_dir(&node.dir, &next.join(format!("node{number}")));
    }
}
