//! The disk of an embedded catalog fails to read, or fills up. Neither says anything against the catalog's bytes.

use std::fs;

use crate::harness::{Cluster, Daemon, Image, Setup, copy_dir, until};

fn small_cluster(nodes: usize) -> Setup {
    Setup::new(nodes).with("default_profile", "rs:n=2,k=1")
}

/// Starts a daemon with a fault, in strace's notation, in its calls on the folders and files of its database. Kills the daemon
/// if it starts all the same, and otherwise gives its last words.
async fn start_with_fault(daemon: &mut Daemon, fault: &str) -> Option<String> {
    let folders = fs::read_dir(&daemon.dir).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir());
    let paths = folders.flat_map(walkdir::WalkDir::new).map(|entry| entry.unwrap().into_path());
    daemon.wrapper = ["strace", "-D", "-f", "-qq", "--output=/dev/null"].map(String::from).to_vec();
    daemon.wrapper.extend(paths.map(|path| format!("--trace-path={}", path.display())));
    daemon.wrapper.push(format!("--inject={fault}"));
    let refusal = daemon.try_start().await.err();
    daemon.wrapper.clear();
    if refusal.is_none() {
        daemon.kill().await;
    }
    refusal
}

#[track_caller]
fn check_advises_to_free_space(last_words: &str) {
    assert!(last_words.contains("Free some space") && !last_words.contains("recover"), "{last_words}");
}

