//! Converting directories of earlier releases: slowly, on a full disk, and through power cuts.
#![cfg(target_os = "linux")]

use std::{fs, path::PathBuf, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng};
use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::{
    harness::{Cluster, Image, copy_dir, seed},
    stored::{self, NODES},
};

/// The first node's directory is copied to a disk of its own.
async fn with_a_node_on_an_image(version: &str) -> (Cluster, Image, PathBuf) {
    let cluster = stored::coordinator_on(&stored::versions().join(version)).await;
    let disk = Image::mounted(&cluster, 32 << 20);
    let dir = disk.mount_point.join("node");
    copy_dir(&cluster.path("node0"), &dir);
    (cluster, disk, dir)
}

async fn check_has_lost_nothing(mut cluster: Cluster) {
    cluster.add_nodes(NODES - 1, |_, _| ()).await;
    assert_eq!(cluster.until_healthy().await.repair.unwrap().shards_rebuilt, 0);
    assert_eq!(cluster.cli(&["scrub", "--json"]).await.json()["shards_damaged"], 0);
    cluster.nodes[1].kill().await;
    cluster.nodes[2].kill().await;
    stored::check_all(&cluster).await;
}

#[tokio::test]
async fn a_node_that_converts_shows_that_in_the_status_and_its_clock_stands_still() {
    let mut cluster = stored::coordinator_on(&stored::versions().join("1")).await;
    cluster.add_nodes(NODES - 1, |_, _| ()).await;
    let mut last = cluster.setup.daemon("node", cluster.path("node4"));
    // The conversion reads this list, and so waits for as long as nobody writes to the pipe.
    let (list, aside) = (last.dir.join("sled/ended"), cluster.path("pipe"));
    mknodat(CWD, &list, FileType::Fifo, Mode::RWXU, 0).unwrap();
    let watch = async {
        let status = cluster.until_notice("cannot serve shards, as it is converting its store").await;
        let position = status.nodes.iter().position(|node| node.layout == "converting").unwrap();
        assert!(cluster.cli(&["status"]).await.ok().contains(", converting"));
        cluster.nodes[0].kill().await;
        let later = cluster.until_node_is(0, "suspect").await;
        assert_eq!(later.nodes[position].state, "suspect");
        assert!(later.nodes[position].absent_ms <= status.nodes[position].absent_ms);
        fs::rename(list, &aside).unwrap();
        tokio::fs::write(aside, "").await.unwrap();
    };
    tokio::join!(last.start(), watch);
    cluster.nodes.push(last);
    cluster.nodes[0].start().await;
    assert!(cluster.until_healthy().await.nodes.iter().all(|node| node.layout == "volumes"));
    stored::check_all(&cluster).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_node_without_room_to_convert_says_how_much_it_lacks_and_converts_onto_another_disk() {
    for version in ["1", "2"] {
        let (mut cluster, disk, dir) = with_a_node_on_an_image(version).await;
        let identity = fs::read(dir.join("regrow.json")).unwrap();
        let filler = fs::File::options().write(true).open(disk.fill()).unwrap();
        let mut refused = cluster.setup.daemon("node", cluster.path("refused"));
        refused.dir.clone_from(&dir);
        for freed in [0, 3 << 18] {
            filler.set_len(filler.metadata().unwrap().len() - freed).unwrap();
            let refusal = refused.try_start().await.unwrap_err();
            assert!(refusal.contains("iB for converting the store") && refusal.contains("--convert-from"), "{refusal}");
            assert_eq!(fs::read(dir.join("regrow.json")).unwrap(), identity);
            assert!(!dir.join("index/tree").exists());
        }

        let new = cluster.path("new");
        cluster
            .add_nodes(1, |_, node| {
                node.dir.clone_from(&new);
                node.set("convert_from", dir.display());
            })
            .await;
        assert!(refused.try_start().await.unwrap_err().contains("no regrow.json"));
        fs::remove_dir_all(&dir).unwrap();
        cluster.nodes[0].restart().await;
        check_has_lost_nothing(cluster).await;
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn power_cuts_during_a_conversion_lose_nothing() {
    let mut rng = StdRng::seed_from_u64(seed());
    for version in ["1", "2"] {
        let (mut cluster, disk, dir) = with_a_node_on_an_image(version).await;
        disk.unmount();
        disk.mount();
        let mut node = cluster.setup.daemon("node", cluster.path("cut"));
        node.dir.clone_from(&dir);
        // Each attempt gets a little longer, until one is through.
        let mut allowed = Duration::ZERO;
        loop {
            allowed += Duration::from_micros(rng.random_range(0..6000));
            let started = tokio::time::timeout(allowed, node.try_start()).await;
            disk.cut_power();
            node.kill().await;
            disk.unmount();
            disk.mount();
            if let Ok(started) = started {
                break started.unwrap();
            }
        }
        cluster.add_nodes(1, |_, node| node.dir.clone_from(&dir)).await;
        assert!(!dir.join("sled").exists() && !(node.log() + &cluster.nodes[0].log()).contains("is being rebuilt"));
        check_has_lost_nothing(cluster).await;
    }
}
