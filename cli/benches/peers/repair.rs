//! Rebuilding a whole node, and the bytes that a small range moves.

use std::time::Duration;

use crate::{
    MIB, Mode, RS, Table,
    harness::{
        Cluster,
        proxy::{Proxies, Proxy, limit, traffic},
    },
    load::{megabytes_a_second, seconds},
    usage::settle_disk,
};

const USER_BYTES: usize = 512 * MIB;
const MEGABITS: f64 = 200.0;

/// What replacing one node took.
pub struct Rebuild {
    seconds: f64,
    pub rebuilt_bytes: f64,
    disk_read_bytes: f64,
}

impl Rebuild {
    fn bytes_a_second(&self) -> f64 {
        self.rebuilt_bytes / self.seconds
    }
}

/// What one profile's cluster has shown.
struct Measured {
    /// What a read of 4 KiB moved.
    range_bytes: f64,
    unlimited: Rebuild,
    limited: Rebuild,
}

pub async fn run(table: &mut Table) {
    for mode in Mode::BOTH {
        let mut set = |measure: &str, value| table.set(measure, mode.column(), value);
        let ours = rebuilds(mode, None).await;
        let rs = rebuilds(mode, Some(RS)).await;
        set("a 4 KiB range of a large object, KiB moved", ours.range_bytes / 1024.0);
        let links = [("at 200 Mbit/s", &ours.limited, &rs.limited), ("unlimited", &ours.unlimited, &rs.unlimited)];
        for (link, ours, rs) in links {
            let rate = megabytes_a_second(ours.rebuilt_bytes as usize, ours.seconds);
            set(&format!("rebuild {link}, MB/s of lost bytes"), rate);
            set(
                &format!("rebuild {link}, speed over `{RS}` per lost byte"),
                ours.bytes_a_second() / rs.bytes_a_second(),
            );
            set(&format!("rebuild {link}, speed over `{RS}` per user byte"), rs.seconds / ours.seconds);
            set(&format!("rebuild {link}, seconds per GB of user data"), ours.seconds * 1e9 / USER_BYTES as f64);
        }
        let reads = |measured: &Measured| measured.unlimited.disk_read_bytes / USER_BYTES as f64;
        set("rebuild, disk bytes read per user byte", reads(&ours));
        set(&format!("`{RS}`: rebuild, disk bytes read per user byte"), reads(&rs));
    }
}

/// On six nodes every lost shard goes to the one replacement, so all that the helpers send shares its link.
async fn rebuilds(mode: Mode, profile: Option<&str>) -> Measured {
    let mut cluster = mode.setup(0).start().await;
    let mut proxies = Proxies::default();
    cluster.add_proxied_nodes(6, &mut proxies).await;
    cluster.client.create_bucket("b", profile.map(|spec| spec.parse().unwrap()).as_ref()).await.unwrap();
    cluster.put("large", USER_BYTES).await;
    cluster.until_healthy().await;

    // A new client, with its calls to the coordinator counted too.
    let coordinator = Proxy::start(&cluster.setup.host).await;
    coordinator.lead_to(cluster.coordinator.address());
    let client = cluster.setup.client().coordinators([&coordinator.url]).build().unwrap();
    let before = traffic(&proxies.clients);
    client.get("b", "large").await.unwrap().range(100_000_000..100_004_096).unwrap().bytes().await.unwrap();
    let range_bytes = (traffic(&proxies.clients) - before + traffic(&[coordinator])) as f64;

    let unlimited = replace(&mut cluster, 0).await;
    limit(&proxies.peers, MEGABITS);
    Measured { range_bytes, unlimited, limited: replace(&mut cluster, 6).await }
}

pub async fn replace(cluster: &mut Cluster, victim: usize) -> Rebuild {
    cluster.nodes[victim].kill().await;
    // The replacement is started, and kept from work until the clock runs.
    cluster.until_node_is(victim, "suspect").await;
    cluster.add_nodes(1, |_, _| ()).await;
    settle_disk();
    let before = cluster.repair_totals().await;
    let took = seconds_until_rebuilt(cluster, &[victim]).await;
    let after = cluster.until_healthy().await.repair.unwrap();
    Rebuild {
        seconds: took,
        rebuilt_bytes: (after.bytes_rebuilt - before.bytes_rebuilt) as f64,
        disk_read_bytes: (after.disk_read_bytes - before.disk_read_bytes) as f64,
    }
}

/// Forgets some nodes that are down, and waits until repair has nothing left to do.
pub async fn seconds_until_rebuilt(cluster: &Cluster, victims: &[usize]) -> f64 {
    let admin = cluster.client.admin();
    seconds(async {
        for &victim in victims {
            admin.forget(&cluster.nodes[victim].id).await.unwrap();
        }
        while admin.status().await.is_ok_and(|status| status.surveying || status.repair.unwrap().pending > 0) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await
}
