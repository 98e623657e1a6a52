//! Whole stripes that are read as plain HTTP bodies.

use super::{calls, patient};
use crate::{
    harness::{NEEDLE_LEN, Proxies, STRIPE, data, flip_in_file, until},
    raw::fetch,
};

const PLAIN: &str = "Node/ReadShardPlain";

#[tokio::test]
async fn only_what_its_stripes_checksum_covers_is_read_without_frames() {
    let cluster = patient(6).start().await;
    cluster.put("k", STRIPE).await;
    let part = cluster.client.get("b", "k").await.unwrap().range(1..).unwrap().bytes().await.unwrap();
    assert!(part == data("k", STRIPE)[1..]);
    assert_eq!(calls(&cluster.nodes, PLAIN).await, 0);

    let with_frames = calls(&cluster.nodes, "Node/ReadShard").await;
    cluster.check("k", STRIPE).await;
    assert!(calls(&cluster.nodes, PLAIN).await > 0);
    assert_eq!(calls(&cluster.nodes, "Node/ReadShard").await, with_frames);
}

#[tokio::test]
async fn a_bit_that_flips_on_the_way_is_never_returned() {
    let mut cluster = patient(0).start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    for len in [30_000, STRIPE] {
        cluster.put("k", len).await;
        let proxy = &proxies.clients[cluster.holders("k").await[0]];
        // Another try has other bytes, as the proxy misses those that lie across two of its reads.
        let mut needles = (0..).step_by(NEEDLE_LEN);
        until("a read has been corrupted", async || {
            proxy.corrupt(&data("k", len)[needles.next().unwrap()..][..NEEDLE_LEN]);
            cluster.check("k", len).await;
            (!proxy.has_yet_to_corrupt()).then_some(()).ok_or("none".into())
        })
        .await;
    }
}

#[tokio::test]
async fn damage_that_ends_a_body_early_is_read_round_and_repaired() {
    let cluster = patient(6).with("default_profile", "rs:n=6,k=4").start().await;
    cluster.put("k", 4 << 20).await;
    cluster.until_tidy().await;
    let (number, shard) = cluster.shard("k", 0, 0).await;
    let last_bytes = &shard[shard.len() - NEEDLE_LEN..];
    assert!(cluster.nodes[number].volume_files().iter().any(|file| flip_in_file(file, last_bytes)));

    cluster.check("k", 4 << 20).await;
    cluster.until_blamed(number, "found shard 0").await;
    cluster.until_tidy().await;
    assert!(cluster.shard("k", 0, 0).await.1 == shard);
}

#[tokio::test]
async fn the_route_needs_a_token_and_takes_no_form() {
    const TOKEN: &str = "a-token-of-the-cluster";
    let cluster = patient(6).with("token", TOKEN).start().await;
    let node = &cluster.nodes[0];
    let bearer = format!("Bearer {TOKEN}");
    assert_eq!(fetch(node, "POST /shards/read", None).await.code, 401);
    assert_eq!(fetch(node, "POST /shards/read", Some(&bearer)).await.code, 415);

    cluster.put("k", STRIPE).await;
    cluster.check("k", STRIPE).await;
    let holder = &cluster.nodes[cluster.holders("k").await[0]];
    let metrics = fetch(holder, "GET /metrics", Some(&bearer)).await.body;
    assert!(!metrics.contains("Node/ReadShard\""), "the client's token was not taken for a plain read");
}
