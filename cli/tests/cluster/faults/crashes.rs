//! SIGKILL in the middle of a put or a move.

use std::{process::Stdio, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::io::AsyncWriteExt;

use crate::harness::{Cluster, Proxies, STRIPE, ShardBodies, data, in_both_stores, objects, seed, until};

in_both_stores!(
    a_put_is_all_or_nothing_whoever_is_killed_and_its_leftovers_are_collected,
    a_drain_keeps_its_source_when_the_destination_and_another_node_die,
);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Client,
    Node,
    Coordinator,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    /// One stripe is on the nodes, and the input has not ended.
    Streaming,
    /// Just after the last stripe has reached its first node: around its syncs and the commit.
    Ending,
}

/// Overwrites `k` from the command line, kills someone meanwhile, and says whether the put succeeded.
async fn interrupted_put(cluster: &mut Cluster, bytes: &[u8], victim: Victim, moment: Moment, lag: Duration) -> bool {
    let before = cluster.held().await;
    let mut command = cluster.command(&["put", "-", "b/k"]);
    let mut put = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let mut input = put.stdin.take();
    input.as_mut().unwrap().write_all(bytes).await.unwrap();
    if moment == Moment::Ending {
        input = None;
    }
    let arrived = async || (!cluster.held().await.is_subset(&before)).then_some(()).ok_or("none".into());
    until("a new shard arrives", arrived).await;
    tokio::time::sleep(lag).await;
    let daemon = match victim {
        Victim::Client => {
            put.start_kill().unwrap();
            None
        }
        Victim::Node => Some(&mut cluster.nodes[0]),
        Victim::Coordinator => Some(&mut cluster.coordinator),
    };
    if let Some(daemon) = daemon {
        daemon.kill().await;
        daemon.start().await;
    }
    drop(input);
    put.wait().await.unwrap().success()
}

async fn a_put_is_all_or_nothing_whoever_is_killed_and_its_leftovers_are_collected(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(6).with("suspect_after", "5s").start().await;
    cluster.put("k", 10_000).await;
    let mut old = data("k", 10_000);
    let mut rng = StdRng::seed_from_u64(seed());
    for moment in [Moment::Streaming, Moment::Ending, Moment::Ending] {
        for victim in [Victim::Client, Victim::Node, Victim::Coordinator] {
            let len = rng.random_range(1..200_000) + if moment == Moment::Streaming { STRIPE } else { 0 };
            let new = data(&format!("{len}"), len);
            let lag = Duration::from_micros(rng.random_range(0..20_000));
            cluster.until_healthy().await;
            let acknowledged = interrupted_put(&mut cluster, &new, victim, moment, lag).await;
            let read = cluster.client.get("b", "k").await.unwrap().bytes().await.unwrap().to_vec();
            match (victim, moment) {
                (Victim::Client, Moment::Streaming) => assert!(!acknowledged && read == old),
                // The commit of a dead client may still be on its way, so a later put settles the key.
                (Victim::Client, Moment::Ending) => assert!(read == new || (read == old && !acknowledged)),
                _ => assert!(acknowledged && read == new, "the put did not outlast {victim:?} at {moment:?}"),
            }
            old = read;
        }
    }
    cluster.shorten_grace().await;
    cluster.until_tidy().await;
    assert!(cluster.client.get("b", "k").await.unwrap().bytes().await.unwrap() == old);
}

async fn a_drain_keeps_its_source_when_the_destination_and_another_node_die(bodies: ShardBodies) {
    let mut cluster = bodies.nodes(0).start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    let objects = objects("o", 4, &[400_000]);
    cluster.put_all(&objects).await;
    cluster.until_tidy().await;
    cluster.add_proxied_nodes(3, &mut proxies).await;
    let source = cluster.nodes[0].inventory().await;

    proxies.peers[0].stall_transfers();
    cluster.cli(&["drain", "node0", "--no-wait"]).await.ok();
    proxies.peers[0].until_stalled().await;
    let moving = cluster.until_status("a move shows", |status| !status.repair.as_ref().unwrap().active.is_empty());
    let active = moving.await.repair.unwrap().active.swap_remove(0);
    assert_eq!((&*active.method, &active.helpers[..]), ("copy", &[cluster.nodes[0].id.clone()][..]));
    let destination = cluster.nodes.iter().position(|node| node.id == active.newcomer).unwrap();
    cluster.nodes[1].kill().await;
    cluster.nodes[destination].kill().await;
    cluster.until_noticed().await;
    assert_eq!(cluster.nodes[0].inventory().await, source);
    cluster.check_all(&objects).await;

    proxies.peers[0].release();
    cluster.lose(1).await;
    cluster.lose(destination).await;
    cluster.until_tidy().await;
    assert_eq!(cluster.nodes[0].inventory().await, []);
    cluster.check_without(&objects, &[&[0, 2, 3]]).await;
}