/// Starts the coordinator, which must serve these buckets without a recovery.
async fn check_has_buckets(cluster: &mut Cluster, buckets: &[String]) {
    cluster.coordinator.start().await;
    for bucket in buckets {
        cluster.client.bucket(bucket).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_call_that_fails_at_any_point_of_the_start_costs_no_record() {
    let mut cluster = small_cluster(2).start().await;
    let objects = cluster.fill(2).await;
    let mut buckets = Vec::new();
    for (call, error, cause, turns) in [
        ("pread64", "EIO", "Input/output error", 8),
        ("read", "EIO", "Input/output error", 4),
        ("getdents64", "EIO", "Input/output error", 4),
        ("openat", "EMFILE", "Too many open files", 8),
        ("fsync", "EIO", "Input/output error", 3),
    ] {
        let mut refusals = 0;
        // strace counts the calls of each thread.
        for turn in 1..=turns {
            // This write is in the log alone, and in no snapshot.
            buckets.push(format!("before-{call}-{turn}"));
            cluster.client.create_bucket(buckets.last().unwrap(), None).await.unwrap();
            cluster.coordinator.kill().await;
            // A disk that has failed one sync fails the later ones too.
            let fault = format!("{call}:error={error}:when={turn}{}", if call == "fsync" { "+" } else { "" });
            if let Some(refusal) = start_with_fault(&mut cluster.coordinator, &fault).await {
                let has_a_cause = refusal.contains(cause) || refusal.contains("has failed");
                assert!(has_a_cause && refusal.contains("keep the directory"), "{fault}: {refusal}");
                refusals += 1;
            }
            check_has_buckets(&mut cluster, &buckets).await;
        }
        assert!(refusals > 0, "no {call} has failed");
    }
    cluster.check_all(&objects).await;
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_read_that_fails_while_a_node_of_release_1_is_converted_costs_no_shard() {
    let mut cluster = small_cluster(0).start().await;
    // It would turn away the node of another cluster.
    cluster.coordinator.stop().await;
    let old_node = |name: &str| {
        let node = cluster.setup.daemon("node", cluster.path(name));
        copy_dir(&crate::stored::versions().join("1/node0"), &node.dir);
        node
    };
    let shards_of = async |mut node: Daemon| {
        node.start().await;
        let holdings = node.inventory().await;
        node.kill().await;
        holdings
    };
    let expected = shards_of(old_node("without-a-fault")).await;
    assert!(!expected.is_empty());
    // A single failure may be overcome by reading again, and one that lasts is not.
    for when in ["1", "2", "3", "4", "1+", "2+", "3+", "4+"] {
        let mut node = old_node(when);
        let file = node.dir.join("sled/db");
        let before = fs::read(&file).unwrap();
        if let Some(refusal) = start_with_fault(&mut node, &format!("pread64:error=EIO:when={when}")).await {
            assert!(refusal.contains("Nothing was deleted"), "at read {when}: {refusal}");
            assert!(fs::read(&file).unwrap() == before, "at read {when}");
        }
        assert_eq!(shards_of(node).await, expected, "at read {when}");
    }
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_conversion_that_is_killed_or_runs_out_of_space_at_any_step_is_begun_again() {
    for (calls, fault) in [
        ("/^rename", "signal=KILL"),
        ("fsync", "signal=KILL"),
        ("/^unlink", "signal=KILL"),
        ("/^mkdir", "error=ENOSPC"),
    ] {
        let mut cluster = small_cluster(0).start().await;
        cluster.coordinator.stop().await;
        copy_dir(&crate::stored::versions().join("2-with-keys"), &cluster.path(""));
        let coordinator = &mut cluster.coordinator;
        coordinator.dir = coordinator.dir.with_file_name("catalog");
        let mut failures = 0;
        // Each try gets one call further. strace counts the calls of each thread.
        while coordinator.dir.join("sled").exists() {
            coordinator.wrapper = ["strace", "-D", "-f", "-qq", "--output=/dev/null"].map(String::from).to_vec();
            coordinator.wrapper.push(format!("--inject={calls}:{fault}:when={}", failures + 1));
            match coordinator.try_start().await {
                Ok(()) => coordinator.kill().await,
                Err(last_words) if fault.contains("ENOSPC") => check_advises_to_free_space(&last_words),
                Err(_) => {}
            }
            failures += 1;
        }
        assert!(failures > 1, "no {calls} has failed");
        coordinator.wrapper.clear();
        coordinator.start().await;
        cluster.add_nodes(crate::stored::NODES, |_, _| ()).await;
        cluster.until_healthy().await;
        crate::stored::check_all(&cluster).await;
        assert!(!cluster.cli(&["key", "ls", "--json"]).await.json().as_array().unwrap().is_empty());
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_full_disk_gets_the_advice_to_free_space_and_that_is_enough() {
    let mut cluster = small_cluster(0).start().await;
    let disk = Image::mounted(&cluster, 64 << 20);
    cluster.coordinator.dir = disk.mount_point.join("coordinator");
    cluster.coordinator.restart().await;
    cluster.add_nodes(2, |_, _| ()).await;
    let objects = cluster.fill(2).await;

    let filler = disk.fill();
    let client = cluster.client_without_retries();
    let mut buckets = Vec::new();
    until("the catalog has no room", async || {
        let bucket = format!("bucket-{}", buckets.len());
        if client.create_bucket(&bucket, None).await.is_err() {
            return Ok(());
        }
        buckets.push(bucket);
        Err("it has".into())
    })
    .await;
    assert!(!cluster.coordinator.exited().await);
    check_advises_to_free_space(cluster.coordinator.log().lines().last().unwrap());
    check_advises_to_free_space(&cluster.coordinator.try_start().await.unwrap_err());
    fs::remove_file(filler).unwrap();

    let inodes = disk.mount_point.join("inodes");
    fs::create_dir(&inodes).unwrap();
    (0..).find(|number| fs::File::create(inodes.join(format!("{number}"))).is_err());
    check_advises_to_free_space(&cluster.coordinator.try_start().await.unwrap_err());
    fs::remove_dir_all(inodes).unwrap();

    check_has_buckets(&mut cluster, &buckets).await;
    cluster.check_all(&objects).await;
}

#[tokio::test]
#[ignore = "needs root, for a loop device"]
async fn a_disk_that_hangs_under_the_catalog_keeps_the_cluster_from_being_healthy() {
    let mut cluster = small_cluster(0).start().await;
    let disk = Image::mounted(&cluster, 256 << 20);
    cluster.coordinator.stop().await;
    cluster.coordinator.dir = disk.mount_point.join("catalog");
    cluster.coordinator.start().await;
    cluster.add_nodes(2, |_, _| ()).await;
    cluster.fill(1).await;

    let frozen = disk.freeze();
    cluster.cli(&["status", "--wait-healthy", "1s"]).await.fails_with("check the disk");
    assert!(!cluster.until_notice("no put or deletion can end").await.profiles[0].writable);
    drop(frozen);
    cluster.cli(&["status", "--wait-healthy", "1m"]).await.ok();
    cluster.coordinator.stop().await;
}
