//! Volumes and indexes that are lost.

use std::fs;

use super::{delete_all, two_copies, until_disk_a_live_byte_is_under};
use crate::harness::{objects, until};

#[tokio::test]
async fn volumes_that_are_missing_or_cut_short_cost_only_their_shards() {
    let mut cluster = two_copies().start().await;
    let objects = objects("o", 40, &[200_000]);
    cluster.put_all(&objects).await;
    let before = cluster.until_tidy().await.repair.unwrap().shards_rebuilt;
    cluster.nodes[0].stop().await;
    let files = cluster.nodes[0].volume_files();
    fs::remove_dir_all(files[0].parent().unwrap()).unwrap();
    fs::File::options().write(true).open(&files[2]).unwrap().set_len(500_000).unwrap();
    // While repair has no source, the report stands.
    cluster.nodes[1].stop().await;
    cluster.nodes[0].start().await;
    cluster.until_notice("volumes of node node0 that are damaged or missing: 2").await;
    cluster.nodes[1].start().await;
    cluster.until_noticed().await;
    let rebuilt = cluster.until_tidy().await.repair.unwrap().shards_rebuilt - before;
    assert!((6..=12).contains(&rebuilt), "{rebuilt}");

    // One that goes while the node runs is noticed too, though nobody reads.
    fs::remove_dir_all(files[4].parent().unwrap()).unwrap();
    let all_rebuilt = before + rebuilt + 4;
    cluster
        .until_status("its shards regrow", |status| status.repair.as_ref().unwrap().shards_rebuilt >= all_rebuilt)
        .await;
    cluster.until_tidy().await;
    cluster.until_status("no damaged volume is left", |status| status.pressing_notices().next().is_none()).await;
    assert!(!files[2].exists());
    until_disk_a_live_byte_is_under(&cluster, 1.15).await;
    cluster.check_without(&objects, &[&[1]]).await;
}

#[tokio::test]
async fn a_label_that_is_lost_without_its_shard_is_sent_again() {
    let mut cluster = two_copies().start().await;
    // The shard fills its volume, so the label begins the next.
    cluster.put("k", 2 << 20).await;
    cluster.until_tidy().await;
    let folder = cluster.nodes[0].volume_files().pop().unwrap().parent().unwrap().to_owned();
    cluster.nodes[0].restart().await;
    cluster.until_noticed().await;
    cluster.until_tidy().await;
    fs::remove_dir_all(folder).unwrap();

    let node = &cluster.nodes[0];
    until("the loss is noticed", async || node.log().contains("shard=label").then_some(()).ok_or(node.log())).await;
    until("the label is back", async || node.inventory().await[0].labelled.then_some(()).ok_or("it is not".into()))
        .await;
}

#[tokio::test]
async fn losing_every_index_and_the_catalog_brings_no_deleted_object_back() {
    let mut cluster = two_copies().start().await;
    let all = objects("o", 60, &[100_000, 500]);
    cluster.put_all(&all).await;
    let (collected, rest) = all.split_at(30);
    let (retired, kept) = rest.split_at(6);
    cluster.shorten_grace().await;
    cluster.until_noticed().await;
    let first_volume = cluster.nodes[0].volume_files().remove(0);
    delete_all(&cluster, collected).await;
    cluster.until_tidy().await;
    until("the vacuum has run", async || (!first_volume.exists()).then_some(()).ok_or("it has not".into())).await;
    cluster.restart_coordinator(&[("grace", "10m")]).await;
    cluster.until_noticed().await;
    delete_all(&cluster, retired).await;
    let held = cluster.held().await;

    cluster.coordinator.kill().await;
    for node in &mut cluster.nodes {
        node.kill().await;
        fs::remove_dir_all(node.dir.join("index")).unwrap();
        node.start().await;
    }
    assert_eq!(cluster.held().await, held);
    cluster.coordinator.dir = cluster.path("empty");
    cluster.coordinator.start().await;
    assert_eq!(cluster.client.admin().recover().await.unwrap().objects, kept.len() as u64);
    cluster.check_all(kept).await;
}
