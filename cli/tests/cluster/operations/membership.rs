//! Nodes that leave, return, or may not join.

use std::fs;

use crate::harness::{CODED, Setup, copy_dir, files_under, until};

#[tokio::test]
async fn a_drained_node_holds_nothing_and_once_forgotten_cannot_return() {
    let mut cluster = Setup::new(6).start().await;
    let objects = cluster.fill_coded(6).await;
    let before = cluster.repair_totals().await;
    // With nowhere to go, its shards stay.
    cluster.cli(&["drain", "node0"]).await.fails_with("waiting for a node");
    assert_eq!(cluster.nodes[0].inventory().await.len(), 6);
    cluster.cli(&["drain", "node0", "--cancel"]).await.ok();
    assert!(!cluster.until_tidy().await.nodes[0].draining);

    cluster.add_nodes(1, |_, _| ()).await;
    assert!(cluster.cli(&["drain", cluster.nodes[0].address()]).await.ok().contains("is drained"));
    let after = cluster.until_tidy().await.repair.unwrap();
    assert_eq!((after.shards_moved, after.shards_rebuilt), (6, before.shards_rebuilt));
    cluster.restart_coordinator(&[]).await;
    cluster.until_noticed().await;
    cluster.put("later", CODED).await;
    cluster.until_tidy().await;
    assert_eq!(cluster.nodes[0].inventory().await, []);

    cluster.cli(&["forget", &cluster.nodes[0].id[..8]]).await.ok();
    assert!(!cluster.nodes[0].exited().await);
    cluster.restart_coordinator(&[]).await;
    cluster.nodes[0].start().await;
    assert!(!cluster.nodes[0].exited().await);
    assert!(cluster.nodes[0].log().lines().last().unwrap().contains("was forgotten"));
    assert_eq!(cluster.until_tidy().await.nodes.len(), 6);
    cluster.check_without(&objects, &[&[1, 2]]).await;
}

#[tokio::test]
async fn forget_refuses_a_node_that_an_object_cannot_do_without() {
    let mut cluster = Setup::new(6).start().await;
    let objects = cluster.fill_coded(2).await;
    for node in &mut cluster.nodes[..3] {
        node.kill().await;
    }
    cluster.until_noticed().await;
    cluster.cli(&["forget", "node0"]).await.fails_with("could lose 2 objects");
    cluster.cli(&["forget", "node9"]).await.fails_with("no node has");

    cluster.nodes[1].start().await;
    cluster.until_noticed().await;
    cluster.cli(&["forget", "node5"]).await.fails_with("could lose 2 objects");
    cluster.lose(0).await;
    cluster.check_all(&objects).await;
}

#[tokio::test]
async fn a_node_that_returns_in_time_costs_no_repair_even_with_a_spare_at_hand() {
    let mut cluster = Setup::new(6).start().await;
    cluster.fill_coded(5).await;
    cluster.add_nodes(1, |_, _| ()).await;
    let before = cluster.repair_totals().await;
    let held = cluster.held().await;
    cluster.nodes[0].kill().await;
    let status = cluster.until_status("all five wait", |status| status.repair.as_ref().unwrap().waiting == 5).await;
    assert_eq!(status.health, "degraded");
    assert!(status.notices.iter().any(|notice| notice.contains("counts as lost after 1h")), "{:?}", status.notices);

    cluster.nodes[0].start().await;
    let after = cluster.until_tidy().await.repair.unwrap();
    assert_eq!((after.network_bytes, after.shards_moved), (before.network_bytes, 0));
    assert_eq!(cluster.held().await, held);
}

#[tokio::test]
async fn the_cluster_is_not_healthy_from_the_moment_that_a_node_has_stopped() {
    let mut cluster = Setup::new(6).with("suspect_after", "30m").start().await;
    cluster.fill(1).await;
    cluster.until_healthy().await;
    cluster.nodes[0].stop().await;
    let status = cluster.client.admin().status().await.unwrap();
    assert_eq!((status.health.as_str(), status.nodes[0].state.as_str()), ("degraded", "suspect"));
    cluster.nodes[0].start().await;
    cluster.until_healthy().await;
}

