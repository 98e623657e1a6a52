//! Finding damage: on demand, in the background, and by reading.

use std::fs;

use crate::harness::{CODED, STRIPE, Setup, ShardBodies, files_under, in_both_stores};

in_both_stores!(a_scrub_on_demand_finds_damage_and_has_it_repaired, a_read_has_what_it_finds_damaged_repaired);

async fn a_scrub_on_demand_finds_damage_and_has_it_repaired(bodies: ShardBodies) {
    let cluster = bodies.nodes(6).start().await;
    cluster.fill_coded(4).await;
    let (_, shard) = cluster.shard("o0", 0, 5).await;
    let node = cluster.flip_bit("o0", 0, 5).await;
    cluster.until_noticed().await;
    let report = cluster.cli(&["scrub", "--json"]).await.json();
    assert_eq!((&report["shards_damaged"], &report["damaged_nodes"][0]), (&1.into(), &format!("node{node}").into()));
    assert!(report["shards_checked"].as_u64().unwrap() >= 24);
    cluster.until_tidy().await;
    assert!(cluster.shard("o0", 0, 5).await.1 == shard);
    assert!(cluster.cli(&["scrub"]).await.ok().contains("none damaged"));
}

async fn a_read_has_what_it_finds_damaged_repaired(bodies: ShardBodies) {
    let cluster = bodies.nodes(6).start().await;
    cluster.fill(1).await;
    let (_, shard) = cluster.shard("o0", 0, 0).await;
    let node = cluster.flip_bit("o0", 0, 0).await;
    cluster.until_tidy().await;
    // The client passes over a node that it has lately found down, but never for long.
    crate::harness::until("a read meets the damage", async || {
        cluster.check("o0", CODED).await;
        cluster.nodes[node].log().contains("a shard is damaged").then_some(()).ok_or("none".into())
    })
    .await;
    cluster.until_blamed(node, "found shard 0").await;
    cluster.until_tidy().await;
    assert!(cluster.shard("o0", 0, 0).await.1 == shard);
}

#[tokio::test]
async fn files_that_are_deleted_or_cut_short_regrow() {
    let mut cluster = ShardBodies::Files.nodes(6).start().await;
    let objects = cluster.fill_coded(2).await;
    let files = files_under(&cluster.nodes[0].dir.join("spill"));
    fs::remove_file(&files[0]).unwrap();
    fs::File::options().write(true).open(&files[1]).unwrap().set_len(100).unwrap();
    cluster.until_noticed().await;
    let report = cluster.cli(&["scrub", "--json"]).await.json();
    assert_eq!((&report["shards_unreadable"], &report["shards_damaged"]), (&1.into(), &1.into()));
    cluster.until_tidy().await;
    cluster.check_without(&objects, &[&[1, 2]]).await;
}

#[tokio::test]
async fn the_background_scrub_keeps_to_its_rate_and_resumes_after_a_restart() {
    let mut cluster = Setup::new(2).with("default_profile", "rs:n=2,k=1").with("spill_above", "1KiB").start().await;
    for key in ["first", "second", "k"] {
        cluster.put(key, STRIPE * 3 / 4).await;
    }
    cluster.until_tidy().await;
    // Two such shards make a step, after which this rate has the scrub rest for weeks.
    let (number, shard) = cluster.shard("k", 0, 0).await;
    cluster.flip_bit("k", 0, 0).await;
    let node = &mut cluster.nodes[number];
    node.set("scrub_every", "1ms");
    node.set("scrub_rate", "1");
    node.restart().await;
    let progress = async || cluster.client.admin().scrub_progress().await.map_err(|error| error.to_string());
    let begun = async || Some(progress().await?).filter(|report| report.shards_checked > 0).ok_or("none".into());
    crate::harness::until("the scrub has begun", begun).await;
    cluster.until_tidy().await;
    let report = progress().await.unwrap();
    assert_eq!((report.running, report.shards_checked, report.shards_damaged), (1, 2, 0));

    // A scrub that began again would never get past the first step.
    cluster.nodes[number].restart().await;
    cluster.until_blamed(number, "found shard 0").await;
    cluster.until_tidy().await;
    assert!(cluster.shard("k", 0, 0).await.1 == shard);
}
