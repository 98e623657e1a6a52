//! Records that are missing from the middle of a database.

use std::fs;

use futures::TryStreamExt;

use crate::harness::{Cluster, Setup, ShardBodies, copy_dir, files_under, flip_in_file, open_sled};

async fn check_is_damaged_and_deletes_nothing(cluster: &mut Cluster) {
    let held = cluster.held().await;
    for _also_after_a_restart in 0..2 {
        let status = cluster.until_notice("this catalog is damaged").await;
        assert!(status.health == "unavailable" && status.notices[0].contains("regrow recover"), "{status:#?}");
        cluster.cli(&["ls", "b"]).await.fails_with("Nothing has been deleted");
        cluster.until_noticed().await;
        cluster.coordinator.restart().await;
    }
    assert_eq!(cluster.held().await, held);
    cluster.until_noticed().await;
}

#[tokio::test]
async fn a_lone_catalog_with_a_flipped_bit_in_any_file_deletes_nothing_and_recovery_mends_it() {
    for kind_of_file in ["/tables/", ".wal", "/member"] {
        let mut cluster = Setup::new(6).with("suspect_after", "4s").start().await;
        let objects = cluster.fill(200).await;
        cluster.client.create_bucket("empty", None).await.unwrap();
        cluster.cli(&["key", "create", "only-in-the-catalog", "--bucket", "b"]).await.ok();
        cluster.coordinator.stop().await;
        let files = files_under(&cluster.coordinator.dir)
            .into_iter()
            .filter(|file| file.to_string_lossy().contains(kind_of_file));
        let file = files.max_by_key(|file| fs::metadata(file).unwrap().len()).unwrap();
        let bytes = fs::read(&file).unwrap();
        // In the state, that is among the uploads and stripes.
        let middle = bytes.len() / 2;
        assert!(flip_in_file(&file, &bytes[middle..bytes.len().min(middle + 200)]));
        cluster.coordinator.set("grace", "500ms");
        cluster.coordinator.start().await;
        check_is_damaged_and_deletes_nothing(&mut cluster).await;

        assert_eq!(cluster.client.admin().recover().await.unwrap().objects, 200);
        assert_eq!(cluster.until_tidy().await.census.unwrap().objects, 200);
        assert_eq!(cluster.client.list("b").objects().try_collect::<Vec<_>>().await.unwrap().len(), 200);
        cluster.client.bucket("empty").await.unwrap();
        assert!(cluster.cli(&["key", "ls"]).await.ok().contains("only-in-the-catalog"));
        cluster.restart_coordinator(&[]).await;
        cluster.check_all(&objects).await;
    }
}

#[tokio::test]
async fn a_hole_that_sled_has_left_in_an_earlier_catalog_is_seen_when_it_is_converted() {
    let mut cluster = Setup::new(0).with("suspect_after", "4s").start().await;
    cluster.coordinator.stop().await;
    copy_dir(&crate::stored::versions().join("2"), &cluster.path(""));
    cluster.coordinator.dir = cluster.path("catalog");
    {
        let catalog = open_sled(&cluster.coordinator.dir.join("sled"));
        for key in catalog.range("o/".."v/").keys().step_by(4) {
            catalog.remove(key.unwrap()).unwrap();
        }
        catalog.flush().unwrap();
    }
    cluster.coordinator.start_after_tampering().await;
    cluster.add_nodes(crate::stored::NODES, |_, _| ()).await;
    assert!(cluster.coordinator.dir.join("sled-damaged/db").exists());
    check_is_damaged_and_deletes_nothing(&mut cluster).await;
    cluster.client.admin().recover().await.unwrap();
    crate::stored::check_all(&cluster).await;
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
