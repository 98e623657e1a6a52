//! Bytes between hosts, as the kernel counts them. The bounds are figures, so that no change of a code can move them.

use futures::future::join_all;
use regrow_client::reports::RepairStatus;

use super::patient;
use crate::harness::{Cluster, Daemon, namespaces::Namespaces};

const DISKS: usize = 4;
/// Enough for heartbeats and new connections to be a small part of what is sent.
const USER_BYTES: usize = 192 << 20;

struct Hosts {
    cluster: Cluster,
    // After the cluster, so that it outlives the processes.
    namespaces: Namespaces,
    before: (u64, RepairStatus),
}

impl Hosts {
    /// The bytes between hosts since the last call, once all is whole, and those that were rebuilt and read for that.
    async fn cost(&mut self) -> [f64; 3] {
        let repair = self.cluster.until_healthy().await.repair.unwrap();
        let sent = self.namespaces.bytes_sent();
        let (sent_before, before) = std::mem::replace(&mut self.before, (sent, repair.clone()));
        let (sent, claimed) = (sent - sent_before, repair.cross_host_bytes - before.cross_host_bytes);
        assert!(
            claimed == 0 || (claimed..claimed * 105 / 100).contains(&sent),
            "{sent} bytes, and `status` says {claimed}"
        );
        [sent, repair.bytes_rebuilt - before.bytes_rebuilt, repair.disk_read_bytes - before.disk_read_bytes]
            .map(|bytes| bytes as f64)
    }
}

async fn check(profile: &str, hosts: usize, most_for_a_disk: f64, most_read: f64) {
    let namespaces = Namespaces::of(hosts + 1);
    let mut cluster = namespaces.start_cluster(patient(profile)).await;
    for host in 0..hosts {
        namespaces.add_disks(&mut cluster, host, DISKS).await;
    }
    cluster.put("k", USER_BYTES).await;
    let mut all = Hosts { cluster, namespaces, before: Default::default() };
    all.cost().await;

    all.cluster.lose(0).await;
    let [sent, lost, read] = all.cost().await;
    println!("{profile}, a disk: {:.3} between hosts and {:.2} read for each lost byte", sent / lost, read / lost);
    assert!(sent / lost <= most_for_a_disk && read / lost <= most_read);

    let dead = DISKS..2 * DISKS;
    join_all(all.cluster.nodes[dead.clone()].iter_mut().map(Daemon::stop)).await;
    all.namespaces.add_disks(&mut all.cluster, hosts, 1).await;
    for number in dead {
        all.cluster.lose(number).await;
    }
    for _ in 1..DISKS {
        all.namespaces.add_disks(&mut all.cluster, hosts, 1).await;
    }
    let [sent, ..] = all.cost().await;
    println!("{profile}, a host: {:.3} between hosts for each byte of user data", sent / USER_BYTES as f64);
    assert!(sent / USER_BYTES as f64 <= 1.05);
    all.cluster.check_without(&[("k".into(), USER_BYTES)], &[&[8, 9, 10, 11, 1]]).await;
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn reed_solomon_sends_one_sum_for_each_host_that_has_to_help() {
    check("rs:n=9,k=5", 3, 1.05, 5.5).await;
    check("rs:n=12,k=8", 4, 2.1, 8.8).await;
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_rack_code_sends_what_was_lost() {
    check("rack:hosts=4,per=3", 4, 1.05, 5.5).await;
    check("rack:hosts=6,per=3", 6, 1.05, 5.5).await;
}
