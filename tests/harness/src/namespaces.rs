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

/// The start of a command that runs in a namespace. `ip -n` and `ip netns exec` would copy all mounts too, and so keep
/// another test's file system alive after that has unmounted it.
fn enter(namespace: &str) -> String {
    format!("nsenter --net=/run/netns/{namespace}")
}

impl Namespaces {
    pub fn of(hosts: usize) -> Self {
        let [a, b] = [rand::random_range(18..=19), rand::random::<u8>()];
        let namespaces = Self { name: format!("regrow{a}-{b}"), subnet: format!("198.{a}.{b}"), hosts };
        let (name, switch) = (&namespaces.name, namespaces.switch());
        let in_switch = enter(&switch);
        run(&format!("ip netns add {switch}"));
        run(&format!("{in_switch} ip link add name switch up type bridge"));
        run(&format!("ip link add name {name} up type veth peer name outside netns {switch}"));
        run(&format!("{in_switch} ip link set dev outside master switch up"));
        run(&format!("ip address add {}/24 dev {name}", namespaces.outside_address()));
        for host in 0..hosts {
            let namespace = namespaces.namespace(host);
            let in_host = enter(&namespace);
            run(&format!("ip netns add {namespace}"));
            run(&format!("{in_host} ip link add name eth0 up type veth peer name port{host} netns {switch}"));
            run(&format!("{in_switch} ip link set dev port{host} master switch up"));
            run(&format!("{in_host} ip address add {}/24 dev eth0", namespaces.address(host)));
            run(&format!("{in_host} ip link set dev lo up"));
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
        enter(&self.namespace(host)).split(' ').map(String::from).collect()
    }

    /// All that the hosts have sent on their links, with the headers of every layer.
    pub fn bytes_sent(&self) -> u64 {
        let sent_by = |host| {
            let links = run(&format!("{} ip -json -statistics link show dev eth0", enter(&self.namespace(host))));
            serde_json::from_str::<serde_json::Value>(&links).unwrap()[0]["stats64"]["tx"]["bytes"].as_u64().unwrap()
        };
        (0..self.hosts).map(sent_by).sum()
    }

    /// Has the switch drop all that goes to or from a host, or pass it on again. The host's link stays up, so that
    /// nothing tells a caller but silence.
    pub fn set_cut_off(&self, host: usize, is_cut_off: bool) {
        let switch = if is_cut_off { "nomaster" } else { "master switch" };
        run(&format!("{} ip link set dev port{host} {switch}", enter(&self.switch())));
    }

    /// Limits each host's link in both directions.
    pub fn limit(&self, megabits: u32) {
        let shaping = format!("root tbf rate {megabits}mbit burst 128kb latency 50ms");
        for host in 0..self.hosts {
            run(&format!("{} tc qdisc add dev eth0 {shaping}", enter(&self.namespace(host))));
            run(&format!("{} tc qdisc add dev port{host} {shaping}", enter(&self.switch())));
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
