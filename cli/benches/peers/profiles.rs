//! What each profile stores, and what the loss of a node makes the others send and read.

use regrow_client::Profile;
use regrow_codec::planner;

use crate::{
    MIB, Mode, RS, Table,
    harness::proxy::{Proxies, traffic},
    repair::replace,
    table::{DISK, PLANNED_READ, READ, SENT},
};

const USER_BYTES: usize = 1024 * MIB;
const SPECS: [&str; 6] =
    [RS, "nmbr:n=6,k=4,d=5", "pm-mbr:n=6,k=4,d=5,form=transfer", "clay:n=6,k=4", "rs:n=12,k=8", "clay:n=12,k=8"];

pub async fn compare(table: &mut Table) {
    for spec in SPECS {
        let profile: Profile = spec.parse().unwrap();
        let mut set = |column, value| table.set(&format!("`{spec}`"), column, value);
        let mut cluster = Mode::Volumes.setup(0).start().await;
        let mut proxies = Proxies::default();
        cluster.add_proxied_nodes(profile.n(), &mut proxies).await;
        cluster.client.create_bucket("b", Some(&profile)).await.unwrap();
        cluster.put("large", USER_BYTES).await;
        cluster.until_healthy().await;
        set(DISK, cluster.nodes.iter().map(|node| node.disk_bytes()).sum::<u64>() as f64 / USER_BYTES as f64);

        let helpers = 1..profile.n();
        cluster.nodes[helpers.clone()].iter().for_each(|node| node.drop_cached_volumes());
        let read_by =
            |nodes: &[crate::harness::Daemon]| nodes.iter().map(|node| node.io_count("read_bytes")).sum::<u64>();
        let read_before = read_by(&cluster.nodes[helpers.clone()]);
        let sent_before = traffic(&proxies.peers);
        let lost_bytes = replace(&mut cluster, 0).await.rebuilt_bytes;
        set(SENT, (traffic(&proxies.peers) - sent_before) as f64 / lost_bytes);
        set(READ, (read_by(&cluster.nodes[helpers]) - read_before) as f64 / lost_bytes);
        set(PLANNED_READ, planner::figures(&profile).cold_disk_reads);
    }
}
