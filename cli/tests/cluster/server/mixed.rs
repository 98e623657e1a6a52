//! Servers beside separate daemons, and in their place.

use super::{members, nodes_in};
use crate::harness::{CODED, Daemon, Setup, objects};

fn server_in(setup: &Setup, dir: std::path::PathBuf, disks: &[&Daemon]) -> Daemon {
    let mut server = setup.daemon("server", dir);
    server.set("disks", disks.iter().map(|node| node.dir.display().to_string()).collect::<Vec<_>>().join(","));
    server.set("s3_listen", format!("{}:0", setup.host));
    server.set("host", "merged");
    server
}

#[tokio::test]
async fn a_server_takes_over_the_directories_of_nodes_and_then_that_of_their_coordinator() {
    let mut cluster = Setup::new(4).with("default_profile", "rs:n=4,k=2").start().await;
    let stored = objects("o", 4, &[100, CODED]);
    cluster.put_all(&stored).await;
    for node in &mut cluster.nodes[..3] {
        node.stop().await;
    }
    let mut server = server_in(&cluster.setup, cluster.path("server"), &Vec::from_iter(&cluster.nodes[..3]));
    server.start().await;
    let is_merged = |status: &regrow_client::reports::ClusterStatus| {
        status.is_healthy()
            && nodes_in(status, "up") == 4
            && status.nodes.iter().filter(|node| node.host == "merged").count() == 3
    };
    let status = cluster.until_status("the server's nodes serve", is_merged).await;
    assert_eq!((status.nodes.len(), members(&status).len()), (4, 1));
    cluster.check_all(&stored).await;

    server.stop().await;
    cluster.coordinator.stop().await;
    server.set("listen", cluster.coordinator.address());
    server.set("dir", cluster.coordinator.dir.display());
    server.start().await;
    let status =
        cluster.until_status("the server leads", |status| is_merged(status) && members(status).len() == 3).await;
    assert_eq!(members(&status), ["merged/coordinator", "merged/node0", "merged/node1"]);
    assert_eq!(status.repair.unwrap().shards_rebuilt, 0);
    cluster.check_all(&stored).await;
}

#[tokio::test]
async fn a_bucket_that_is_recoded_to_auto_has_its_objects_counted_even_if_their_code_stays() {
    let mut cluster = Setup::new(2).with("default_profile", "rs:n=2,k=1").start().await;
    cluster.put("kept", CODED).await;
    let recoded = cluster.cli(&["--json", "recode", "b", "--profile", "auto"]).await.json();
    assert!(recoded["bytes"] == 0 && cluster.cli(&["ls"]).await.ok().contains(" auto "), "{recoded}");
    cluster.add_nodes(1, |_, _| ()).await;
    cluster.until_notice("older objects that are protected less than new ones: 1").await;

    cluster.coordinator.wipe().await;
    cluster.until_notice("regrow recover").await;
    cluster.cli(&["recover"]).await.ok();
    assert!(cluster.client.bucket("b").await.unwrap().is_auto);
    cluster.until_notice("older objects that are protected less than new ones: 1").await;
    cluster.check("kept", CODED).await;
}
