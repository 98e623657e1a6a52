//! Disks that fail for a while, or hang, under a node that goes on running.

use std::fs;

use regrow_client::reports::ClusterStatus;
use regrow_proto::v1::{self, node_client::NodeClient};
use tonic::transport::Channel;

use crate::harness::{
    CODED, Image, NEEDLE_LEN, STRIPE, Setup, ShardBodies, copy_dir, data, files_under, flip_in_file, in_both_stores,
    objects, until,
};

in_both_stores!(a_node_whose_writes_fail_is_suspect_and_comes_back_by_itself);

#[tokio::test]
async fn a_moment_without_file_descriptors_marks_no_shard_as_damaged() {
    let mut cluster = ShardBodies::Files.nodes(6).with("suspect_after", "5s").start().await;
    let objects = objects("o", 3, &[200_000]);
    cluster.put_all(&objects).await;
    let before = cluster.until_tidy().await.repair.unwrap();
    cluster.nodes[..3].iter().for_each(|node| node.exhaust_descriptors());
    cluster.client.admin().start_scrub().await.unwrap();
    assert!(cluster.client.get("b", "o0").await.unwrap().bytes().await.is_err());
    let say_why =
        |status: &ClusterStatus| status.nodes[..3].iter().all(|node| node.reason.contains("Too many open files"));
    assert!(!cluster.until_status("the three say why they do not serve", say_why).await.is_healthy());

    cluster.nodes[..3].iter().for_each(|node| node.lift_limits());
    let status = cluster.until_tidy().await;
    assert!(status.nodes.iter().all(|node| node.faults == 0), "{status:#?}");
    assert_eq!(status.repair.unwrap().shards_rebuilt, before.shards_rebuilt);
    assert!(cluster.nodes.iter().all(|node| !node.log().contains("a shard is damaged")));
    cluster.check_without(&objects, &[&[3, 4]]).await;
}

#[tokio::test]
async fn files_that_are_out_of_reach_for_a_while_count_again_unprompted() {
    let cluster = ShardBodies::Files.nodes(6).start().await;
    cluster.fill(1).await;
    let rename = |from: &str, to: &str| {
        cluster.nodes[..3].iter().for_each(|node| fs::rename(node.dir.join(from), node.dir.join(to)).unwrap());
    };
    rename("spill", "unmounted");
    let report = cluster.cli(&["scrub", "--json"]).await.json();
    assert_eq!((&report["shards_damaged"], &report["shards_unreadable"]), (&0.into(), &3.into()));
    let status = cluster.until_status("the object is named", |status| status.health == "unavailable").await;
    assert!(status.events.iter().any(|event| event.text.contains("could not read shard")), "{status:#?}");

    rename("unmounted", "spill");
    cluster.until_tidy().await;
    cluster.check("o0", CODED).await;
}

#[tokio::test]
async fn damaged_shards_that_pass_their_check_again_count_again() {
    let mut cluster = ShardBodies::Files.nodes(6).start().await;
    cluster.fill(1).await;
    let mut intact = Vec::new();
    for index in 0..3 {
        let (number, shard) = cluster.shard("o0", 0, index).await;
        let file = files_under(&cluster.nodes[number].dir.join("spill")).remove(0);
        assert!(flip_in_file(&file, &shard[..NEEDLE_LEN]));
        intact.push((number, file, shard));
    }
    assert_eq!(cluster.cli(&["scrub", "--json"]).await.json()["shards_damaged"], 3);
    cluster.until_status("the object is named", |status| status.health == "unavailable").await;

    // This is how release 1 left the shards that it had only failed to open.
    for (number, file, shard) in intact {
        cluster.nodes[number].stop().await;
        fs::write(file, shard).unwrap();
        cluster.nodes[number].start().await;
    }
    cluster.until_tidy().await;
    cluster.check("o0", CODED).await;
}

