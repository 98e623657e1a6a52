//! Nodes whose heartbeats arrive, and which nobody can call.

use crate::harness::{Cluster, Proxies, Setup};

/// Nodes of which node0 cannot be reached, with objects that they all have a shard of.
async fn with_node0_unreachable(setup: Setup, nodes: usize) -> (Cluster, Proxies) {
    let mut cluster = setup.start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(nodes, &mut proxies).await;
    cluster.fill_coded(3).await;
    proxies.peers[0].refuse();
    proxies.clients[0].refuse();
    (cluster, proxies)
}

#[tokio::test]
async fn nodes_that_join_at_a_dead_address_are_named_before_the_first_put() {
    let mut cluster = Setup::new(4).start().await;
    let nobody = crate::harness::Proxy::start(&cluster.setup.host).await;
    let dead_url = |number: usize| format!("{}/{number}", nobody.url);
    cluster.start_nodes(2, |number, node| node.set("advertise", dead_url(number))).await;
    let status = cluster.until_status("all have joined", |status| status.nodes.len() == 6).await;
    assert_eq!(status.health, "degraded");
    for node in &status.nodes[4..] {
        let notice = format!("{} sends heartbeats but does not answer", node.name);
        assert!(node.state == "suspect" && status.notices.iter().any(|text| text.contains(&notice)), "{status:#?}");
    }
}

#[tokio::test]
async fn a_node_that_cannot_be_reached_is_rebuilt_and_comes_back_by_itself() {
    let (mut cluster, mut proxies) = with_node0_unreachable(Setup::new(0).with("lost_after", "3s"), 6).await;
    cluster.add_proxied_nodes(1, &mut proxies).await;
    assert!(cluster.until_node_is(0, "lost").await.nodes[0].reason.contains("does not answer"));
    cluster.until_healthy().await;
    assert!(!cluster.holders("o0").await.contains(&0));
    proxies.peers[0].release();
    cluster.until_node_is(0, "up").await;
    cluster.until_tidy().await;
}

#[tokio::test]
async fn drain_and_widen_do_not_wait_for_ever_on_a_node_that_cannot_be_reached() {
    let (mut cluster, mut proxies) =
        with_node0_unreachable(Setup::new(0).with("default_profile", "nmbr:n=4,k=2,d=3"), 4).await;
    cluster.add_proxied_nodes(2, &mut proxies).await;
    let (drain, widen) = tokio::join!(cluster.cli(&["drain", "node0"]), cluster.cli(&["widen", "b", "--n", "5"]));
    drain.fails_with("the work goes on");
    widen.fails_with("the work goes on");

    proxies.peers[0].release();
    cluster.until_node_is(0, "up").await;
    cluster.until_tidy().await;
    assert_eq!(cluster.nodes[0].inventory().await, []);
    assert_eq!(cluster.holders("o0").await.len(), 5);
}
