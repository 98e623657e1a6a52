//! Hosts that join, are lost for good, or are retired.

use super::{has_notice, hosts_of_members, members, nodes_in};
use crate::harness::{CODED, Setup, objects, servers::Servers};

#[tokio::test]
async fn new_objects_are_protected_better_as_hosts_join_and_one_recode_mends_the_older() {
    let mut servers = Servers::prepare(Setup::new(0), 3, 2).await;
    let peers = servers.hosts[0].settings.remove("peers").unwrap();
    servers.hosts[0].start().await;
    let older = objects("older", 4, &[100, CODED]);
    servers.put_all(&older).await;
    servers.cli(&["mb", "fixed", "--profile", "rs:n=2,k=1"]).await.ok();
    servers.client.put("fixed", "key").send(&b"bytes"[..]).await.unwrap();
    assert_eq!(servers.client.stat("b", "older1").await.unwrap().profile.to_string(), "rs:n=2,k=1");

    servers.start_all().await;
    servers
        .until_status("the members have spread", |status| hosts_of_members(status) == ["host0", "host1", "host2"])
        .await;
    let status = servers.until_all_serve().await;
    assert!(
        has_notice(&status, "was started without --peers") && has_notice(&status, "`regrow recode --underprotected`")
    );
    assert_eq!((&*status.auto_profile, status.census.unwrap().underprotected_objects), ("rs:n=6,k=3", 4));
    assert_eq!(status.health, "degraded");
    servers.put("newer", CODED).await;
    assert_eq!(servers.cli(&["--json", "recode", "--underprotected"]).await.json()["objects"], 4);
    for (key, profile) in [("older0", "rs:n=3,k=1"), ("older1", "rs:n=6,k=3"), ("newer", "rs:n=6,k=3")] {
        assert_eq!(servers.client.stat("b", key).await.unwrap().profile.to_string(), profile, "{key}");
    }
    servers.cli(&["widen", "b", "--n", "7"]).await.fails_with("has the profile auto");

    servers.hosts[0].set("peers", peers);
    servers.hosts[0].restart().await;
    let status = servers
        .until_status("nothing is asked for", |status| status.is_healthy() && !has_notice(status, "--peers"))
        .await;
    assert!(!has_notice(&status, "protected less"), "{:?}", status.notices);
    assert!(status.catalog.unwrap().critical_hosts.is_empty() && !servers.disk(0, 1).join("catalog/member").exists());
    servers.destroy(0).await;
    servers.check_all(&older).await;
}

#[tokio::test]
async fn another_host_takes_the_place_of_a_member_that_is_lost_and_the_choice_of_code_stays() {
    let mut servers = Servers::prepare(Setup::new(0).with("lost_after", "4s"), 4, 1).await;
    let before = servers.start_all().await;
    assert_eq!((members(&before).len(), &*before.auto_profile), (3, "clay:n=4,k=2"));
    servers.put("kept", CODED).await;

    servers.hosts[1].kill().await;
    let is_replaced = |status: &_| members(status) == ["host0/disk0", "host2/disk0", "host3/disk0"];
    let status = servers
        .until_status("the member is replaced", |status| is_replaced(status) && nodes_in(status, "lost") == 1)
        .await;
    assert_eq!(status.auto_profile, "clay:n=4,k=2");
    servers.put("meanwhile", CODED).await;

    let status = servers.start_all().await;
    assert!(is_replaced(&status), "{:?}", status.catalog);
    servers.hosts[0].kill().await;
    servers.check("kept", CODED).await;
    servers.check("meanwhile", CODED).await;
}

#[tokio::test]
async fn a_host_that_is_drained_gives_up_its_member_too() {
    let mut servers = Servers::prepare(Setup::new(0).with("default_profile", "rs:n=3,k=1"), 4, 2).await;
    servers.start_all().await;
    servers.put("kept", CODED).await;
    servers.cli(&["drain", "--host", "nowhere"]).await.fails_with("no host");
    servers.cli(&["forget", "--host", "host1"]).await.fails_with("that host is in use");
    servers.cli(&["drain", "--host", "host1"]).await.ok();
    let status = servers.client.admin().status().await.unwrap();
    assert!(!members(&status).iter().any(|member| member.starts_with("host1")), "{:?}", status.catalog);
    // A second disk is recruited if the first is slow to answer, and either may be the one that stays.
    servers
        .until_status("each other host has one member", |status| {
            hosts_of_members(status) == ["host0", "host2", "host3"]
        })
        .await;
    servers.hosts[1].stop().await;
    servers.cli(&["forget", "--host", "host1"]).await.ok();
    assert_eq!(servers.until_all_serve().await.nodes.len(), 6);
    servers.check("kept", CODED).await;
}

#[tokio::test]
async fn a_disk_with_the_only_voter_is_neither_called_drained_nor_forgotten() {
    let servers = super::lone_host(2).await;
    let name = format!("host0:{}", servers.disk(0, 0).display());
    servers.cli(&["forget", &name]).await.fails_with("has a voter of the catalog");
    servers.cli(&["drain", &name]).await.fails_with("regrow catalog remove");
    let members = servers.client.admin().status().await.unwrap().catalog.unwrap().members;
    servers.cli(&["catalog", "remove", &members[0].id]).await.ok();
    servers.cli(&["forget", &name]).await.ok();
    servers.until_notice("was forgotten by an operator").await;
    servers.put("key", CODED).await;
}

#[tokio::test]
async fn a_first_host_without_peers_gets_a_member_again_when_its_disk_is_replaced() {
    let mut servers = Servers::prepare(Setup::new(0), 3, 1).await;
    servers.hosts[0].settings.remove("peers");
    let before = servers.start_all().await.catalog.unwrap().members;
    std::fs::rename(servers.disk(0, 0), servers.path("pulled")).unwrap();
    servers.until_status("the disk is replaced", |status| nodes_in(status, "lost") == 1).await;
    let after = servers.until_all_serve().await.catalog.unwrap().members;
    assert_eq!(after.iter().filter(|member| before.iter().all(|old| old.id != member.id)).count(), 1);
}
