//! `regrow server`.

mod disks;
mod growth;
mod host_loss;
mod mixed;
mod mounts;
mod secret;

use regrow_client::reports::ClusterStatus;

use crate::harness::{Setup, servers::Servers};

/// One host that was given no peers, and is running.
async fn lone_host(disks: usize) -> Servers {
    let mut servers = Servers::prepare(Setup::new(0), 1, disks).await;
    servers.hosts[0].settings.remove("peers");
    servers.start_all().await;
    servers
}

/// The host of each member of the catalog, with the last part of its disk's path.
fn members(status: &ClusterStatus) -> Vec<String> {
    let members = status.catalog.iter().flat_map(|catalog| &catalog.members);
    let mut places: Vec<_> =
        members.map(|one| format!("{}/{}", one.host, one.disk.rsplit('/').next().unwrap())).collect();
    places.sort();
    places
}

/// A host is named once for each member that it has.
fn hosts_of_members(status: &ClusterStatus) -> Vec<String> {
    members(status).iter().map(|place| place.split('/').next().unwrap().to_owned()).collect()
}

fn nodes_in(status: &ClusterStatus, state: &str) -> usize {
    status.nodes.iter().filter(|node| node.state == state).count()
}

fn has_notice(status: &ClusterStatus, words: &str) -> bool {
    status.notices.iter().any(|notice| notice.contains(words))
}
