//! The rack code in a cluster.

use super::{add_nodes_on, patient};
use crate::harness::{Cluster, STRIPE, objects};

const RACKS: &str = "rack:hosts=4,per=2";

/// Checks that each stripe has each rack on one host, and returns those hosts.
async fn hosts_of_racks(cluster: &Cluster, stored: &[(String, usize)]) -> String {
    let host = |id: &String| cluster.nodes.iter().find(|node| node.id == *id).unwrap().settings["host"].clone();
    let mut all = std::collections::BTreeSet::new();
    for (key, _) in stored {
        for stripe in cluster.stripes("b", key).await {
            let hosts: Vec<String> = stripe.nodes.iter().map(host).collect();
            assert_eq!(Vec::from_iter(hosts.chunk_by(|a, b| a == b).map(<[_]>::len)), [2; 4], "{hosts:?}");
            all.extend(hosts);
        }
    }
    all.into_iter().collect()
}

#[tokio::test]
async fn objects_are_recoded_into_racks_and_out_and_racks_stay_whole_through_a_drain() {
    let mut cluster = patient("rs:n=6,k=4").start().await;
    add_nodes_on(&mut cluster, "aabbccdd").await;
    let stored = objects("o", 4, &[STRIPE + 50_000, 100_000, 300_000, 70_001]);
    cluster.put_all(&stored).await;
    cluster.cli(&["recode", "b", "--profile", RACKS]).await.ok();
    assert_eq!(hosts_of_racks(&cluster, &stored).await, "abcd");
    cluster.cli(&["widen", "b", "--n", "10"]).await.fails_with("cannot be widened");

    add_nodes_on(&mut cluster, "ee").await;
    cluster.cli(&["drain", "node0"]).await.ok();
    cluster.until_healthy().await;
    assert_eq!(hosts_of_racks(&cluster, &stored).await, "bcde");
    cluster.check_without(&stored, &[&[8, 9, 2], &[2, 4, 6]]).await;

    cluster.until_healthy().await;
    cluster.cli(&["recode", "b", "--profile", "rs:n=6,k=4"]).await.ok();
    assert_eq!(cluster.client.stat("b", "o0").await.unwrap().profile.to_string(), "rs:n=6,k=4");
    cluster.check_all(&stored).await;
}

#[tokio::test]
async fn puts_go_on_without_a_host_and_its_racks_are_made_when_it_is_back() {
    let mut cluster = patient(RACKS).with("suspect_after", "4s").start().await;
    add_nodes_on(&mut cluster, "aabbccdd").await;
    for number in [2, 3] {
        cluster.nodes[number].stop().await;
    }
    cluster.until_noticed().await;
    let stored = objects("o", 3, &[STRIPE + 50_000, 100_000]);
    cluster.put_all(&stored).await;
    cluster.check_without(&stored, &[&[5]]).await;
    for number in [2, 3] {
        cluster.nodes[number].start().await;
    }
    cluster.until_tidy().await;
    assert_eq!(hosts_of_racks(&cluster, &stored).await, "abcd");
    cluster.check_without(&stored, &[&[0, 1, 7]]).await;
}

#[tokio::test]
async fn racks_that_are_scattered_over_single_disks_are_repaired_all_the_same() {
    let mut cluster = patient(RACKS).start().await;
    add_nodes_on(&mut cluster, "abcdefgh").await;
    let stored = cluster.fill_coded(6).await;
    for wiped in [&[0][..], &[1, 4, 6]] {
        for &number in wiped {
            cluster.nodes[number].wipe().await;
        }
        cluster.until_tidy().await;
    }
    cluster.check_without(&stored, &[&[2, 3, 5]]).await;
}