#[tokio::test]
async fn recovery_checks_damaged_shards_again_before_it_gives_an_object_up() {
    let mut cluster = ShardBodies::Files.nodes(6).with("suspect_after", "4s").start().await;
    cluster.fill(1).await;
    let files: Vec<_> = cluster.nodes[..3].iter().flat_map(|node| files_under(&node.dir.join("spill"))).collect();
    let intact: Vec<_> = files.iter().map(|file| fs::read(file).unwrap()).collect();
    files.iter().for_each(|file| fs::write(file, "cut short").unwrap());
    assert_eq!(cluster.cli(&["scrub", "--json"]).await.json()["shards_damaged"], 3);
    cluster.coordinator.kill().await;
    files.iter().zip(intact).for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
    cluster.coordinator.dir = cluster.path("empty");
    cluster.coordinator.start().await;
    assert_eq!(cluster.client.admin().recover().await.unwrap().objects, 1);
    cluster.check("o0", CODED).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_disk_that_is_full_to_its_last_byte_is_no_failure_and_takes_shards_again_by_itself() {
    let mut cluster = Setup::new(5).with("reserve", "1MiB").start().await;
    let disk = Image::mounted(&cluster, 128 << 20);
    cluster.add_nodes(1, |_, node| node.dir = disk.mount_point.join("node")).await;
    let mut objects = cluster.fill(4).await;
    let filler = disk.fill();
    // Each change of the catalog has the node write down a new mark.
    until("the store has run out of room", async || {
        cluster.put("during", 1000).await;
        cluster.nodes[5].sync().await.err().ok_or("it has not".into())
    })
    .await;
    objects.push(("during".into(), 1000));
    cluster.restart_coordinator(&[]).await;
    let full = cluster.until_noticed().await.nodes.remove(5);
    assert_eq!((full.free_bytes, full.state.as_str()), (0, "up"));
    cluster.check_without(&objects[..4], &[&[0, 1]]).await;

    fs::remove_file(filler).unwrap();
    cluster.nodes[5].until_writable().await;
    cluster.until_noticed().await;
    cluster.shorten_grace().await;
    cluster.until_tidy().await;
    cluster.check_all(&objects).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_disk_without_inodes_counts_as_full_and_its_node_still_restarts_and_deletes() {
    for bodies in [ShardBodies::Files, ShardBodies::Sled] {
        let setup = bodies.nodes(1).with("default_profile", "rs:n=2,k=1").with("volume_size", "1MiB");
        let mut cluster = setup.start().await;
        let disk = Image::made_with(&cluster, 512 << 20, &["-N", "256"]);
        cluster.add_nodes(1, |_, node| node.dir = disk.mount_point.join("node")).await;
        cluster.client.ensure_bucket("b").await.unwrap();
        let mut stored = Vec::new();
        for (key, len) in objects("o", 400, &[400_000]) {
            if cluster.client.put("b", &key).send(&data(&key, len)[..]).await.is_err() {
                break;
            }
            stored.push((key, len));
        }
        assert!((10..400).contains(&stored.len()), "{}", stored.len());
        let status = cluster.until_notice("node1 takes no shards, as its file system has run out of inodes").await;
        assert!(status.nodes[1].free_bytes == 0 && status.nodes[1].state == "up", "{status:#?}");

        cluster.nodes[1].restart().await;
        cluster.shorten_grace().await;
        cluster.check_all(&stored).await;
        for (key, _) in &stored {
            cluster.client.delete("b", key).await.unwrap();
        }
        cluster.until_status("it has room again", |status| status.nodes[1].free_bytes > 4 << 20).await;
        cluster.put("again", 400_000).await;
    }
}

#[tokio::test]
async fn a_background_job_that_keeps_failing_shows_in_the_status_until_it_works_again() {
    let cluster = Setup::new(2).with("default_profile", "rs:n=2,k=1").start().await;
    // The search for strays, which follows a scrub, cannot go through this.
    let obstacle = cluster.nodes[0].dir.join("spill");
    std::os::unix::fs::symlink(&obstacle, &obstacle).unwrap();
    cluster.cli(&["scrub"]).await.ok();
    cluster.until_notice("on node node0, the job `strays` keeps failing").await;
    fs::remove_file(obstacle).unwrap();
    cluster.until_status("it works again", |status| status.pressing_notices().next().is_none()).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_node_whose_file_system_is_frozen_is_suspect_until_it_thaws() {
    let mut cluster = Setup::new(5).with("disk_timeout", "2s").start().await;
    let disk = Image::mounted(&cluster, 256 << 20);
    cluster.add_nodes(1, |_, node| node.dir = disk.mount_point.join("node")).await;
    let objects = cluster.fill(4).await;
    {
        let _frozen = disk.freeze();
        assert!(!cluster.until_notice("node5 cannot serve shards, as its disk hangs: a write").await.is_healthy());
        cluster.put("during", 100_000).await;
    }
    cluster.until_node_is(5, "up").await;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[0, 1]]).await;
}

#[tokio::test]
async fn a_node_whose_reads_hang_is_rebuilt_and_comes_back_by_itself() {
    let mut cluster = ShardBodies::Files.nodes(6).with("lost_after", "4s").start().await;
    let objects = objects("o", 4, &[200_000]);
    cluster.put_all(&objects).await;
    cluster.nodes[0].set("disk_timeout", "1s");
    cluster.nodes[0].restart().await;
    cluster.until_tidy().await;
    cluster.add_nodes(1, |_, _| ()).await;

    // Nobody reads, so only the node's own check can meet the fault.
    let hung = cluster.nodes[0].hang_reads();
    cluster.until_notice("node0 cannot serve shards, as its disk hangs").await;
    cluster.until_node_is(0, "lost").await;
    assert!(cluster.until_healthy().await.repair.unwrap().shards_rebuilt >= 4);
    assert_eq!(cluster.cli(&["scrub", "--json"]).await.json()["silent_nodes"][0], "node0");

    hung.release();
    cluster.until_node_is(0, "up").await;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[1, 2]]).await;
}