#[tokio::test]
async fn a_store_that_will_not_open_is_reported_and_left_as_it_is() {
    let mut cluster = Setup::new(6).start().await;
    let objects = cluster.fill(4).await;
    // A node depends on one database only until it has been converted from release 1.
    let mut of_release_1 = cluster.setup.daemon("node", cluster.path("old"));
    copy_dir(&crate::stored::versions().join("1/node0"), &of_release_1.dir);
    cluster.coordinator.stop().await;
    let mut unconverted = cluster.setup.daemon("coordinator", cluster.path("old-catalog"));
    copy_dir(&crate::stored::versions().join("2/catalog"), &unconverted.dir);
    for (daemon, name) in
        [(&mut of_release_1, "conf"), (&mut unconverted, "conf"), (&mut cluster.coordinator, "current")]
    {
        let conf = files_under(&daemon.dir).into_iter().find(|file| file.ends_with(name)).unwrap();
        let contents =
            || files_under(conf.parent().unwrap()).iter().map(|file| fs::read(file).unwrap()).collect::<Vec<_>>();
        let intact = fs::read(&conf).unwrap();
        fs::write(&conf, "not what the database wrote").unwrap();
        let damaged = contents();
        let refusal = daemon.try_start().await.unwrap_err();
        assert!(refusal.contains("Nothing was deleted") && refusal.contains("directory aside"), "{refusal}");
        assert!(contents() == damaged);
        fs::write(&conf, intact).unwrap();
        daemon.start().await;
        daemon.kill().await;
    }
    cluster.coordinator.start().await;
    assert_eq!(cluster.until_tidy().await.repair.unwrap().shards_rebuilt, 0);
    cluster.check_without(&objects, &[&[1, 2]]).await;
}

#[tokio::test]
async fn nodes_and_coordinators_of_different_clusters_refuse_each_other() {
    let setup = || Setup::new(3).with("default_profile", "rs:n=3,k=2").start();
    let (mut ours, theirs) = tokio::join!(setup(), setup());
    let objects = ours.fill(3).await;
    let held = ours.held().await;
    let home = ours.coordinator.url.clone();

    // A cluster without buckets may be the mistake, so the node goes on calling. Its garbage shows that it is not new.
    for (key, _) in theirs.fill(1).await {
        theirs.client.delete("b", &key).await.unwrap();
    }
    theirs.client.delete_bucket("b").await.unwrap();
    theirs.until_noticed().await;
    ours.nodes[0].set("coordinator", &theirs.coordinator.url);
    ours.nodes[0].restart().await;
    let noted = |notice: &String| notice.contains("of another cluster") && notice.contains(&ours.nodes[0].id);
    assert_eq!(theirs.until_status("it is noted", |status| status.notices.iter().any(noted)).await.nodes.len(), 3);
    let told = async || Some(ours.nodes[0].log()).filter(|log| log.contains("its own coordinator")).ok_or("".into());
    until("the node says why it is refused", told).await;

    theirs.client.create_bucket("b", None).await.unwrap();
    assert!(!ours.nodes[0].exited().await);
    assert!(ours.nodes[0].log().lines().last().unwrap().contains("point it at its own coordinator"));
    ours.nodes[0].set("coordinator", home);
    ours.nodes[0].start().await;
    ours.until_tidy().await;
    assert_eq!(ours.held().await, held);
    ours.check_without(&objects, &[&[1]]).await;
}

#[tokio::test]
async fn an_empty_node_that_has_met_a_later_coordinator_still_joins_ours() {
    let mut ours = Setup::new(3).with("default_profile", "rs:n=3,k=2").start().await;
    let objects = ours.fill(3).await;
    let theirs = Setup::new(0).start().await;
    ours.start_nodes(1, |_, node| node.set("coordinator", &theirs.coordinator.url)).await;
    theirs.until_status("it has joined them", |status| status.nodes.len() == 1).await;
    theirs.until_noticed().await;

    let home = ours.coordinator.url.clone();
    ours.nodes[3].set("coordinator", home);
    ours.nodes[3].restart().await;
    ours.until_node_is(3, "up").await;
    // The other coordinator's later mark must not come back from its disk.
    ours.nodes[3].kill().await;
    ours.nodes[3].start().await;
    ours.cli(&["drain", "node0"]).await.ok();
    ours.check_without(&objects, &[&[0, 1]]).await;
}

#[tokio::test]
async fn a_node_that_is_heard_but_cannot_be_reached_is_named() {
    let mut cluster = Setup::new(3).with("default_profile", "rs:n=3,k=2").start().await;
    let wrong = cluster.nodes[0].url.clone();
    cluster.start_nodes(1, |_, node| node.set("advertise", &wrong)).await;
    let named = |notice: &String| notice.contains("node3 sends heartbeats but does not answer");
    cluster.until_status("it is named", |status| status.notices.iter().any(named)).await;
    cluster.until_node_is(0, "up").await;
    cluster.cli(&["recover"]).await.fails_with("node3 is suspect, as it sends heartbeats but does not answer");
    cluster.put("k", 1000).await;

    cluster.nodes[3].settings.remove("advertise");
    cluster.nodes[3].restart().await;
    cluster.until_noticed().await;
    assert!(!cluster.until_tidy().await.notices.iter().any(named));
    cluster.check("k", 1000).await;
}
