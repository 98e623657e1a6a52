//! Objects of which a recovery cannot tell whether they were deleted.

use futures::TryStreamExt;
use regrow_client::Keys;
use serde_json::json;

use super::recover::{described, switch_catalog};
use crate::harness::{Cluster, Setup, copy_dir, objects};

async fn undecided_keys(cluster: &Cluster, prefix: &str) -> Vec<String> {
    cluster.client.admin().undecided("b", prefix).map_ok(|object| object.key).try_collect().await.unwrap()
}

#[tokio::test]
async fn what_a_snapshot_of_a_host_brings_back_waits_for_the_operator() {
    let setup = Setup::new(3).with("suspect_after", "4s").with("default_profile", "rs:n=3,k=1");
    let mut cluster = setup.start().await;
    // More than one call decides.
    let many = objects("many/", 140, &[10]);
    let few = objects("o", 4, &[3000]);
    let kept = objects("kept", 1, &[3000]);
    for objects in [&many, &few, &kept] {
        cluster.put_all(objects).await;
    }
    cluster.until_labelled().await;
    cluster.coordinator.stop().await;
    cluster.nodes[0].stop().await;
    copy_dir(&cluster.coordinator.dir, &cluster.path("old catalog"));
    copy_dir(&cluster.nodes[0].dir, &cluster.path("old node"));
    cluster.coordinator.start().await;
    cluster.nodes[0].start().await;
    cluster.shorten_grace().await;
    for (key, _) in many.iter().chain(&few) {
        cluster.client.delete("b", key).await.unwrap();
    }
    cluster.until_tidy().await;

    cluster.coordinator.kill().await;
    cluster.coordinator.set("grace", "10m");
    cluster.nodes[0].dir = cluster.path("old node");
    cluster.nodes[0].restart().await;
    cluster.coordinator.dir = cluster.path("old catalog");
    cluster.coordinator.start().await;
    let report = cluster.cli(&["recover", "--json"]).await.json();
    assert_eq!([&report["objects"], &report["undecided"]], [1, 144]);
    assert_eq!(report["undecided_names"].as_array().unwrap().len(), 100);
    let status = cluster.until_notice("regrow undecided list").await;
    assert_eq!((status.health.as_str(), status.census.unwrap().undecided_objects), ("degraded", 144));
    assert_eq!(described(&cluster).await.len(), 1);

    cluster.add_nodes(1, |_, _| ()).await;
    cluster.cli(&["drain", "node0"]).await.fails_with("may still have shards of 144 undecided or incomplete objects");
    cluster.cli(&["drain", "node0", "--cancel"]).await.ok();

    let listed = cluster.cli(&["undecided", "list", "--json"]).await.json();
    assert_eq!(listed.as_array().unwrap().len(), 144);
    assert_eq!((&listed[142]["key"], &listed[142]["size"]), (&json!("o2"), &json!(3000)));
    cluster.cli(&["undecided", "publish", "b"]).await.fails_with("add --prefix");
    cluster.cli(&["undecided", "discard", "b/o"]).await.fails_with("names no undecided object");
    let discarded = cluster.cli(&["undecided", "discard", "b/many/", "--prefix", "--json"]).await.json();
    assert_eq!(discarded, json!({ "published": 0, "discarded": 140, "superseded": 0 }));
    cluster.cli(&["undecided", "publish", "b/o0"]).await.ok();
    cluster.cli(&["rm", "b/o3"]).await.ok();
    assert!(!cluster.client.delete("b", "o3").await.unwrap());
    assert_eq!(undecided_keys(&cluster, "").await, ["o1", "o2"]);
    cluster.put("o1", 5).await;
    let report = cluster.client.admin().publish_undecided("b", Keys::Prefix("")).await.unwrap();
    assert_eq!((report.published, report.superseded), (1, 0), "the put has replaced o1");
    assert_eq!(cluster.cli(&["undecided", "list", "--json"]).await.json(), json!([]));

    cluster.until_healthy().await;
    switch_catalog(&mut cluster, "empty").await;
    let report = cluster.client.admin().recover().await.unwrap();
    assert_eq!((report.objects, report.undecided), (4, 0));
    cluster.check_all(&[few[0].clone(), ("o1".into(), 5), few[2].clone(), kept[0].clone()]).await;
}
