//! One host, whose disks come and go.

use std::{collections::BTreeSet, fs, net::SocketAddrV4};

use super::{has_notice, lone_host, members, nodes_in};
use crate::harness::{
    CODED, Daemon, Setup, copy_dir, data, files_under, objects, regrow, run, s3_wire::Request, servers::Servers, until,
};

#[tokio::test]
async fn one_folder_is_a_whole_store_that_says_it_has_no_redundancy() {
    let scratch = tempfile::tempdir().unwrap();
    let mut server = Setup::new(0).daemon("server", scratch.path().join("host"));
    server.set("disks", scratch.path().join("data").display());
    server.set("s3_listen", server.settings["listen"].clone());
    for (key, value) in [("s3_access_key", "tester"), ("s3_secret_key", "tester-secret"), ("buckets", "first,second")] {
        server.set(key, value);
    }
    let until_ready = async |server: &Daemon| {
        let ping = async || run(regrow().args(["ping", "--ready", &server.s3_url]), b"").await;
        until("it is ready", async || Some(ping().await).filter(|ran| ran.success).ok_or(server.log())).await;
    };
    server.start().await;
    until_ready(&server).await;
    let body = vec![7; CODED];
    assert_eq!(Request::new(&server.s3_url, "PUT", "/second/key").send(&body).await.code(), "200");

    server.kill().await;
    server.set("listen", "127.0.0.1:0");
    server.start().await;
    assert!(Request::new(&server.s3_url, "GET", "/second/key").send("").await.body == body);
    let status = run(regrow().args(["--coordinator", &server.url, "status", "--wait-healthy", "1m"]), b"").await.ok();
    assert!(status.contains("auto (rs:n=1,k=1) takes puts") && status.contains("there is no redundancy"), "{status}");
    assert!(server.log().contains("there is no redundancy"));
    server.stop().await;
}

#[tokio::test]
async fn a_new_disk_at_the_same_path_is_filled_and_costs_no_other_disk_its_shards() {
    let servers = lone_host(4).await;
    let stored = objects("o", 6, &[100, CODED]);
    servers.put_all(&stored).await;
    let before = servers.until_healthy().await;
    assert_eq!(members(&before), ["host0/disk0", "host0/disk1", "host0/disk2"]);
    assert_eq!(before.catalog.as_ref().unwrap().critical_hosts, ["host0"]);
    assert!(has_notice(&before, "share one device") && !has_notice(&before, "--peers"), "{:?}", before.notices);

    let leader = before.catalog.unwrap().members.into_iter().find(|member| member.role == "leader").unwrap();
    fs::rename(&leader.disk, servers.path("pulled")).unwrap();
    servers.put("meanwhile", CODED).await;
    let is_replaced = |status: &_| (nodes_in(status, "up"), nodes_in(status, "lost")) == (4, 1);
    let after = servers.until_status("the disk is replaced", |status| is_replaced(status) && status.is_healthy()).await;
    let new = after.nodes.iter().find(|node| node.disk == leader.disk && node.state == "up").unwrap();
    assert!(new.shards > 0 && after.auto_profile == "rs:n=4,k=2", "{after:#?}");
    let catalog = after.catalog.unwrap();
    assert!(catalog.may_fail == 1 && catalog.members.iter().all(|member| member.id != leader.id), "{catalog:#?}");
    servers.check_all(&stored).await;
}

#[tokio::test]
async fn a_disk_that_cannot_be_used_is_named_and_the_others_serve() {
    let mut servers = lone_host(3).await;
    servers.put("kept", CODED).await;
    servers.hosts[0].stop().await;
    let [copy, cluttered, file] = [3, 4, 5].map(|disk| servers.disk(0, disk));
    copy_dir(&servers.disk(0, 2), &copy);
    fs::remove_dir_all(copy.join("catalog")).unwrap();
    fs::create_dir_all(cluttered.join("photos")).unwrap();
    fs::write(&file, "").unwrap();
    fs::write(servers.disk(0, 0).join("regrow.json"), "{").unwrap();
    let added = format!("{},{},{}", servers.hosts[0].settings["disks"], cluttered.display(), file.display());
    servers.hosts[0].set("disks", added);
    servers.hosts[0].start().await;
    for words in
        ["disk0 is not in use: its regrow.json is damaged", "disk4 is not in use: it has files", "disk5 is not in use"]
    {
        servers.until_notice(words).await;
    }
    servers.put("meanwhile", CODED).await;
    servers.check("kept", CODED).await;

    fs::remove_file(&file).and_then(|()| fs::rename(&copy, &file)).unwrap();
    servers.until_notice("disk5 is not in use: it has the same node as").await;
}

#[tokio::test]
async fn disks_that_belong_to_a_cluster_get_a_new_catalog_only_at_an_operators_command() {
    let mut servers = lone_host(2).await;
    servers.put("kept", CODED).await;
    servers.hosts[0].stop().await;
    for disk in 0..2 {
        fs::remove_dir_all(servers.disk(0, disk).join("catalog")).unwrap();
    }
    servers.hosts[0].start().await;
    let log = || servers.hosts[0].log();
    until("it says why it waits", async || log().contains("It begins none by itself").then_some(()).ok_or(log())).await;
    assert!(!servers.disk(0, 0).join("catalog").exists());

    servers.cli(&["catalog", "take-over", &servers.hosts[0].url]).await.ok();
    servers.until_notice("regrow recover").await;
    servers.cli(&["recover"]).await.ok();
    servers.until_all_serve().await;
    servers.check("kept", CODED).await;
}

