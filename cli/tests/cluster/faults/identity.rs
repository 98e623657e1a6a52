//! Directories that are copied, hidden, or restarted without end.

use regrow_client::reports::ClusterStatus;
use rustix::process::Signal;

use crate::harness::{Cluster, Daemon, Setup, copy_dir};

/// A node that has not been started, on a copy of node0's directory.
async fn copy_of_node0(cluster: &mut Cluster) -> Daemon {
    let copy = cluster.setup.daemon("node", cluster.path("copy"));
    cluster.nodes[0].stop().await;
    copy_dir(&cluster.nodes[0].dir, &copy.dir);
    cluster.nodes[0].start().await;
    cluster.until_node_is(0, "up").await;
    copy
}

async fn check_turned_away(node: &mut Daemon, rival: &str) {
    assert!(!node.exited().await);
    let log = node.log();
    assert!(log.lines().last().unwrap().contains(&format!("is running already at {rival}")), "{log}");
}

#[tokio::test]
async fn a_copy_of_a_running_node_is_turned_away_at_any_address() {
    let mut cluster = Setup::new(6).start().await;
    let objects = cluster.fill(2).await;
    let mut copy = copy_of_node0(&mut cluster).await;
    let original = cluster.nodes[0].url.clone();
    copy.start().await;
    check_turned_away(&mut copy, &original).await;
    assert_eq!(cluster.until_notice("a copy of node node0's directory").await.nodes[0].address, original);

    copy.set("advertise", &original);
    copy.start().await;
    check_turned_away(&mut copy, &original).await;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[1, 2]]).await;
}

#[tokio::test]
async fn a_node_that_wakes_to_find_its_copy_in_its_place_is_turned_away() {
    let mut cluster = Setup::new(6).start().await;
    let objects = cluster.fill(2).await;
    let mut copy = copy_of_node0(&mut cluster).await;
    cluster.nodes[0].signal(Signal::STOP);
    copy.start().await;
    let has_taken_over =
        |status: &ClusterStatus| status.nodes.iter().any(|node| node.address == copy.url && node.state == "up");
    cluster.until_status("the copy has taken over", has_taken_over).await;
    cluster.nodes[0].signal(Signal::CONT);
    check_turned_away(&mut cluster.nodes[0], &copy.url).await;

    cluster.nodes[0] = copy;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[1, 2]]).await;
}

#[tokio::test]
async fn nodes_that_get_their_disks_back_count_again_without_waiting_for_a_timeout() {
    let mut cluster = Setup::new(6).start().await;
    let objects = cluster.fill_coded(3).await;
    for number in 0..3 {
        let mount_point = cluster.path(&format!("mount-point{number}"));
        cluster.nodes[number].dir = mount_point;
        cluster.nodes[number].restart().await;
        cluster.until_tidy().await;
    }
    let before = cluster.repair_totals().await;
    for number in 0..3 {
        cluster.nodes[number].kill().await;
    }
    for number in 0..3 {
        cluster.nodes[number].dir = cluster.path(&format!("node{number}"));
        cluster.nodes[number].start().await;
    }
    assert_eq!(cluster.until_tidy().await.repair.unwrap().network_bytes, before.network_bytes);
    cluster.check_without(&objects, &[&[3, 4]]).await;
}

#[tokio::test]
async fn a_node_that_crashes_soon_after_each_start_is_rebuilt() {
    let mut cluster = Setup::new(6).with("suspect_after", "3s").with("lost_after", "4s").start().await;
    let objects = cluster.fill_coded(3).await;
    cluster.add_nodes(1, |_, _| ()).await;
    let before = cluster.repair_totals().await;
    crate::harness::until("its shards are rebuilt", async || {
        cluster.nodes[0].kill().await;
        cluster.nodes[0].start().await;
        // It is never silent for long.
        let heard = |status: &ClusterStatus| status.nodes[0].silent_ms < 200;
        let repair = cluster.until_status("node0 has called", heard).await.repair.unwrap();
        (repair.shards_rebuilt >= before.shards_rebuilt + 3).then_some(()).ok_or(format!("{repair:?}"))
    })
    .await;
    cluster.until_node_is(0, "up").await;
    cluster.until_tidy().await;
    cluster.check_all(&objects).await;
}
