//! Zones, and filling new nodes.

use regrow_client::reports::ClusterStatus;

use crate::harness::{CODED, Cluster, Setup, objects};

fn survivable(status: &ClusterStatus) -> Vec<(&str, bool)> {
    status.zones.iter().map(|zone| (&*zone.zone, zone.survivable)).collect()
}

#[tokio::test]
async fn stripes_spread_as_evenly_as_zones_allow_and_status_says_which_loss_is_survivable() {
    const ZONES: [&str; 8] = ["a", "a", "a", "a", "b", "b", "c", "c"];
    let mut cluster = Setup::new(0).start().await;
    cluster.add_nodes(6, |number, node| node.set("zone", ZONES[number])).await;
    let mut all = cluster.fill_coded(5).await;
    let exposed = |status: &ClusterStatus| status.zones[0].exposed_stripes == 5;
    cluster
        .until_status("a is vital", |status| exposed(status) && survivable(status) == [("a", false), ("b", true)])
        .await;

    cluster.add_nodes(2, |number, node| node.set("zone", ZONES[number])).await;
    cluster.until_status("none is", |status| survivable(status) == [("a", true), ("b", true), ("c", true)]).await;
    let moved = cluster.until_tidy().await.repair.unwrap().shards_moved;
    assert_eq!(moved, 2 * 5);
    let later = objects("later", 8, &[CODED]);
    cluster.put_all(&later).await;
    all.extend(later);
    for (key, _) in &all {
        let even = async || {
            cluster.until_healthy().await;
            let mut zones: Vec<_> = cluster.holders(key).await.iter().map(|&number| ZONES[number]).collect();
            zones.sort_unstable();
            (zones.concat() == "aabbcc").then_some(()).ok_or(zones.concat())
        };
        crate::harness::until("each zone has two shards", even).await;
    }
    assert!(cluster.cli(&["status"]).await.ok().contains("the loss of \"a\" is survivable"));
    cluster.check_without(&all, &[&[0, 1, 2, 3], &[6, 7]]).await;
}

/// Three nodes of one size that hold `count` shards each.
async fn small_cluster(count: usize, slack: &str) -> (Cluster, Vec<(String, usize)>) {
    let setup = Setup::new(3).with("default_profile", "rs:n=3,k=2").with("capacity", "32MiB");
    let cluster = setup.with("rebalance_slack", slack).start().await;
    let objects = objects("o", count, &[CODED]);
    cluster.put_all(&objects).await;
    cluster.until_tidy().await;
    (cluster, objects)
}

#[tokio::test]
async fn new_nodes_fill_up_to_their_share_unless_that_is_within_the_slack() {
    let (mut cluster, objects) = small_cluster(30, "4MiB").await;
    cluster.add_nodes(1, |_, _| ()).await;
    // A scrub ends with a survey, which has then seen the new node.
    cluster.cli(&["scrub"]).await.ok();
    assert_eq!(cluster.until_tidy().await.repair.unwrap().shards_moved, 0);

    cluster.restart_coordinator(&[("rebalance_slack", "70KiB")]).await;
    cluster.add_nodes(1, |_, _| ()).await;
    // The share is 18 shards.
    cluster.until_status("both are filled", |status| status.nodes.iter().all(|node| node.shards >= 15)).await;
    let repair = cluster.until_tidy().await.repair.unwrap();
    assert!(repair.shards_rebuilt == 0 && repair.shards_moved <= 60, "{repair:?}");
    cluster.check_without(&objects, &[&[0], &[4]]).await;
}

#[tokio::test]
async fn a_hopeless_object_does_not_hold_up_rebalancing() {
    let (mut cluster, _) = small_cluster(20, "70KiB").await;
    cluster.flip_bit("o0", 0, 0).await;
    cluster.flip_bit("o0", 0, 1).await;
    cluster.until_noticed().await;
    cluster.cli(&["scrub"]).await.ok();
    cluster.until_status("it is lost", |status| status.health == "unavailable").await;
    cluster.add_nodes(1, |_, _| ()).await;
    cluster.until_status("the new node is filled", |status| status.nodes[3].shards >= 12).await;
}
