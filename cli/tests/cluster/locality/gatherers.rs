//! Nodes that add up the terms of their neighbours.

use regrow_proto::{
    codes,
    v1::{self, node_client::NodeClient},
};
use rustix::process::Signal;

use super::{add_nodes_on, on_hosts, patient};
use crate::harness::{PATIENCE, Proxies, objects, raw::fetch, until};

#[tokio::test]
async fn a_zone_sends_one_sum_for_all_its_hosts_and_each_link_is_counted_apart() {
    let mut cluster = patient("rs:n=8,k=7").start().await;
    let hosts = on_hosts("aabbccdd", 0);
    let in_two_zones = |number: usize, node: &mut _| {
        hosts(number, node);
        node.set("zone", number / 4);
    };
    cluster.add_nodes(8, in_two_zones).await;
    cluster.put("k", 7 << 17).await;
    cluster.until_whole_and_tidy().await;
    cluster.nodes[0].wipe().await;
    cluster.until_whole_and_tidy().await;

    let repair = cluster.repair_totals().await;
    let in_shards = |bytes: u64| bytes as f64 / repair.bytes_rebuilt as f64;
    let figures = [repair.network_bytes, repair.cross_host_bytes, repair.cross_zone_bytes, repair.disk_read_bytes];
    assert_eq!(figures.map(|bytes| in_shards(bytes).round()), [7.0, 3.0, 1.0, 7.0]);
    assert_eq!([repair.reed_solomon_bytes, repair.reed_solomon_cross_host_bytes].map(in_shards), [7.0, 6.0]);
    let status = cluster.cli(&["status"]).await.stdout;
    let line = "384 KiB of that, where Reed-Solomon without sums would move 768 KiB; 128 KiB between zones";
    assert!(
        String::from_utf8_lossy(&status).replace(".0 ", " ").contains(line),
        "{}",
        String::from_utf8_lossy(&status)
    );
    let metrics = fetch(&cluster.coordinator, "GET /metrics", None).await.body;
    for (series, shards) in [("cross_host", 3), ("cross_zone", 1), ("reed_solomon_cross_host", 6)] {
        assert!(metrics.contains(&format!("regrow_repair_{series}_bytes_total {}\n", shards << 17)), "{metrics}");
    }
    cluster.check_without(&[("k".into(), 7 << 17)], &[&[1]]).await;
}

#[tokio::test]
async fn a_wrong_sum_names_only_the_liar_whether_it_has_gathered_or_been_gathered() {
    let mut cluster = patient("rack:hosts=3,per=2").start().await;
    add_nodes_on(&mut cluster, "aabbcc").await;
    let stored = objects("o", 24, &[100_000]);
    cluster.put_all(&stored).await;
    cluster.until_tidy().await;
    let _lying = cluster.put_liar_before(2).await;
    cluster.nodes[0].wipe().await;

    cluster.until_blamed(2, "gave a wrong helper product").await;
    let status = cluster.until_tidy().await;
    assert_eq!(status.nodes.iter().filter(|node| node.faults > 0).count(), 1, "only the liar is blamed");
    let log = cluster.nodes[0].log();
    assert!(log.contains("its sum was wrong") && log.contains("its helper product was wrong"), "{log}");
    cluster.check_without(&stored, &[&[1, 2, 3]]).await;
}

#[tokio::test]
async fn a_gatherer_is_not_blamed_for_a_term_that_was_wrong_only_once() {
    let mut cluster = patient("rack:hosts=3,per=2").start().await;
    add_nodes_on(&mut cluster, "aabbcc").await;
    cluster.put_all(&objects("o", 24, &[100_000])).await;
    cluster.until_tidy().await;
    let _lying = cluster.put_passing_liar_before(2).await;
    cluster.nodes[0].wipe().await;

    cluster.until_whole_and_tidy().await;
    let status = cluster.until_tidy().await;
    assert!(cluster.nodes[0].log().contains("one of these nodes has made a sum wrong"), "{}", cluster.nodes[0].log());
    let gatherer = status.nodes.iter().find(|node| node.address == cluster.nodes[3].url);
    assert_eq!(gatherer.unwrap().faults, 0);
}

#[tokio::test]
async fn a_gatherer_that_dies_or_hangs_costs_one_retry() {
    for signal in [Signal::KILL, Signal::STOP] {
        let mut cluster = patient("rs:n=6,k=3").with("suspect_after", "10s").start().await;
        let mut proxies = Proxies::default();
        cluster.add_adjusted_proxied_nodes(6, &mut proxies, on_hosts("aabbcc", 0)).await;
        cluster.put("k", 2_000_000).await;
        cluster.until_tidy().await;
        proxies.peers[2..].iter().for_each(|proxy| proxy.stall_transfers());
        cluster.nodes[0].wipe().await;
        // The gatherer sends nothing until it has its neighbour's product.
        let stalled = async || (2..6).find(|&number| proxies.peers[number].stalls() > 0).ok_or("none".into());
        let gatherer = until("a helper is sending", stalled).await ^ 1;
        cluster.nodes[gatherer].signal(signal);
        proxies.peers[2..].iter().for_each(|proxy| proxy.release());

        cluster
            .until_status("the shard is rebuilt", |status| status.repair.as_ref().unwrap().shards_rebuilt == 1)
            .await;
        let log = cluster.coordinator.log();
        assert_eq!(log.matches("a rebuild failed").count() + log.matches("a rebuild was given up").count(), 1, "{log}");
        cluster.nodes[gatherer].kill().await;
        cluster.check_without(&[("k".into(), 2_000_000)], &[&[1, gatherer ^ 1]]).await;
    }
}

#[tokio::test]
async fn a_caller_that_stops_reading_its_sums_holds_up_no_other() {
    const DATA_LEN: usize = 3 << 20;
    let mut cluster = patient("rs:n=4,k=3").start().await;
    add_nodes_on(&mut cluster, "aaaa").await;
    cluster.put("k", DATA_LEN).await;
    cluster.until_whole_and_tidy().await;
    let mut holdings = Vec::new();
    for node in &cluster.nodes {
        holdings.push(node.inventory().await.remove(0));
    }
    let helper = |number: usize| v1::Helper {
        seat: Some(v1::Seat {
            index: holdings[number].index,
            node: cluster.nodes[number].number(),
            url: cluster.nodes[number].url.clone(),
        }),
        digest: holdings[number].digest.clone(),
        receiver: holdings[0].index,
    };
    let v1::Holding { stripe, index, digest, .. } = holdings[0].clone();
    let item = v1::helper_products_request::Item {
        shard: Some(v1::ShardName { stripe, index, digest }),
        code: codes::from_profile(&"rs:n=4,k=3".parse().unwrap()).unwrap().description().into(),
        lost: holdings[3].index,
        data_len: DATA_LEN as u32,
        helpers: holdings[..3].iter().map(|holding| holding.index).collect(),
        gathered: vec![helper(1), helper(2)],
    };

    // Each call takes the gatherer's whole budget.
    let request = v1::HelperProductsRequest { node: cluster.nodes[0].number(), items: vec![item; 12] };
    let mut unread = Vec::new();
    for _ in 0..2 {
        let mut sums =
            NodeClient::new(cluster.nodes[0].channel()).helper_products(request.clone()).await.unwrap().into_inner();
        let first = tokio::time::timeout(PATIENCE, sums.message()).await.expect("the gatherer answers");
        assert_eq!(first.unwrap().unwrap().faults, []);
        unread.push(sums);
    }
}
