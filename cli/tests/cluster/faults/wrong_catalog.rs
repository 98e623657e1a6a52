//! A coordinator that is started on the wrong directory.

use crate::harness::{CODED, Setup, ShardBodies, copy_dir, data, in_both_stores};

in_both_stores!(an_empty_or_old_catalog_deletes_nothing_and_says_what_to_do);

async fn an_empty_or_old_catalog_deletes_nothing_and_says_what_to_do(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(6).start().await;
    let mut objects = cluster.fill(4).await;
    // To the copy, this upload looks abandoned.
    let staged = cluster.client.put("b", "staged").stage(&data("staged", CODED)[..]).await.unwrap();
    cluster.coordinator.stop().await;
    copy_dir(&cluster.coordinator.dir, &cluster.path("old"));
    cluster.coordinator.start().await;
    staged.commit().await.unwrap();
    cluster.put("later", 30_000).await;
    objects.extend([("staged".into(), CODED), ("later".into(), 30_000)]);
    cluster.until_tidy().await;
    let held = cluster.held().await;
    let current = cluster.coordinator.dir.clone();

    cluster.coordinator.dir = cluster.path("empty");
    cluster.shorten_grace().await;
    cluster.check_refuses("catalog is empty").await;

    cluster.coordinator.dir = cluster.path("old");
    cluster.nodes[0].stop().await;
    cluster.restart_coordinator(&[("lost_after", "2s")]).await;
    cluster.check_refuses("old copy").await;
    // By now the grace time has passed several times over.
    cluster.until_node_is(0, "lost").await;
    cluster.nodes[0].start().await;
    cluster.until_noticed().await;
    assert_eq!(cluster.held().await, held);

    cluster.coordinator.dir = current;
    cluster.restart_coordinator(&[("lost_after", "1h")]).await;
    assert_eq!(cluster.until_tidy().await.repair.unwrap().shards_rebuilt, 0);
    assert_eq!(cluster.held().await, held);
    cluster.check_all(&objects).await;
}

#[tokio::test]
async fn a_catalog_that_lacks_only_the_bucket_that_was_just_made_is_seen_to_be_old() {
    // With heartbeats a second apart, only the list of buckets itself is likely to tell the nodes of the change.
    let mut cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").with("suspect_after", "5s").start().await;
    cluster.until_healthy().await;
    copy_dir(&cluster.coordinator.dir, &cluster.path("old"));
    cluster.client.create_bucket("new", None).await.unwrap();
    cluster.coordinator.kill().await;
    cluster.coordinator.dir = cluster.path("old");
    cluster.coordinator.start().await;
    cluster.check_refuses("old copy").await;
    cluster.cli(&["recover"]).await.ok();
    cluster.client.bucket("new").await.unwrap();
}
