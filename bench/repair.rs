//! Rebuilding a whole node, and the bytes that a small range moves.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures::future::join_all;
use tokio::net::TcpListener;

use crate::{
    MIB, Mode, RS, Table,
    harness::Cluster,
    link::Link,
    load::{megabytes_a_second, seconds},
    usage::settle_disk,
};

const USER_BYTES: usize = 512 * MIB;
const MEGABITS: f64 = 200.0;

/// Seconds, bytes rebuilt, and bytes read from disk.
type Rebuild = (f64, f64, f64);

pub async fn run(table: &mut Table) {
    for mode in Mode::BOTH {
        let mut set = |measure: &str, value| table.set(measure, mode.column(), value);
        let (range_bytes, ours) = rebuilds(mode, None).await;
        let (_, rs) = rebuilds(mode, Some(RS)).await;
        set("a 4 KiB range of a large object, KiB moved", range_bytes / 1024.0);
        for (link, ours, rs) in [("at 200 Mbit/s", ours[1], rs[1]), ("unlimited", ours[0], rs[0])] {
            set(&format!("rebuild {link}, MB/s of lost bytes"), megabytes_a_second(ours.1 as usize, ours.0));
            set(&format!("rebuild {link}, speed over `{RS}` per lost byte"), (ours.1 / ours.0) / (rs.1 / rs.0));
            set(&format!("rebuild {link}, speed over `{RS}` per user byte"), rs.0 / ours.0);
            set(&format!("rebuild {link}, seconds per GB of user data"), ours.0 * 1e9 / USER_BYTES as f64);
        }
        set("rebuild, disk bytes read per user byte", ours[0].2 / USER_BYTES as f64);
        set(&format!("`{RS}`: rebuild, disk bytes read per user byte"), rs[0].2 / USER_BYTES as f64);
    }
}

/// On six nodes every lost shard goes to the one replacement, so all that the helpers send shares its link.
async fn rebuilds(mode: Mode, profile: Option<&str>) -> (f64, [Rebuild; 2]) {
    let (mut cluster, link) = (mode.setup(0).start().await, Arc::new(Link::default()));
    let host = cluster.setup.host.clone();
    let listen = async || TcpListener::bind((host.as_str(), 0)).await.unwrap();
    let proxies = join_all((0..6).map(|_| listen())).await;
    let mut addresses = Vec::new();
    for _ in 0..6 {
        addresses.push(listen().await.local_addr().unwrap().to_string());
    }
    let advertised: Vec<_> = proxies.iter().map(|proxy| proxy.local_addr().unwrap()).collect();
    proxies.into_iter().zip(&addresses).for_each(|(proxy, address)| link.carry(proxy, address));
    cluster
        .add_nodes(6, |number, node| {
            node.set("listen", &addresses[number]);
            node.set("advertise_client", &addresses[number]);
            node.set("advertise", advertised[number]);
        })
        .await;
    cluster.client.create_bucket("b", profile.map(|spec| spec.parse().unwrap()).as_ref()).await.unwrap();
    cluster.put("large", USER_BYTES).await;
    cluster.until_healthy().await;

    // A new client, with its calls to the coordinator counted too.
    let proxy = listen().await;
    let client = cluster.setup.client().coordinators([proxy.local_addr().unwrap().to_string()]).peer_addresses(true);
    link.carry(proxy, cluster.coordinator.address());
    let before = link.bytes.load(Ordering::Relaxed);
    let download = client.build().unwrap().get("b", "large").await.unwrap();
    download.range(300_000_000..300_004_096).unwrap().bytes().await.unwrap();
    let range_bytes = (link.bytes.load(Ordering::Relaxed) - before) as f64;

    let unlimited = replace(&mut cluster, 0).await;
    link.limit(MEGABITS);
    (range_bytes, [unlimited, replace(&mut cluster, 6).await])
}

async fn replace(cluster: &mut Cluster, victim: usize) -> Rebuild {
    cluster.nodes[victim].kill().await;
    // The replacement is started, and kept from work until the clock runs.
    cluster.until_node_is(victim, "suspect").await;
    cluster.add_nodes(1, |_, _| ()).await;
    settle_disk();
    let admin = cluster.client.admin();
    let before = admin.status().await.unwrap().repair.unwrap();
    let took = seconds(async {
        admin.forget(&cluster.nodes[victim].id).await.unwrap();
        while admin.status().await.is_ok_and(|status| status.surveying || status.repair.unwrap().pending > 0) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
    let after = cluster.until_healthy().await.repair.unwrap();
    (took, (after.bytes_rebuilt - before.bytes_rebuilt) as f64, (after.disk_read_bytes - before.disk_read_bytes) as f64)
}
