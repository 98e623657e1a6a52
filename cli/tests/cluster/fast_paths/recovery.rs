//! Recovering objects that are stored as whole copies. One node's copy is enough to restore one, so
//! a node that has missed a deletion must not bring it back.

use regrow_client::{Error, Keys, reports::ClusterStatus};

use crate::{
    harness::{Cluster, Setup, data, files_under, objects, until},
    operations::recover::{described, recover, switch_catalog},
};

const LEN: usize = 5000;

/// Recovery reads the nodes that have called within `suspect_after`, so a busy machine needs it long.
fn setup() -> Setup {
    Setup::new(6).with("suspect_after", "4s")
}

async fn check_is_gone(cluster: &Cluster, key: &str) {
    let found = cluster.client.stat("b", key).await;
    assert!(matches!(found, Err(Error::NoSuchObject(_))), "{found:?}");
}

async fn until_the_catalog_has_forgotten(cluster: &Cluster, key: &str) {
    until("the catalog has forgotten the object", async || {
        cluster.cli(&["catalog", "export", "export"]).await.ok();
        let export = std::fs::read(cluster.path("export")).unwrap();
        std::fs::remove_file(cluster.path("export")).unwrap();
        memchr::memmem::find(&export, key.as_bytes()).map_or(Ok(()), |_| Err("its record".into()))
    })
    .await;
}

async fn until_only_stubs_are_left(cluster: &Cluster) {
    let running = cluster.nodes.iter().filter(|node| node.is_running()).count();
    let is_freed = |status: &ClusterStatus| {
        let up = || status.nodes.iter().filter(|node| node.state == "up");
        up().count() == running
            && up().all(|node| node.stored_bytes + node.shards == 0)
            && up().any(|node| node.stubs > 0)
    };
    cluster.until_status("only stubs are left on the nodes that run", is_freed).await;
}

/// Deletes a new object while this many of its nodes are down, and returns those.
async fn delete_behind_the_back_of(cluster: &mut Cluster, count: usize) -> Vec<usize> {
    cluster.put("deleted", LEN).await;
    cluster.until_tidy().await;
    let mut away = cluster.holders("deleted").await;
    away.truncate(count);
    for &number in &away {
        cluster.nodes[number].kill().await;
    }
    cluster.until_noticed().await;
    cluster.client.delete("b", "deleted").await.unwrap();
    away
}

#[tokio::test]
async fn one_copy_restores_an_object_and_none_restores_a_put_that_never_committed() {
    let mut cluster = setup().start().await;
    let objects = objects("o", 6, &[LEN, 0, 60_000]);
    cluster.put_all(&objects).await;
    cluster.until_tidy().await;
    let _never_committed = cluster.client.put("b", "staged").stage(&data("staged", LEN)[..]).await.unwrap();
    let before = described(&cluster).await;
    let holders = cluster.holders("o0").await;
    for &number in &holders[..2] {
        cluster.nodes[number].kill().await;
    }

    switch_catalog(&mut cluster, "empty").await;
    assert_eq!(recover(&cluster, &[]).await, [6, 6, 0, 0, 1]);
    assert_eq!(described(&cluster).await, before);
    cluster.check_all(&objects).await;
}

#[tokio::test]
async fn a_copy_whose_node_was_away_for_one_recovery_is_restored_by_the_next() {
    let mut cluster = setup().start().await;
    cluster.put("k", LEN).await;
    cluster.until_tidy().await;
    // A node that has heard of no bucket yet would simply join the empty catalog's cluster.
    let all_know_it = || cluster.nodes.iter().all(|node| !files_under(&node.dir.join("buckets")).is_empty());
    until("every node knows the bucket", async || all_know_it().then_some(()).ok_or("not all do".into())).await;
    let holders = cluster.holders("k").await;
    for &number in &holders {
        cluster.nodes[number].kill().await;
    }
    switch_catalog(&mut cluster, "empty").await;
    assert_eq!(recover(&cluster, &[]).await, [0, 0, 0, 0, 0]);

    cluster.nodes[holders[2]].start().await;
    cluster.until_noticed().await;
    assert_eq!(recover(&cluster, &[]).await, [1, 1, 0, 0, 0]);
    cluster.check("k", LEN).await;
}

#[tokio::test]
async fn a_deletion_that_two_nodes_have_missed_outlasts_its_collection_and_the_catalog() {
    let mut cluster = setup().with("lost_after", "4s").start().await;
    let away = delete_behind_the_back_of(&mut cluster, 2).await;
    cluster.shorten_grace().await;
    until_only_stubs_are_left(&cluster).await;

    cluster.coordinator.kill().await;
    for number in away {
        cluster.nodes[number].start().await;
    }
    cluster.coordinator.dir = cluster.path("empty");
    cluster.coordinator.start().await;
    cluster.until_notice("regrow recover").await;
    assert_eq!(recover(&cluster, &[]).await, [0, 0, 0, 0, 0]);
    check_is_gone(&cluster, "deleted").await;
}

#[tokio::test]
async fn stubs_go_once_the_node_that_was_away_has_deleted_its_copy() {
    let mut cluster = setup().with("lost_after", "4s").start().await;
    let away = delete_behind_the_back_of(&mut cluster, 1).await[0];
    cluster.shorten_grace().await;
    until_only_stubs_are_left(&cluster).await;
    cluster.nodes[away].start().await;
    cluster.until_tidy().await;
}

#[tokio::test]
async fn stubs_stay_for_a_node_that_a_recovered_catalog_has_never_heard_of() {
    let mut cluster = setup().start().await;
    let away = delete_behind_the_back_of(&mut cluster, 1).await[0];
    switch_catalog(&mut cluster, "empty").await;
    assert_eq!(recover(&cluster, &[]).await, [0, 0, 0, 0, 0]);
    cluster.shorten_grace().await;
    until_only_stubs_are_left(&cluster).await;
    // An object that is put and deleted later is collected and forgotten by the same rounds.
    cluster.put("later", LEN).await;
    cluster.client.delete("b", "later").await.unwrap();
    until_the_catalog_has_forgotten(&cluster, "later").await;

    cluster.nodes[away].start().await;
    cluster.until_noticed().await;
    assert_eq!(recover(&cluster, &[]).await, [0, 0, 0, 0, 0]);
    check_is_gone(&cluster, "deleted").await;
    cluster.restart_coordinator(&[("remember_deletions", "1s")]).await;
    cluster.until_tidy().await;
}

#[tokio::test]
async fn what_a_long_lost_node_has_kept_of_a_deleted_object_is_not_restored() {
    let mut cluster = setup().with("lost_after", "4s").with("remember_deletions", "1s").start().await;
    let away = delete_behind_the_back_of(&mut cluster, 1).await[0];
    cluster.shorten_grace().await;
    until_the_catalog_has_forgotten(&cluster, "deleted").await;

    cluster.nodes[away].start().await;
    cluster.until_notice("1 shards belong to no upload").await;
    // A recovery that is cut short has lost nothing either.
    let admin = cluster.client_without_retries().admin();
    tokio::select! {
        _ = admin.recover() => {}
        _ = cluster.until_notice("has not finished") => {}
    }
    cluster.coordinator.kill().await;
    cluster.coordinator.start().await;
    for flags in [&[][..], &["--discard-unclaimed"]] {
        cluster.until_noticed().await;
        assert_eq!(recover(&cluster, flags).await, [0, 0, 0, 0, 0]);
        check_is_gone(&cluster, "deleted").await;
    }
    assert_eq!(cluster.client.admin().discard_undecided("b", Keys::One("deleted")).await.unwrap().discarded, 1);
    cluster.until_tidy().await;
}
