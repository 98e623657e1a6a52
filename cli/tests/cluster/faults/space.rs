//! Nodes without room.

use regrow_client::{Error, reports::ClusterStatus};

use crate::harness::{CODED, ShardBodies, data, in_both_stores, objects};

in_both_stores!(full_nodes_take_no_shards_and_still_serve_reads_and_deletes);

async fn full_nodes_take_no_shards_and_still_serve_reads_and_deletes(bodies: ShardBodies) {
    const CAPACITY: u64 = 2 << 20;
    let mut cluster = bodies.nodes(5).start().await;
    cluster.add_nodes(1, |_, node| node.set("capacity", CAPACITY)).await;
    let mut objects = objects("o", 8, &[1_000_000]);
    for (key, len) in &objects {
        cluster.put(key, *len).await;
    }
    let stuck = |status: &ClusterStatus| {
        let repair = status.repair.as_ref().unwrap();
        repair.waiting > 0 && repair.pending == repair.waiting
    };
    assert_eq!(cluster.until_status("the last shards wait for room", stuck).await.health, "degraded");
    let shard_len = cluster.stripes("b", "o0").await[0].shard_len;
    assert_eq!(cluster.nodes[5].inventory().await.len() as u64, CAPACITY / shard_len);

    // No disk has this much to spare, so the node finds its own one full.
    cluster.nodes[4].set("reserve", "1000PiB");
    cluster.nodes[4].restart().await;
    let all_up = |status: &ClusterStatus| status.nodes.iter().all(|node| node.state == "up");
    cluster.until_status("node4 is full", |status| all_up(status) && status.nodes[4].free_bytes == 0).await;
    let error = cluster.client.put("b", "refused").send(&data("refused", CODED)[..]).await.unwrap_err();
    assert!(matches!(error, Error::NotEnoughNodes { have: 4, need: 5, .. }), "{error}");
    assert!(error.to_string().contains("2 full"), "{error}");
    cluster.check_without(&objects, &[&[0]]).await;

    // Deleting makes room for the shards that waited.
    let deleted: Vec<_> = objects.drain(..5).collect();
    cluster.shorten_grace().await;
    cluster.until_noticed().await;
    for (key, _) in deleted {
        assert!(cluster.client.delete("b", &key).await.unwrap());
    }
    cluster.until_whole_and_tidy().await;

    cluster.restart_coordinator(&[("grace", "10m")]).await;
    cluster.add_nodes(2, |_, _| ()).await;
    cluster.put("elsewhere", 1_000_000).await;
    cluster.until_tidy().await;
    assert!(!cluster.holders("elsewhere").await.contains(&4));
    cluster.check_all(&objects).await;
}
