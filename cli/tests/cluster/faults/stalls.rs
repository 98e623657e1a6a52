//! Peers that stop without dying: others serve in their place, and little moves meanwhile.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use futures::TryStreamExt;
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::io::InspectReader;

use crate::harness::{Proxies, STRIPE, ShardBodies, data, in_both_stores, settled, traffic, until};

in_both_stores!(
    a_helper_frozen_in_a_repair_is_given_up_for_the_other_nodes,
    a_node_frozen_in_a_read_or_a_write_is_gone_round,
    a_stalled_put_get_or_repair_of_a_large_object_moves_only_a_few_stripes,
);

async fn a_helper_frozen_in_a_repair_is_given_up_for_the_other_nodes(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(0).with("suspect_after", "5s").start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    cluster.put("k", 2_000_000).await;
    let before = cluster.until_tidy().await.repair.unwrap();
    proxies.peers[1].stall_transfers();
    cluster.nodes[0].wipe().await;
    proxies.peers[1].until_stalled().await;
    cluster.nodes[1].signal(Signal::STOP);

    let rebuilt = before.shards_reconstructed + 1;
    cluster
        .until_status("the shard is rebuilt", |status| status.repair.as_ref().unwrap().shards_reconstructed == rebuilt)
        .await;
    cluster.nodes[1].signal(Signal::CONT);
    proxies.peers[1].release();
    cluster.until_tidy().await;
    cluster.check_without(&[("k".into(), 2_000_000)], &[&[2, 3]]).await;
}

async fn a_node_frozen_in_a_read_or_a_write_is_gone_round(bodies: ShardBodies) {
    let setup = bodies.nodes(0).with("suspect_after", "5s");
    let mut cluster = setup.start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    cluster.put("read", 2_000_000).await;
    cluster.until_tidy().await;
    let holders = cluster.holders("read").await;
    let node = &cluster.nodes[holders[0]];
    let proxy = &proxies.clients[holders[0]];
    proxy.stall_transfers();
    tokio::join!(cluster.check("read", 2_000_000), async {
        proxy.until_stalled().await;
        node.signal(Signal::STOP);
    });
    node.signal(Signal::CONT);
    proxy.release();

    // Another client, which has no reason yet to avoid any node.
    let client = cluster.setup.client().coordinators([&cluster.coordinator.url]).build().unwrap();
    let bytes = data("written", STRIPE + 100_000);
    let (mut input, reader) = tokio::io::duplex(64 << 10);
    let node = &cluster.nodes[holders[1]];
    let proxy = &proxies.clients[holders[1]..][..1];
    let before = traffic(proxy);
    let feed = async {
        input.write_all(&bytes[..STRIPE]).await.unwrap();
        let begun = async || (traffic(proxy) > before + 100_000).then_some(()).ok_or("nothing".into());
        until("a shard is on its way to the node", begun).await;
        node.signal(Signal::STOP);
        input.write_all(&bytes[STRIPE..]).await.unwrap();
        input.shutdown().await.unwrap();
    };
    tokio::join!(client.put("b", "written").send(reader), feed).0.unwrap();
    cluster.check("written", bytes.len()).await;
    node.signal(Signal::CONT);
    cluster.until_tidy().await;
    cluster.check_without(&[("written".into(), bytes.len())], &[&holders[2..4]]).await;
}

async fn a_stalled_put_get_or_repair_of_a_large_object_moves_only_a_few_stripes(bodies: ShardBodies) {
    const STRIPES: usize = 20;
    let stripe = STRIPE as u64;
    let mut cluster = bodies.nodes(0).with("suspect_after", "1m").start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    cluster.client.ensure_bucket("b").await.unwrap();
    let bytes = data("large", STRIPES * STRIPE);

    // Four nodes cannot make a stripe safe, so the put can finish none.
    cluster.nodes[..2].iter().for_each(|node| node.signal(Signal::STOP));
    let taken = Arc::new(AtomicU64::new(0));
    let source = InspectReader::new(&bytes[..], |run| _ = taken.fetch_add(run.len() as u64, SeqCst));
    let thaw = async {
        let taken = settled(2 * stripe, || taken.load(SeqCst)).await;
        cluster.nodes[..2].iter().for_each(|node| node.signal(Signal::CONT));
        assert!(taken <= 6 * stripe, "a stalled put took in {taken} bytes");
    };
    tokio::join!(cluster.client.put("b", "large").send(source), thaw).0.unwrap();
    cluster.until_tidy().await;

    let mut download = cluster.client.get("b", "large").await.unwrap();
    let before = traffic(&proxies.clients);
    let mut read = download.try_next().await.unwrap().unwrap().to_vec();
    let fetched = settled(2 * stripe, || traffic(&proxies.clients) - before).await;
    assert!(fetched <= 6 * stripe, "a stalled get fetched {fetched} bytes");
    download.into_reader().read_to_end(&mut read).await.unwrap();
    assert!(read == bytes);

    // Without one helper's products the newcomer can finish nothing, and must stop asking the others.
    let before = traffic(&proxies.peers);
    proxies.peers[1].stall_transfers();
    cluster.nodes[0].wipe().await;
    proxies.peers[1].until_stalled().await;
    let sent = settled(0, || traffic(&proxies.peers) - before).await;
    proxies.peers[1].release();
    assert!(sent <= 20 << 20, "a stalled repair was sent {sent} bytes");
    cluster.until_tidy().await;
    assert!(traffic(&proxies.peers) - before > 30 << 20, "the whole repair is larger than that bound");
    cluster.check_without(&[("large".into(), bytes.len())], &[&[2, 3]]).await;
}
