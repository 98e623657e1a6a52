//! Hosts of several disks, and what `status` says of writing to them.

use crate::harness::{CODED, Cluster, Setup, objects};

/// Hosts `h0`, `h1` and so on, of which each has the next `disks` nodes.
async fn cluster_of(setup: Setup, hosts: usize, disks: usize) -> Cluster {
    let mut cluster = setup.start().await;
    cluster.add_nodes(hosts * disks, |number, node| node.set("host", format!("h{}", number / disks))).await;
    cluster
}

#[tokio::test]
async fn nodes_are_on_their_machine_unless_told_otherwise() {
    let cluster = Setup::new(2).with("default_profile", "rs:n=2,k=1").start().await;
    let status = cluster.until_notice("all nodes are on one host").await;
    assert!(status.nodes.iter().all(|node| node.host == whoami::hostname().unwrap()), "{status:?}");
    assert!(cluster.cli(&["mb", "b"]).await.stderr.contains("no profile survives the loss of that"));
    cluster.cli(&["status", "--wait-healthy", "1m"]).await.ok();
}

#[tokio::test]
async fn hosts_can_be_restarted_in_turn_under_writes() {
    let mut cluster = cluster_of(Setup::new(0), 3, 3).await;
    let mut all = Vec::new();
    for host in [0..3, 3..6, 6..9] {
        for node in &mut cluster.nodes[host.clone()] {
            node.stop().await;
        }
        cluster.check_all(&all).await;
        let meanwhile = objects(&format!("without {}/", host.start), 6, &[100, 100_000]);
        cluster.put_all(&meanwhile).await;
        all.extend(meanwhile);
        assert!(!cluster.client.admin().status().await.unwrap().is_healthy());
        for node in &mut cluster.nodes[host] {
            node.start().await;
        }
        let text = cluster.cli(&["status", "--wait-healthy", "2m"]).await.ok();
        assert!(text.contains("the loss of any one of the 3 hosts is survivable") && !text.contains("NOTE"), "{text}");
    }
    cluster.check_without(&all, &[&[0, 1, 2]]).await;
}

#[tokio::test]
async fn a_put_replaces_a_node_that_fails_by_another_of_its_host() {
    let mut cluster = cluster_of(Setup::new(0).with("suspect_after", "1h").with("lost_after", "2h"), 3, 3).await;
    cluster.client.ensure_bucket("b").await.unwrap();
    // It stays up for the coordinator until three pings have failed, the first of which is ten seconds away.
    cluster.nodes[0].kill().await;
    for key in ["a", "b", "c", "d", "e", "f", "g", "h"] {
        let new_client = cluster.client_without_retries();
        new_client.put("b", key).send(&[0; CODED][..]).await.unwrap();
        let mut hosts: Vec<usize> = cluster.holders(key).await.iter().map(|number| number / 3).collect();
        hosts.sort_unstable();
        assert_eq!(hosts, [0, 0, 1, 1, 2, 2]);
    }
    assert_eq!(cluster.repair_totals().await.shards_moved, 0);
}

#[tokio::test]
async fn a_profile_that_cannot_do_without_a_host_is_named_with_one_that_can() {
    let cluster = cluster_of(Setup::new(0), 3, 2).await;
    let warning = "nmbr:n=6,k=4,d=5 takes no puts while a host is down. rs:n=5,k=3 survives a host";
    assert!(cluster.cli(&["mb", "b"]).await.stderr.contains(warning));
    assert!(cluster.cli(&["status"]).await.ok().contains(warning));
    assert_eq!(cluster.cli(&["mb", "better", "--profile", "rs:n=5,k=3"]).await.stderr, "");
    let profiles = cluster.cli(&["status", "--json"]).await.json()["profiles"].clone();
    let tolerates = |profile: &serde_json::Value| profile["writable_without_host"] == true;
    assert_eq!(profiles.as_array().unwrap().iter().filter(|profile| tolerates(profile)).count(), 1, "{profiles}");
}

#[tokio::test]
async fn full_nodes_do_not_count_towards_puts_without_a_host() {
    let mut cluster = cluster_of(Setup::new(0), 3, 3).await;
    assert!(cluster.until_healthy().await.profiles[0].writable_without_host);
    for number in [0, 3] {
        cluster.nodes[number].stop().await;
        cluster.nodes[number].set("capacity", "1KiB");
        cluster.nodes[number].start().await;
    }
    let status = cluster.until_notice("as too many nodes are full").await;
    assert!(!status.profiles[0].writable_without_host);
}

#[tokio::test]
async fn nodes_on_one_file_system_share_its_room() {
    let cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").start().await;
    let status = cluster.until_healthy().await;
    assert!(status.profiles[0].free_bytes < status.nodes[0].free_bytes, "{status:?}");
}

#[tokio::test]
async fn the_room_that_status_shows_can_be_filled_and_a_full_cluster_is_not_healthy() {
    let cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").with("capacity", "8MiB").start().await;
    let room = cluster.until_healthy().await.profiles[0].free_bytes;
    assert_eq!(room, 12 << 20, "each node keeps back the 2 MiB of a full stripe's shard");
    cluster.put("all", room as usize).await;
    let status = cluster.until_notice("the profile of the bucket b, are refused").await;
    assert_eq!((&*status.health, status.profiles[0].free_bytes), ("degraded", 0));
    cluster.cli(&["put", "-", "b/more"]).await.fails_with(" full");
    cluster.cli(&["status", "--wait-healthy", "1s"]).await.fails_with("are refused");
    assert!(cluster.cli(&["status"]).await.ok().contains("rs:n=3,k=2 REFUSES puts, and has room for 0 B"));
}

#[tokio::test]
async fn waiting_for_health_fails_just_after_a_node_was_killed() {
    let mut cluster = Setup::new(6).with("suspect_after", "1h").with("lost_after", "2h").start().await;
    cluster.fill(1).await;
    cluster.cli(&["status", "--wait-healthy", "1m"]).await.ok();
    cluster.nodes[2].kill().await;
    cluster.cli(&["status", "--wait-healthy", "1s"]).await.fails_with("node node2");
}
