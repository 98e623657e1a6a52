//! Hosts in network namespaces that fail under a steady load of S3 requests.
//!
//! The full runs also hold each request to [`LONGEST_WAIT`], so they need the machine to themselves.

use std::{fs, time::Duration};

use regrow_client::KeyRights;

use super::{members, nodes_in};
use crate::harness::{
    s3_load::S3Load,
    s3_wire::{Credentials, Request},
    servers::Servers,
};

const LONGEST_WAIT: Duration = Duration::from_secs(5);
const BUCKET: &str = "load";
const TAGS: &str = "<Tagging><TagSet><Tag><Key>kept</Key><Value>yes</Value></Tag></TagSet></Tagging>";

#[derive(Clone, Copy, Debug)]
enum Fault {
    Killed,
    CutOff,
    Rebooted,
    Destroyed,
}

const FAULTS: [Fault; 4] = [Fault::Killed, Fault::CutOff, Fault::Rebooted, Fault::Destroyed];

struct Run {
    servers: Servers,
    load: S3Load,
    key: Credentials,
    longest_wait: Duration,
}

impl Run {
    /// Makes a bucket with a setting and a key, on the hosts that are running.
    async fn begin(servers: Servers) -> Self {
        servers.client.ensure_bucket(BUCKET).await.unwrap();
        let key =
            Credentials::of(&servers.client.admin().create_key("app", [BUCKET], KeyRights::ReadWrite).await.unwrap());
        assert_eq!(
            Request::new(&servers.s3_url(0), "PUT", &format!("/{BUCKET}?tagging=")).send(TAGS).await.code(),
            "200"
        );
        let load = S3Load::start(BUCKET, gateways(&servers, None));
        load.until_further_requests(60).await;
        Self { servers, load, key, longest_wait: Duration::ZERO }
    }

    async fn on_all_hosts(hosts: usize, disks: usize) -> Self {
        let mut servers = Servers::in_namespaces(hosts, disks).await;
        servers.start_all().await;
        Self::begin(servers).await
    }

    async fn leading_host(&self) -> usize {
        let catalog = self.servers.client.admin().status().await.unwrap().catalog.unwrap();
        let leader = catalog.members.iter().find(|member| member.role == "leader").unwrap();
        leader.host.trim_start_matches("host").parse().unwrap()
    }

    async fn go_through(&mut self, fault: Fault, host: usize) {
        let leads = self.leading_host().await == host;
        let Self { servers, load, .. } = self;
        load.use_gateways(gateways(servers, Some(host))).await;
        match fault {
            Fault::Killed => servers.hosts[host].kill().await,
            Fault::CutOff => servers.namespaces.as_ref().unwrap().set_cut_off(host, true),
            Fault::Rebooted => servers.hosts[host].stop().await,
            Fault::Destroyed => servers.destroy(host).await,
        }
        let name = format!("host{host}");
        servers
            .until_status("the host is missed", |status| {
                status.nodes.iter().all(|node| node.host != name || node.state != "up")
            })
            .await;
        if let Fault::CutOff = fault {
            servers.ask_if_ready_on(host).await.fails_with("503");
        }
        load.until_further_requests(40).await;
        servers.namespaces.as_ref().unwrap().set_cut_off(host, false);
        servers.start_all().await;
        self.report(&format!("host{host}{} {fault:?}", if leads { ", the leader," } else { "" }));
    }

    fn report(&mut self, what: &str) {
        let tally = self.load.take_tally();
        let (wait, request) = &tally.longest_wait;
        println!("{what}: {} requests, the longest {wait:.1?} ({request})", tally.requests);
        assert_eq!(tally.failures, [""; 0], "{what}");
        self.longest_wait = self.longest_wait.max(*wait);
    }

    /// Loses a host and a disk of another at once, and checks that nothing is lost. Returns the longest wait before that.
    async fn end(self) -> Duration {
        let Self { mut servers, mut load, key, longest_wait } = self;
        load.stop().await;
        let status = servers.until_all_serve().await;
        let has_no_member = |disk: &usize| !members(&status).contains(&format!("host1/disk{disk}"));
        let disk = servers.disk(1, (0..2).find(has_no_member).unwrap());
        fs::rename(&disk, servers.path("pulled")).and_then(|()| fs::write(&disk, "")).unwrap();
        servers.destroy(0).await;
        servers.hosts[1].restart().await;
        servers
            .until_status("it serves again", |status| status.health == "degraded" && nodes_in(status, "suspect") > 0)
            .await;
        let gateway = servers.s3_url(2);
        load.check_contents(&gateway).await;
        let tags = Request::new(&gateway, "GET", &format!("/{BUCKET}?tagging=")).signed_by(&key).send("").await;
        assert_eq!(tags.elements("Key"), ["kept"]);
        longest_wait
    }
}

fn gateways(servers: &Servers, without: Option<usize>) -> Vec<String> {
    let serving = (0..servers.hosts.len()).filter(|&host| servers.hosts[host].is_running() && Some(host) != without);
    serving.map(|host| servers.s3_url(host)).collect()
}

async fn each_host_fails_in_every_way(hosts: usize, disks: usize) {
    let mut run = Run::on_all_hosts(hosts, disks).await;
    for fault in FAULTS {
        let leader = run.leading_host().await;
        for host in (0..hosts).map(|step| (leader + step) % hosts) {
            run.go_through(fault, host).await;
        }
    }
    assert!(run.end().await <= LONGEST_WAIT);
}

async fn grow_to_four_hosts(disks: usize) -> Duration {
    let mut servers = Servers::in_namespaces(4, disks).await;
    let peers = servers.hosts[0].settings.remove("peers").unwrap();
    let own = peers.split(',').next().unwrap().to_owned();
    servers.hosts[0].set("listen", own);
    servers.hosts[0].start().await;
    let mut run = Run::begin(servers).await;
    for host in 1..4 {
        run.servers.hosts[host].start().await;
        run.servers.until_all_serve().await;
        run.load.use_gateways(gateways(&run.servers, None)).await;
        run.report(&format!("host{host} has joined"));
    }
    run.servers.cli(&["recode", "--underprotected"]).await.ok();
    run.servers.hosts[0].set("peers", peers);
    run.go_through(Fault::Rebooted, 0).await;
    run.end().await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and iproute2"]
async fn no_request_fails_while_the_leading_host_fails_in_every_way() {
    let mut run = Run::on_all_hosts(3, 2).await;
    for fault in FAULTS {
        let leader = run.leading_host().await;
        run.go_through(fault, leader).await;
    }
    run.end().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and iproute2"]
async fn no_request_fails_while_one_host_grows_to_four() {
    grow_to_four_hosts(2).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes seven minutes, and needs root and iproute2"]
async fn in_full_any_host_can_die() {
    for (hosts, disks) in [(3, 2), (3, 4), (4, 4)] {
        println!("{hosts} hosts of {disks} disks");
        each_host_fails_in_every_way(hosts, disks).await;
    }
    assert!(grow_to_four_hosts(4).await <= LONGEST_WAIT);
}
