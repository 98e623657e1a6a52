//! One host, whose disks come and go.

use std::fs;

use super::{has_notice, lone_host, members, nodes_in};
use crate::harness::{CODED, Daemon, Setup, copy_dir, objects, regrow, run, s3_wire::Request, servers::Servers, until};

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
async fn no_second_catalog_is_founded_while_a_disk_that_may_have_the_first_is_out_of_use() {
    let mut servers = lone_host(2).await;
    servers.put("kept", 100).await;
    servers.hosts[0].stop().await;
    let (disk, aside) = (servers.disk(0, 0), servers.path("aside"));
    fs::remove_dir_all(servers.disk(0, 1).join("catalog")).unwrap();
    fs::rename(&disk, &aside).and_then(|()| fs::write(&disk, "")).unwrap();
    servers.hosts[0].start().await;
    let said =
        async || Some(servers.hosts[0].log()).filter(|log| log.contains("begins none")).ok_or(servers.hosts[0].log());
    until("it says why it waits", said).await;
    assert!(!servers.disk(0, 1).join("catalog").exists());

    servers.hosts[0].kill().await;
    fs::remove_file(&disk).and_then(|()| fs::rename(&aside, &disk)).unwrap();
    servers.start_all().await;
    servers.check("kept", 100).await;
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
