//! Hosts that are network namespaces, so that the kernel counts what goes between them. It needs root and iproute2.
//!
//! Each host has one link to a switch, which is a namespace too. The caller has a link of its own to that.

use std::process::Command;

use super::{Cluster, Setup, image::must_succeed};

pub struct Namespaces {
    /// The start of the names of the namespaces, and the name of the caller's link.
    name: String,
    /// The first three bytes of each address, from the range that is set aside for benchmarks.
    subnet: String,
    hosts: usize,
}

fn run(line: &str) -> String {
    let mut words = line.split(' ');
    must_succeed(Command::new(words.next().unwrap()).args(words))
}

impl Namespaces {
    pub fn of(hosts: usize) -> Self {
        let [a, b] = [rand::random_range(18..=19), rand::random::<u8>()];
        let namespaces = Self { name: format!("regrow{a}-{b}"), subnet: format!("198.{a}.{b}"), hosts };
        let (name, switch) = (&namespaces.name, namespaces.switch());
        run(&format!("ip netns add {switch}"));
        run(&format!("ip -n {switch} link add name switch up type bridge"));
        run(&format!("ip link add name {name} up type veth peer name outside netns {switch}"));
        run(&format!("ip -n {switch} link set dev outside master switch up"));
        run(&format!("ip address add {}/24 dev {name}", namespaces.outside_address()));
        for host in 0..hosts {
            let namespace = namespaces.namespace(host);
            run(&format!("ip netns add {namespace}"));
            run(&format!("ip -n {namespace} link add name eth0 up type veth peer name port{host} netns {switch}"));
            run(&format!("ip -n {switch} link set dev port{host} master switch up"));
            run(&format!("ip -n {namespace} address add {}/24 dev eth0", namespaces.address(host)));
            run(&format!("ip -n {namespace} link set dev lo up"));
        }
        namespaces
    }

    fn switch(&self) -> String {
        format!("{}-switch", self.name)
    }

    fn namespace(&self, host: usize) -> String {
        format!("{}-{host}", self.name)
    }

    pub fn address(&self, host: usize) -> String {
        format!("{}.{}", self.subnet, host + 1)
    }

    fn outside_address(&self) -> String {
        format!("{}.254", self.subnet)
    }

    /// A program and its arguments that start another on a host, as the same process.
    pub fn wrapper(&self, host: usize) -> Vec<String> {
        vec!["ip".into(), "netns".into(), "exec".into(), self.namespace(host)]
    }

    /// All that the hosts have sent on their links, with the headers of every layer.
    pub fn bytes_sent(&self) -> u64 {
        let counter =
            |host| run(&format!("ip netns exec {} cat /sys/class/net/eth0/statistics/tx_bytes", self.namespace(host)));
        (0..self.hosts).map(|host| counter(host).trim().parse::<u64>().unwrap()).sum()
    }

    /// Limits each host's link in both directions.
    pub fn limit(&self, megabits: u32) {
        let shaping = format!("root tbf rate {megabits}mbit burst 128kb latency 50ms");
        for host in 0..self.hosts {
            run(&format!("tc -n {} qdisc add dev eth0 {shaping}", self.namespace(host)));
            run(&format!("tc -n {} qdisc add dev port{host} {shaping}", self.switch()));
        }
    }

    /// A cluster without nodes, whose coordinator is on none of the hosts.
    pub async fn start_cluster(&self, mut setup: Setup) -> Cluster {
        setup.host = self.outside_address();
        setup.with("insecure", true).start().await
    }

    pub async fn add_disks(&self, cluster: &mut Cluster, host: usize, disks: usize) {
        let adjust = |_, node: &mut super::Daemon| {
            node.wrapper = self.wrapper(host);
            node.set("listen", format!("{}:0", self.address(host)));
            node.set("host", format!("host{host}"));
        };
        cluster.add_nodes(disks, adjust).await;
    }
}

impl Drop for Namespaces {
    /// The links go with the switch.
    fn drop(&mut self) {
        for namespace in (0..self.hosts).map(|host| self.namespace(host)).chain([self.switch()]) {
            let _or_it_was_never_made = Command::new("ip").args(["netns", "delete", &namespace]).output();
        }
    }
}
