//! A node that restarts on the store that it had, and on one from an earlier time.

use regrow_client::reports::ClusterStatus;

use crate::{
    harness::{CODED, Cluster, Setup, copy_dir},
    observability::scrape,
};

/// Calls for its inventory that the last node has answered. It is never restarted.
async fn inventories(cluster: &Cluster) -> f64 {
    let series = scrape(cluster.nodes.last().unwrap()).await;
    series
        .iter()
        .filter(|(name, _)| name.contains("Inventory") && name.contains("_total"))
        .map(|(_, count)| count)
        .sum()
}

#[tokio::test]
async fn a_node_that_is_stopped_or_killed_gets_what_it_missed_without_an_audit() {
    let mut cluster = Setup::new(6).start().await;
    let mut objects = cluster.fill(6).await;
    // A term's first audit reads every inventory.
    cluster.restart_coordinator(&[]).await;
    cluster.until_noticed().await;
    cluster.until_healthy().await;
    let before = inventories(&cluster).await;
    assert!(before > 0.0);
    for (round, is_killed) in [false, true, true].into_iter().enumerate() {
        if is_killed {
            cluster.nodes[round].kill().await;
        } else {
            cluster.nodes[round].stop().await;
        }
        cluster.until_noticed().await;
        objects.push((format!("missed{round}"), CODED));
        cluster.put_all(&objects[objects.len() - 1..]).await;
        cluster.nodes[round].start().await;
        cluster.until_noticed().await;
        cluster.until_healthy().await;
    }
    assert_eq!(inventories(&cluster).await, before);
    cluster.check_without(&objects, &[&[3, 4]]).await;
}

#[tokio::test]
async fn a_store_that_was_set_back_is_noticed_whether_or_not_its_node_has_restarted_since() {
    for has_restarted_since in [true, false] {
        let mut cluster = Setup::new(6).with("suspect_after", "5s").start().await;
        let mut objects = cluster.fill(3).await;
        cluster.until_tidy().await;
        if has_restarted_since {
            cluster.nodes[0].stop().await;
        }
        copy_dir(&cluster.nodes[0].dir, &cluster.path("snapshot"));
        if has_restarted_since {
            cluster.nodes[0].start().await;
            cluster.until_noticed().await;
        }
        cluster.put("later", CODED).await;
        objects.push(("later".into(), CODED));
        cluster.until_tidy().await;
        let rebuilt_before = cluster.repair_totals().await.shards_rebuilt;

        cluster.nodes[0].kill().await;
        cluster.nodes[0].dir = cluster.path("snapshot");
        cluster.nodes[0].start().await;
        let is_mended = |status: &ClusterStatus| status.repair.as_ref().unwrap().shards_rebuilt > rebuilt_before;
        cluster.until_status("its shard is rebuilt", is_mended).await;
        cluster.until_healthy().await;
        cluster.check_without(&objects, &[&[1, 2]]).await;
    }
}
