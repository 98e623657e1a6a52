//! Raising n for stored objects.

use crate::harness::{CODED, Setup, data, objects};

#[tokio::test]
async fn widening_grows_shards_from_helper_products_and_they_alone_serve_reads() {
    // Even the shards of an empty object and of a tiny one have to grow from helper products.
    let mut cluster = Setup::new(4)
        .with("default_profile", "nmbr:n=4,k=2,d=3")
        .with("suspect_after", "5s")
        .with("copies_up_to", 0)
        .start()
        .await;
    let mut all = objects("o", 3, &[200_000, 0, 77]);
    cluster.put_all(&all).await;
    for spec in ["nmsr:n=4,k=2,d=2", "pm-mbr:n=4,k=2,d=3", "pm-mbr:n=4,k=2,d=3,form=transfer", "rs:n=4,k=2"] {
        cluster.client.put("b", spec).profile(spec.parse().unwrap()).send(&data(spec, 30_000)[..]).await.unwrap();
        all.push((spec.into(), 30_000));
    }
    let before = cluster.until_tidy().await.repair.unwrap();
    let held = cluster.held().await;
    cluster.cli(&["widen", "b", "--n", "6"]).await.fails_with("add nodes first");
    cluster.cli(&["widen", "b", "--n", "3"]).await.fails_with("can only be raised");

    cluster.add_nodes(2, |_, _| ()).await;
    assert_eq!(cluster.cli(&["widen", "b/o0", "--n", "5", "--json"]).await.json()["objects"], 1);
    assert_eq!(cluster.client.stat("b", "o0").await.unwrap().profile.n(), 5);
    assert_eq!(cluster.client.bucket("b").await.unwrap().profile.n(), 4);
    assert_eq!(cluster.cli(&["widen", "b", "--n", "6", "--json"]).await.json()["objects"], 7);
    let after = cluster.until_tidy().await.repair.unwrap();
    assert_eq!(after.shards_rebuilt - before.shards_rebuilt, 2 * 7);
    assert_eq!(after.shards_reconstructed, before.shards_reconstructed);
    assert!(cluster.held().await.is_superset(&held), "the old shards stay where they are");
    cluster.check_without(&all, &[&[0, 1, 2, 3]]).await;

    // New objects are as wide, and the new shards help and regrow like any others.
    cluster.until_noticed().await;
    // The first client may have a stale ticket, whose shards would stay for the grace time.
    let new_client = cluster.setup.client().coordinators([&cluster.coordinator.url]).build().unwrap();
    new_client.put("b", "later").send(&data("later", 5000)[..]).await.unwrap();
    cluster.until_tidy().await;
    assert_eq!(cluster.holders("later").await.len(), 6);
    for number in [0, 5] {
        cluster.nodes[number].wipe().await;
        cluster.until_tidy().await;
    }
    cluster.check_without(&all, &[&[1, 2, 3, 4]]).await;
}

#[tokio::test]
async fn a_new_shard_is_right_although_a_helper_lies_and_no_digest_exists() {
    let mut cluster = Setup::new(4).with("default_profile", "nmbr:n=4,k=2,d=3").start().await;
    let objects = objects("o", 4, &[CODED]);
    cluster.put_all(&objects).await;
    cluster.until_tidy().await;
    let _lying = cluster.put_liar_before(0).await;
    cluster.add_nodes(2, |_, _| ()).await;
    cluster.until_noticed().await;
    cluster.client.admin().widen_bucket("b", 6).await.unwrap();
    cluster.until_blamed(0, "gave a wrong helper product").await;
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[0, 1, 2, 3]]).await;
}

#[tokio::test]
async fn an_object_that_cannot_be_widened_is_named_and_keeps_no_other_from_it() {
    let cluster = Setup::new(5).with("default_profile", "rs:n=3,k=2").start().await;
    // More than the coordinator widens in one call.
    cluster.put_all(&objects("o", 260, &[1])).await;
    cluster.client.put("b", "clay").profile("clay:n=4,k=2".parse().unwrap()).send(&b"x"[..]).await.unwrap();
    let refusal = cluster.client.admin().widen_bucket("b", 5).await.unwrap_err().to_string();
    assert!(
        refusal.starts_with("cannot widen \"clay\"") && refusal.ends_with("(260 other objects were widened)"),
        "{refusal}"
    );
}
