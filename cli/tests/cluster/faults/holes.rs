//! Records that are missing from the middle of a database's history, as sled leaves them when it
//! skips part of its log.

use futures::TryStreamExt;

use crate::harness::{Setup, ShardBodies, files_under, open_sled};

#[tokio::test]
async fn a_catalog_with_a_hole_deletes_nothing_and_recovery_mends_it() {
    let mut cluster = Setup::new(6).with("suspect_after", "4s").start().await;
    let objects = cluster.fill(12).await;
    cluster.client.create_bucket("empty", None).await.unwrap();
    cluster.coordinator.stop().await;
    let held = cluster.held().await;
    {
        let catalog = open_sled(&cluster.coordinator.dir.join("sled"));
        let of_objects = catalog.range("o/".."v/").keys().step_by(4);
        for key in of_objects.chain(catalog.scan_prefix("b/").keys()) {
            catalog.remove(key.unwrap()).unwrap();
        }
        catalog.flush().unwrap();
    }
    cluster.coordinator.set("grace", "500ms");
    cluster.coordinator.start_after_tampering().await;
    for _also_after_a_restart in 0..2 {
        let status = cluster.until_notice("this catalog is damaged").await;
        assert!(status.health == "unavailable" && status.notices[0].contains("regrow recover"), "{status:#?}");
        cluster.cli(&["ls", "b"]).await.fails_with("Nothing has been deleted");
        cluster.until_noticed().await;
        cluster.coordinator.restart().await;
    }
    assert_eq!(cluster.held().await, held);

    assert_eq!(cluster.client.admin().recover().await.unwrap().objects, 12);
    assert_eq!(cluster.until_tidy().await.census.unwrap().objects, 12);
    assert_eq!(cluster.client.list("b").objects().try_collect::<Vec<_>>().await.unwrap().len(), 12);
    cluster.client.bucket("empty").await.unwrap();
    cluster.restart_coordinator(&[]).await;
    cluster.check_all(&objects).await;
}

#[tokio::test]
async fn a_node_with_a_hole_in_its_index_says_so_and_rebuilds_it_from_its_volumes() {
    let mut cluster = ShardBodies::Sled.nodes(6).with("spill_above", "32KiB").start().await;
    let objects = cluster.fill(10).await;
    let rebuilt_before = cluster.repair_totals().await.shards_rebuilt;
    let node = &mut cluster.nodes[0];
    node.stop().await;
    let files = files_under(&node.dir.join("spill"));
    std::fs::remove_file(node.index_tables().pop().unwrap()).unwrap();
    node.start().await;
    assert!(node.log().contains("is being rebuilt from the volumes"), "{}", node.log());

    cluster.until_node_is(0, "up").await;
    let status = cluster.until_tidy().await;
    assert!(!files.is_empty() && files.iter().all(|file| file.exists()));
    assert!(status.events.iter().any(|event| event.text.contains("node0 has had to rebuild")), "{status:#?}");
    assert_eq!(status.repair.unwrap().shards_rebuilt, rebuilt_before);
    assert_eq!(cluster.cli(&["scrub", "--json"]).await.json()["shards_damaged"], 0);
    cluster.nodes[0].restart().await;
    assert_eq!(cluster.nodes[0].log().matches("is being rebuilt").count(), 1);
    cluster.check_without(&objects, &[&[1, 2]]).await;
}