async fn a_node_whose_writes_fail_is_suspect_and_comes_back_by_itself(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(5).start().await;
    cluster.add_nodes(1, |_, node| node.survive_failing_writes()).await;
    let mut objects = cluster.fill(3).await;
    cluster.nodes[5].fail_writes();
    let during = self::objects("during", 3, &[CODED]);
    cluster.put_all(&during).await;
    objects.extend(during);
    assert!(!cluster.until_notice("File too large").await.is_healthy());
    assert_eq!(cluster.until_node_is(5, "suspect").await.nodes[5].faults, 0);

    cluster.nodes[5].lift_limits();
    cluster.nodes[5].until_writable().await;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[0, 1]]).await;
}

#[tokio::test]
async fn shards_that_cannot_be_read_do_not_keep_a_node_from_reopening_its_store() {
    let mut cluster = ShardBodies::Files.nodes(5).start().await;
    cluster.add_nodes(1, |_, node| node.survive_failing_writes()).await;
    cluster.put_all(&objects("o", 3, &[CODED])).await;
    cluster.until_tidy().await;
    let node = &cluster.nodes[5];
    node.fail_writes();
    cluster.client.create_bucket("has-the-node-write-a-mark", None).await.unwrap();
    until("the store has failed", async || node.sync().await.err().ok_or("it has not".into())).await;
    for file in files_under(&node.dir.join("spill")) {
        fs::remove_file(&file).unwrap();
        fs::create_dir(file).unwrap();
    }
    node.lift_limits();
    cluster.nodes[5].until_writable().await;
    cluster.until_notice("node5 cannot serve shards, as it cannot read its shards").await;
}

#[tokio::test]
async fn a_node_whose_disk_fails_again_while_it_reopens_its_store_goes_on_trying() {
    let mut cluster = ShardBodies::Sled.nodes(5).start().await;
    cluster.add_nodes(1, |_, node| node.survive_failing_writes()).await;
    let objects = cluster.fill(3).await;
    // No store opens while a file has the name of its next volume's draft.
    let obstacle = cluster.nodes[5].dir.join("volumes/new");
    fs::write(&obstacle, "in the way").unwrap();
    cluster.nodes[5].fail_long_writes();
    cluster.put_all(&self::objects("during", 3, &[200_000])).await;
    let node = &mut cluster.nodes[5];
    let has_tried_twice = async || {
        node.check_has_not_exited();
        (node.log().matches("cannot open its store").count() >= 2).then_some(()).ok_or_else(|| node.log())
    };
    until("it has tried twice", has_tried_twice).await;
    cluster.until_notice("node5 cannot serve shards, as it cannot open its store").await;

    let node = &mut cluster.nodes[5];
    fs::remove_file(obstacle).unwrap();
    node.lift_limits();
    node.until_writable().await;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[0, 1]]).await;
}

#[tokio::test]
async fn a_node_whose_disk_is_unmounted_writes_nothing_to_the_mount_point_and_goes_on_when_it_is_back() {
    let mut cluster = ShardBodies::Sled.nodes(5).start().await;
    cluster.add_nodes(1, |_, node| node.survive_failing_writes()).await;
    let objects = cluster.fill(3).await;
    let (dir, away) = (cluster.nodes[5].dir.clone(), cluster.path("away"));
    cluster.nodes[5].fail_writes();
    cluster.put("during", CODED).await;
    cluster.until_notice("File too large").await;
    fs::rename(&dir, &away).unwrap();
    fs::create_dir(&dir).unwrap();
    cluster.nodes[5].lift_limits();
    cluster.until_notice("is the right disk mounted?").await;
    fs::remove_dir(&dir).unwrap();

    // As after a mount, the path then leads to the same files in another place.
    let remounted = cluster.path("remounted");
    copy_dir(&away, &remounted);
    fs::rename(remounted, &dir).unwrap();
    cluster.nodes[5].until_writable().await;
    assert!(fs::File::open(&dir).unwrap().try_lock().is_err());
    cluster.until_tidy().await;

    // The same happens under a store that has not failed.
    cluster.nodes[5].signal(rustix::process::Signal::STOP);
    let away = cluster.path("away again");
    fs::rename(&dir, &away).unwrap();
    copy_dir(&away, &dir);
    cluster.nodes[5].signal(rustix::process::Signal::CONT);
    let log = || cluster.nodes[5].log();
    until("it is opened again", async || (log().matches("afresh").count() >= 2).then_some(()).ok_or_else(log)).await;
    cluster.nodes[5].until_writable().await;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[0, 1]]).await;
}

