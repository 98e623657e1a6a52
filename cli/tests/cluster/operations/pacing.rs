//! The order of repair, and its limit.

use regrow_proto::limits::MAX_BATCH;

use crate::harness::{CODED, Setup, data, objects};

#[tokio::test]
async fn under_a_limit_the_stripes_closest_to_loss_go_first_and_the_rest_wait() {
    let mut cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").with("suspect_after", "5s").start().await;
    // These are older, and can lose two shards. The others, two batches of them, can lose one.
    let sturdy = objects("sturdy", 4, &[1000]);
    let frail = objects("frail", 2 * MAX_BATCH, &[CODED]);
    let stripes = (sturdy.len() + frail.len()) as u64;
    cluster.client.ensure_bucket("b").await.unwrap();
    for (key, len) in &sturdy {
        cluster.client.put("b", key).profile("rs:n=3,k=1".parse().unwrap()).send(&data(key, *len)[..]).await.unwrap();
    }
    cluster.put_all(&frail).await;
    cluster.until_healthy().await;
    // At this rate, the first batch uses up the limit for most of a day.
    cluster.restart_coordinator(&[("repair_limit", "1")]).await;
    cluster.until_healthy().await;
    cluster.lose(0).await;
    let all_wait = |status: &regrow_client::reports::ClusterStatus| status.repair.as_ref().unwrap().waiting == stripes;
    cluster.until_status("all wait for a node", |status| all_wait(status) && !status.surveying).await;

    cluster.add_nodes(1, |_, _| ()).await;
    let status = cluster
        .until_status("a census has counted the first batch", |status| {
            status.census.is_some_and(|census| census.degraded_stripes < stripes)
        })
        .await;
    assert!(status.repair.unwrap().seconds_left.is_some());
    for (key, _) in &sturdy {
        assert!(!cluster.stripes("b", key).await[0].nodes.contains(&cluster.nodes[3].id), "{key} jumped the queue");
    }
    cluster.check_all(&frail).await;
    let batch = cluster.repair_totals().await.shards_rebuilt;
    assert!(batch <= MAX_BATCH as u64, "{batch} shards were let through");

    cluster.restart_coordinator(&[("repair_limit", "10GiB")]).await;
    assert_eq!(cluster.until_healthy().await.repair.unwrap().shards_rebuilt, stripes - batch);
}
