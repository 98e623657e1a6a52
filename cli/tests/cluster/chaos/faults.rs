//! The faults of the chaos run, and the cluster that they are done to.

use std::{ops::Range, time::Duration};

use rustix::process::Signal;
use tokio::time::sleep;

use crate::harness::{Cluster, Daemon, FakeClock, Proxies, Proxy, Setup};

pub const HOSTS: usize = 3;
const NODES_A_HOST: usize = 3;
pub const NODES: usize = HOSTS * NODES_A_HOST;
const CRASHES_OF_A_LOOP: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill,
    Freeze,
    CrashLoop,
    NoDescriptors,
    FailingWrites,
    /// Only for a node that spills its shards.
    HungReads,
    /// Calls to the node are refused. Its own get through.
    Deaf,
    /// Calls to the node get through, and their answers do not.
    Unanswering,
    /// Its heartbeats are refused. Calls to it get through.
    Mute,
}

impl Fault {
    pub const OF_NODES: [Self; 9] = [
        Self::Kill,
        Self::Freeze,
        Self::CrashLoop,
        Self::NoDescriptors,
        Self::FailingWrites,
        Self::HungReads,
        Self::Deaf,
        Self::Unanswering,
        Self::Mute,
    ];
    pub const OF_THE_COORDINATOR: [Self; 3] = [Self::Kill, Self::Freeze, Self::CrashLoop];

    pub fn suits_node(self, number: usize) -> bool {
        self != Self::HungReads || spills(number)
    }
}

/// The numbers of a host's nodes. The coordinator runs on host 0.
pub fn nodes_of(host: usize) -> Range<usize> {
    host * NODES_A_HOST..(host + 1) * NODES_A_HOST
}

fn spills(number: usize) -> bool {
    number % 2 == 1
}

/// The proxies on all of the nodes' connections.
pub struct Links {
    to_nodes: Proxies,
    to_the_coordinator: Vec<Proxy>,
}

/// One node's share of those.
pub struct NodeLinks<'a> {
    inward: [&'a Proxy; 2],
    heartbeats: &'a Proxy,
}

impl Links {
    pub fn of(&self, number: usize) -> NodeLinks<'_> {
        let inward = [&self.to_nodes.peers[number], &self.to_nodes.clients[number]];
        NodeLinks { inward, heartbeats: &self.to_the_coordinator[number] }
    }
}

/// Whether the hosts' clocks can be set wrong, which needs libfaketime.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clocks {
    Real,
    Fake,
}

/// A cluster whose timeouts are so short that many absences count as losses. With it come its hosts' fake clocks, if any.
pub async fn start_cluster(clocks: Clocks) -> (Cluster, Links, Vec<FakeClock>) {
    let setup = Setup::new(0).with("suspect_after", "750ms").with("lost_after", "1500ms").with("disk_timeout", "1s");
    let mut cluster = setup.with("grace", "4s").with("audit_every", "5s").start().await;
    let hosts = (0..HOSTS).filter(|_| clocks == Clocks::Fake);
    let clocks: Vec<_> = hosts.map(|host| FakeClock::new(&cluster, &format!("host{host}"))).collect();
    if let Some(clock) = clocks.first() {
        clock.give_to(&mut cluster.coordinator);
        cluster.coordinator.restart().await;
    }
    let mut to_the_coordinator = Vec::new();
    for _ in 0..NODES {
        let proxy = Proxy::start(&cluster.setup.host).await;
        proxy.lead_to(cluster.coordinator.address());
        to_the_coordinator.push(proxy);
    }
    let adjust = |number: usize, node: &mut Daemon| {
        node.set("coordinator", &to_the_coordinator[number].url);
        let host = number / NODES_A_HOST;
        node.set("host", format!("host{host}"));
        if let Some(clock) = clocks.get(host) {
            clock.give_to(node);
        }
        node.survive_failing_writes();
        // So that the vacuum is at work during most faults.
        node.set("volume_size", "1MiB");
        if spills(number) {
            node.set("spill_above", "4KiB");
        }
    };
    let mut to_nodes = Proxies::default();
    cluster.add_adjusted_proxied_nodes(NODES, &mut to_nodes, adjust).await;
    (cluster, Links { to_nodes, to_the_coordinator }, clocks)
}

/// Does a fault to a daemon, and mends it when `meanwhile` has ended. Only a node has `links`.
pub async fn inflict(
    fault: Fault,
    daemon: &mut Daemon,
    links: Option<NodeLinks<'_>>,
    meanwhile: impl Future<Output = ()>,
) {
    match fault {
        Fault::Kill | Fault::CrashLoop => {
            daemon.kill().await;
            for crash in (1..CRASHES_OF_A_LOOP).filter(|_| fault == Fault::CrashLoop) {
                daemon.start().await;
                sleep(Duration::from_millis(100) * crash).await;
                daemon.kill().await;
            }
            meanwhile.await;
            daemon.start().await;
        }
        Fault::Freeze => {
            daemon.signal(Signal::STOP);
            meanwhile.await;
            daemon.signal(Signal::CONT);
        }
        Fault::NoDescriptors | Fault::FailingWrites => {
            if fault == Fault::NoDescriptors {
                daemon.exhaust_descriptors()
            } else {
                daemon.fail_writes()
            }
            meanwhile.await;
            daemon.lift_limits();
            daemon.until_writable().await;
        }
        Fault::HungReads => {
            let hung = daemon.hang_reads();
            meanwhile.await;
            hung.release();
        }
        Fault::Deaf | Fault::Unanswering | Fault::Mute => {
            let NodeLinks { inward, heartbeats } = links.expect("only nodes are cut off");
            match fault {
                Fault::Deaf => inward.into_iter().for_each(Proxy::refuse),
                Fault::Unanswering => inward.into_iter().for_each(Proxy::stall_answers),
                _ => heartbeats.refuse(),
            }
            meanwhile.await;
            inward.into_iter().chain([heartbeats]).for_each(Proxy::release);
        }
    }
}
