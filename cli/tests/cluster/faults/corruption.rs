//! Bytes that change on a disk, or on their way.

use crate::harness::{Cluster, STRIPE, Setup, ShardBodies, flip_in_file, in_both_stores, objects};

in_both_stores!(
    a_helper_with_a_flipped_bit_is_named_and_both_shards_are_restored_exactly,
    a_wrong_product_with_a_right_checksum_is_never_stored_and_its_helper_is_named,
);

async fn a_helper_with_a_flipped_bit_is_named_and_both_shards_are_restored_exactly(bodies: ShardBodies) {
    // The object is so small that each shard is one piece, and any product reads the flipped bit.
    let mut cluster = bodies.nodes(6).with("suspect_after", "5s").with("copies_up_to", 0).start().await;
    cluster.put("k", 30_000).await;
    cluster.until_tidy().await;
    let (_, damaged) = cluster.shard("k", 0, 1).await;
    let (victim, destroyed) = cluster.shard("k", 0, 4).await;
    let helper = cluster.flip_bit("k", 0, 1).await;
    cluster.nodes[victim].wipe().await;

    cluster.until_blamed(helper, "found shard 1").await;
    cluster.until_tidy().await;
    assert!(cluster.shard("k", 0, 1).await.1 == damaged && cluster.shard("k", 0, 4).await.1 == destroyed);
    cluster.check("k", 30_000).await;
}

async fn a_wrong_product_with_a_right_checksum_is_never_stored_and_its_helper_is_named(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(6).with("suspect_after", "5s").start().await;
    cluster.put("k", 300_000).await;
    cluster.until_tidy().await;
    let liar = cluster.holders("k").await[0];
    let (victim, destroyed) = cluster.shard("k", 0, 5).await;
    let _lying = cluster.put_liar_before(liar).await;
    cluster.nodes[victim].wipe().await;

    cluster.until_blamed(liar, "gave a wrong helper product").await;
    let status = cluster.until_tidy().await;
    assert_eq!(status.nodes.iter().filter(|node| node.faults > 0).count(), 1, "only the liar is blamed");
    assert!(cluster.shard("k", 0, 5).await.1 == destroyed);
    // It has a systematic shard, and lies to readers too.
    cluster.check("k", 300_000).await;
}

/// Checks that a node whose volume is damaged gets all its shards back, and can then restart.
async fn check_heals(mut cluster: Cluster, victim: usize, objects: &[(String, usize)]) {
    cluster.until_noticed().await;
    cluster.check_all(objects).await;
    cluster.cli(&["scrub"]).await.ok();
    cluster.until_tidy().await;
    cluster.nodes[victim].restart().await;
    cluster.put("later", 100_000).await;
    cluster.until_tidy().await;
    cluster.check_without(objects, &[&[(victim + 1) % 3]]).await;
}

async fn three_nodes_with(objects: &[(String, usize)]) -> Cluster {
    let cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").start().await;
    cluster.put_all(objects).await;
    cluster.until_tidy().await;
    cluster
}

/// Without its index, the node takes this for a torn write.
#[tokio::test]
async fn a_flipped_bit_in_the_newest_volume_is_healed_also_when_the_index_is_lost() {
    let objects = objects("o", 8, &[100_000]);
    let mut cluster = three_nodes_with(&objects).await;
    let victim = cluster.flip_bit("o3", 0, 0).await;
    let node = &mut cluster.nodes[victim];
    node.stop().await;
    std::fs::remove_dir_all(node.dir.join("index")).unwrap();
    node.start().await;
    check_heals(cluster, victim, &objects).await;
}

#[tokio::test]
async fn a_flipped_bit_in_a_sealed_volume_is_healed() {
    let objects = objects("o", 3, &[STRIPE]);
    let mut cluster = three_nodes_with(&objects).await;
    let victim = cluster.holders("o1").await[0];
    cluster.nodes[victim].restart().await;
    assert_eq!(cluster.flip_bit("o1", 0, 0).await, victim);
    check_heals(cluster, victim, &objects).await;
}

#[tokio::test]
async fn a_node_whose_index_has_a_flipped_bit_rebuilds_it_and_loses_nothing() {
    let mut cluster = Setup::new(6).start().await;
    let objects = cluster.fill(5).await;
    let rebuilt_before = cluster.repair_totals().await.shards_rebuilt;
    let digest = cluster.nodes[0].inventory().await.swap_remove(0).digest;
    let node = &mut cluster.nodes[0];
    node.stop().await;
    assert!(node.index_tables().iter().filter(|table| flip_in_file(table, &digest)).count() > 0);
    node.start().await;
    assert!(node.log().contains("is being rebuilt from the volumes"), "{}", node.log());

    cluster.until_node_is(0, "up").await;
    assert_eq!(cluster.until_tidy().await.repair.unwrap().shards_rebuilt, rebuilt_before);
    cluster.check_without(&objects, &[&[1, 2]]).await;
}

#[tokio::test]
async fn a_node_that_meets_damage_in_its_index_while_it_serves_rebuilds_it_in_the_same_process() {
    let objects = objects("o", 1200, &[100]);
    let mut cluster = three_nodes_with(&objects).await;
    // Without an audit, the node has only a few blocks of its index in memory.
    cluster.coordinator.stop().await;
    let node = &mut cluster.nodes[0];
    node.restart().await;
    for table in node.index_tables() {
        let zeros = vec![0; std::fs::metadata(&table).unwrap().len() as usize];
        std::fs::write(table, zeros).unwrap();
    }
    let pid = node.pid();
    cluster.coordinator.start().await;
    cluster
        .until_status("it has rebuilt its index", |status| {
            status.events.iter().any(|event| event.text.contains("had to rebuild"))
        })
        .await;
    cluster.until_tidy().await;
    let node = &cluster.nodes[0];
    assert!(node.log().contains("opens the store afresh") && node.pid() == pid, "{}", node.log());
    cluster.check_without(&objects[590..610], &[&[1]]).await;
}