#[tokio::test]
async fn the_last_member_of_a_host_takes_over_and_spreads_again() {
    let mut servers = lone_host(3).await;
    servers.put("kept", CODED).await;
    servers.hosts[0].stop().await;
    for disk in 0..2 {
        fs::remove_dir_all(servers.disk(0, disk)).unwrap();
    }
    servers.hosts[0].start().await;
    servers.cli(&["catalog", "take-over", &servers.hosts[0].url]).await.ok();
    assert_eq!(members(&servers.until_all_serve().await).len(), 3);
    servers.check("kept", CODED).await;
}

#[tokio::test]
async fn another_clusters_disk_in_place_of_a_hosts_only_member_does_not_lead() {
    let (mut servers, mut other) = tokio::join!(Servers::prepare(Setup::new(0), 3, 2), lone_host(1));
    servers.start_all().await;
    tokio::join!(servers.put("ours", 100), other.put("theirs", 100));
    tokio::join!(servers.hosts[2].stop(), other.hosts[0].stop());
    fs::rename(servers.disk(2, 0), servers.path("pulled")).unwrap();
    fs::rename(other.disk(0, 0), servers.disk(2, 0)).unwrap();
    servers.hosts[2].start().await;
    assert_eq!(Request::new(&servers.s3_url(2), "GET", "/b/ours").send("").await.code(), "200");
    servers.until_notice("it is another cluster's").await;
    servers
        .until_status("another disk has the member", |status| {
            members(status) == ["host0/disk0", "host1/disk0", "host2/disk1"]
        })
        .await;
}

#[tokio::test]
async fn a_disk_of_another_cluster_is_left_alone_with_its_catalog() {
    let (mut servers, mut other) = tokio::join!(lone_host(3), lone_host(1));
    tokio::join!(servers.put("ours", 100), other.put("theirs", 100));
    tokio::join!(servers.hosts[0].stop(), other.hosts[0].stop());
    let both = format!("{},{}", other.disk(0, 0).display(), servers.hosts[0].settings["disks"]);
    servers.hosts[0].set("disks", both);
    servers.hosts[0].start().await;
    servers.until_notice("it is another cluster's").await;
    servers.until_notice("belongs to cluster").await;
    servers.check("ours", 100).await;

    servers.hosts[0].stop().await;
    other.start_all().await;
    other.check("theirs", 100).await;
}

#[tokio::test]
async fn a_server_that_can_use_no_disk_or_has_no_secret_for_the_network_says_so_and_exits() {
    let mut servers = Servers::prepare(Setup::new(0), 1, 1).await;
    fs::create_dir_all(servers.disk(0, 0).join("photos")).unwrap();
    let host = &mut servers.hosts[0];
    assert!(host.try_start().await.unwrap_err().contains("choose an empty directory"));
    host.settings.remove("secret_file");
    host.set("listen", "0.0.0.0:0");
    assert!(host.try_start().await.unwrap_err().contains("regrow cluster-secret"));
}

#[tokio::test]
async fn shards_and_helper_products_between_the_disks_of_one_server_use_no_socket() {
    let mut servers = Servers::prepare(Setup::new(0).with("buckets", "b"), 1, 4).await;
    servers.hosts[0].settings.remove("peers");
    servers.hosts[0].start().await;
    let until_logged = async |words: &str| {
        let log = || servers.hosts[0].log();
        until(words, async || log().contains(words).then_some(()).ok_or(log())).await;
    };
    until_logged("ready for S3 requests").await;
    assert_eq!(Request::new(&servers.s3_url(0), "PUT", "/b/key").send(data("key", CODED)).await.code(), "200");
    fs::rename(servers.disk(0, 3), servers.path("pulled")).unwrap();
    let volumes = servers.disk(0, 3).join("volumes");
    let stored = || files_under(&volumes).iter().flat_map(fs::metadata).map(|file| file.len()).sum::<u64>();
    let is_filled = || volumes.exists() && stored() > CODED as u64 / 2;
    until("the new disk is filled", async || is_filled().then_some(()).ok_or(servers.hosts[0].log())).await;

    // The kernel's table has each socket's own end, as a little-endian address and a port.
    let own: SocketAddrV4 = servers.hosts[0].address().parse().unwrap();
    let end = format!("{:08X}:{:04X}", u32::from_le_bytes(own.ip().octets()), own.port());
    let table = fs::read_to_string("/proc/net/tcp").unwrap();
    let states: BTreeSet<_> =
        table.lines().filter(|line| line.contains(&end)).flat_map(|line| line.split_whitespace().nth(3)).collect();
    const LISTENING: &str = "0A";
    assert!(states.iter().all(|state| *state == LISTENING), "{states:?}");
    servers.check("key", CODED).await;
}
