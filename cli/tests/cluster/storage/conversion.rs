//! Directories of release 1 on a disk that has no room for a copy.
#![cfg(target_os = "linux")]

use std::fs;

use crate::{
    harness::{Image, copy_dir},
    stored::{self, NODES},
};

#[tokio::test]
#[ignore = "needs root"]
async fn a_node_without_room_to_convert_says_so_serves_and_converts_when_there_is() {
    let mut cluster = stored::coordinator_on(&stored::versions().join("1")).await;
    let disk = Image::mounted(&cluster, 32 << 20);
    let dir = disk.mount_point.join("node");
    copy_dir(&cluster.path("node0"), &dir);
    let filler = disk.fill();
    let mut refused = cluster.setup.daemon("node", cluster.path("refused"));
    refused.dir.clone_from(&dir);
    let refusal = refused.try_start().await.unwrap_err();
    assert!(refusal.contains("is too full to open"), "{refusal}");
    assert!(fs::read_to_string(dir.join("regrow.json")).unwrap().contains(r#""format": 1"#));

    let all_but_a_little = fs::metadata(&filler).unwrap().len() - (5 << 19);
    fs::File::options().write(true).open(&filler).unwrap().set_len(all_but_a_little).unwrap();
    cluster.add_nodes(1, |_, node| node.dir.clone_from(&dir)).await;
    cluster.add_nodes(NODES - 1, |_, _| ()).await;

    for _also_after_a_restart in 0..2 {
        let status = cluster.until_notice("node node0 stays on the old layout").await;
        assert_eq!(status.nodes[0].layout, "old");
        assert!(cluster.cli(&["status"]).await.ok().contains("up, old layout"));
        cluster.until_healthy().await;
        assert_eq!(cluster.cli(&["scrub", "--json"]).await.json()["shards_damaged"], 0);
        cluster.nodes[0].restart().await;
    }

    fs::remove_file(filler).unwrap();
    let status = cluster.until_status("it has converted", |status| status.nodes[0].layout == "volumes").await;
    assert_eq!(status.repair.unwrap().shards_rebuilt, 0);
    assert!(!dir.join("sled").exists());
    cluster.nodes[1].kill().await;
    cluster.nodes[2].kill().await;
    stored::check_all(&cluster).await;
}
