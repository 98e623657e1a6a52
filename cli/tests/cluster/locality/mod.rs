//! Repair on a few hosts with several disks each.

mod gatherers;
#[cfg(target_os = "linux")]
mod namespaces;
mod racks;

use crate::harness::{Cluster, Daemon, Setup};

/// No node may count as suspect just because the machine is busy, as repair would then take another way.
fn patient(profile: &str) -> Setup {
    Setup::new(0).with("suspect_after", "1m").with("default_profile", profile)
}

/// Puts each node on the host that has its letter.
fn on_hosts(hosts: &str, first: usize) -> impl Fn(usize, &mut Daemon) {
    move |number, node| node.set("host", &hosts[number - first..][..1])
}

async fn add_nodes_on(cluster: &mut Cluster, hosts: &str) {
    cluster.add_nodes(hosts.len(), on_hosts(hosts, cluster.nodes.len())).await;
}
