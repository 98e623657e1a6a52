//! Nodes and shards that are gone for good.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use regrow_client::{Error, reports::ClusterStatus};

use crate::harness::{CODED, ShardBodies, data, in_both_stores, objects, until};

in_both_stores!(
    healthy_after_a_node_is_replaced_under_writes_means_any_two_more_can_go,
    an_emptied_directory_is_refilled_without_any_read,
    a_hopeless_object_is_named_and_holds_up_no_other_repair,
    fewer_than_d_survivors_reconstruct_once_for_all_missing_shards,
);

async fn healthy_after_a_node_is_replaced_under_writes_means_any_two_more_can_go(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(6).with("lost_after", "2s").start().await;
    let mut objects = cluster.fill(5).await;
    let client = cluster.client.clone();
    let stop = Arc::new(AtomicBool::new(false));
    let stopped = stop.clone();
    let writer = tokio::spawn(async move {
        let mut written = Vec::new();
        let keys = (0..).map(|number| format!("during{number}")).take_while(|_| !stopped.load(SeqCst));
        for (key, len) in keys.zip([CODED, 20_000].into_iter().cycle()) {
            match client.put("b", &key).send(&data(&key, len)[..]).await {
                Ok(_) => written.push((key, len)),
                Err(error) => assert!(matches!(error, Error::NotEnoughNodes { .. }), "{error}"),
            }
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        written
    });
    cluster.nodes[0].kill().await;
    cluster.add_nodes(1, |_, _| ()).await;
    cluster.until_node_is(0, "lost").await;
    cluster.until_status("the cluster is healthy", ClusterStatus::is_healthy).await;
    stop.store(true, SeqCst);
    objects.extend(writer.await.unwrap());
    assert!(objects.len() > 5, "nothing was written meanwhile");

    cluster.cli(&["status", "--wait-healthy", "2m"]).await.ok();
    cluster.check_without(&objects, &[&[1, 2], &[3, 4], &[5, 1]]).await;
}

async fn an_emptied_directory_is_refilled_without_any_read(bodies: ShardBodies) {
    // Even the shards of an empty object and of one byte have to be regenerated.
    let mut cluster = bodies.nodes(6).with("copies_up_to", 0).start().await;
    let objects = cluster.fill(7).await;
    let before = cluster.repair_totals().await;
    let old_id = cluster.nodes[0].id.clone();
    cluster.nodes[0].wipe().await;
    let status = cluster.until_tidy().await;
    assert!(status.nodes.iter().any(|node| node.id == old_id && node.state == "lost"));

    // This one keeps its identity, so only its inventory shows the loss.
    let node = &mut cluster.nodes[1];
    node.kill().await;
    for entry in fs::read_dir(&node.dir).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()) {
        fs::remove_dir_all(entry).unwrap();
    }
    node.start().await;
    let after = cluster.until_tidy().await.repair.unwrap();
    assert_eq!(after.shards_rebuilt - before.shards_rebuilt, 2 * 7);
    cluster.check_without(&objects, &[&[2, 3]]).await;
}

async fn a_hopeless_object_is_named_and_holds_up_no_other_repair(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(6).start().await;
    // First in every order but that of urgency.
    cluster.put("hopeless", CODED).await;
    let objects = cluster.fill_coded(6).await;
    for index in 0..3 {
        cluster.flip_bit("hopeless", 0, index).await;
    }
    let before = cluster.repair_totals().await;
    cluster.until_noticed().await;
    cluster.cli(&["scrub"]).await.ok();
    let only_it = |status: &ClusterStatus| {
        let named: Vec<_> = status.at_risk.iter().map(|object| (&*object.key, object.live < object.needed)).collect();
        status.health == "unavailable" && named == [("hopeless", true)]
    };
    cluster.until_status("the object is named", only_it).await;

    let victim = cluster.holders("hopeless").await[5];
    cluster.nodes[victim].wipe().await;
    let done = |status: &ClusterStatus| status.repair.as_ref().unwrap().shards_rebuilt >= before.shards_rebuilt + 6;
    cluster.until_status("the others are repaired", |status| done(status) && only_it(status)).await;
    until("the command line names it", async || {
        let text = cluster.cli(&["status"]).await.ok();
        text.lines().any(|line| line.contains("UNREADABLE") && line.contains("b/hopeless")).then_some(()).ok_or(text)
    })
    .await;
    let error = cluster.client.get("b", "hopeless").await.unwrap().bytes().await.unwrap_err();
    assert!(matches!(error, Error::NotEnoughShards { have: 2, need: 4, .. }), "{error}");

    cluster.client.delete("b", "hopeless").await.unwrap();
    assert_eq!(cluster.until_healthy().await.repair.unwrap().shards_rebuilt - before.shards_rebuilt, 6);
    cluster.check_without(&objects, &[&[(victim + 1) % 6, (victim + 2) % 6]]).await;
}

async fn fewer_than_d_survivors_reconstruct_once_for_all_missing_shards(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(6).with("suspect_after", "4s").start().await;
    let objects = objects("o", 4, &[100_000]);
    cluster.put_all(&objects).await;
    let before = cluster.until_tidy().await.repair.unwrap();
    // With two more nodes away, repair cannot start on one loss before it knows of the other.
    cluster.nodes[2].kill().await;
    cluster.nodes[3].kill().await;
    cluster.until_noticed().await;
    cluster.nodes[0].wipe().await;
    cluster.nodes[1].wipe().await;
    cluster.until_noticed().await;
    cluster.nodes[2].start().await;
    cluster.nodes[3].start().await;

    let after = cluster.until_tidy().await.repair.unwrap();
    assert_eq!(after.shards_rebuilt - before.shards_rebuilt, 2 * 4);
    assert_eq!(after.shards_reconstructed - before.shards_reconstructed, 2 * 4);
    // The message comes in once, and one shard goes on to the second newcomer.
    let once = 100_000 + cluster.stripes("b", "o0").await[0].shard_len;
    assert!(after.network_bytes - before.network_bytes <= 4 * once * 103 / 100, "{after:?}");
    cluster.check_without(&objects, &[&[4, 5]]).await;
}