#[tokio::test]
async fn a_new_node_that_cannot_record_its_cluster_takes_no_shards_and_goes_on_trying() {
    let mut cluster = ShardBodies::Sled.nodes(5).start().await;
    cluster.coordinator.stop().await;
    cluster.start_nodes(1, |_, _| ()).await;
    let in_the_way = cluster.nodes[5].dir.join("regrow.json.new");
    fs::create_dir(&in_the_way).unwrap();
    cluster.coordinator.start().await;
    cluster.until_notice("node5 cannot serve shards, as it cannot record its cluster").await;

    fs::remove_dir(in_the_way).unwrap();
    cluster.until_node_is(5, "up").await;
    let objects = cluster.fill(2).await;
    cluster.check_without(&objects, &[&[0, 1]]).await;
}

#[tokio::test]
async fn daemons_raise_their_limit_of_open_files() {
    let mut cluster = Setup::new(1).start().await;
    for daemon in [&mut cluster.coordinator, &mut cluster.nodes[0]] {
        daemon.wrapper = ["sh", "-c", r#"ulimit -Sn 100; exec "$@""#, "sh"].map(String::from).to_vec();
        daemon.restart().await;
        let limits = fs::read_to_string(format!("/proc/{}/limits", daemon.pid())).unwrap();
        let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
        let soft_and_hard: Vec<_> = line.split_whitespace().take(2).collect();
        assert_eq!(soft_and_hard[0], soft_and_hard[1]);
    }
}

#[tokio::test]
async fn readers_that_take_nothing_hold_no_files_and_keep_nobody_out() {
    const STREAMS_IN_THE_BUDGET: usize = 256;
    let cluster = ShardBodies::Files.nodes(2).with("default_profile", "rs:n=2,k=1").start().await;
    cluster.put("k", STRIPE / 2).await;
    cluster.until_tidy().await;
    let node = &cluster.nodes[0];
    let v1::Holding { stripe, index, digest, .. } = node.inventory().await.remove(0);
    let request = v1::ReadShardRequest {
        node: node.number(),
        shard: Some(v1::ShardName { stripe, index, digest }),
        ranges: vec![v1::ByteRange { offset: 0, len: STRIPE as u32 / 2 }],
    };
    let connect = || Channel::from_shared(node.url.clone()).unwrap().initial_stream_window_size(1024).connect_lazy();
    let mut clients = [connect(), connect()].map(NodeClient::new);
    let mut stalled = Vec::new();
    for number in 0..STREAMS_IN_THE_BUDGET {
        stalled.push(clients[number % 2].read_shard(request.clone()).await.unwrap());
    }
    let open_shards = || {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().flatten();
        descriptors
            .filter_map(|entry| fs::read_link(entry.path()).ok())
            .filter(|path| path.starts_with(node.dir.join("spill")))
            .count()
    };
    until("no shard's file is open", async || (open_shards() == 0).then_some(()).ok_or(open_shards().to_string()))
        .await;

    let mut one_more = NodeClient::new(node.channel()).read_shard(request).await.unwrap().into_inner();
    let mut frame_lens = Vec::new();
    while let Some(frame) = one_more.message().await.unwrap() {
        frame_lens.push(frame.data.len());
    }
    assert_eq!((frame_lens.iter().sum(), frame_lens.iter().max()), (STRIPE / 2, Some(&(16 << 10))));
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_shard_that_reaches_the_disk_after_the_coordinator_has_looked_for_it_is_removed_without_an_audit() {
    // The disk does not hang for long enough to put its node in doubt.
    let mut cluster = Setup::new(3).with("default_profile", "rs:n=4,k=2").with("disk_timeout", "10m").start().await;
    let disk = Image::mounted(&cluster, 256 << 20);
    cluster.add_nodes(1, |_, node| node.dir = disk.mount_point.join("node")).await;
    cluster.put("first", 1).await;
    let mut lengths = vec![1_000_000, CODED];
    for attempt in 0.. {
        let Some(&len) = lengths.last() else { break };
        assert!(attempt < 6, "no shard is rebuilt beside the frozen disk");
        cluster.until_tidy().await;
        let frozen = disk.freeze();
        let client = cluster.setup.client().coordinators([&cluster.coordinator.url]).build().unwrap();
        client.put("b", &attempt.to_string()).send(&data("late", len)[..]).await.unwrap();
        cluster.add_nodes(1, |_, _| ()).await;
        // If that node has started late, the repair waits for the frozen one instead, and the attempt shows nothing.
        if tokio::time::timeout(std::time::Duration::from_secs(30), cluster.until_whole()).await.is_ok() {
            lengths.pop();
        }
        drop(frozen);
        cluster.nodes[3].sync().await.unwrap();
        cluster.until_tidy().await;
        cluster.lose(cluster.nodes.len() - 1).await;
    }
}
