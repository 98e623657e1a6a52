//! A cluster of `regrow server` processes that share a secret. S3 is served without TLS, for [`super::s3_wire`].

use std::{
    fs,
    net::TcpListener,
    ops::{Deref, DerefMut},
    path::PathBuf,
};

use futures::future::join_all;
use regrow_client::{Client, reports::ClusterStatus};
use tokio::process::Command;

use super::{
    Cluster, Daemon, Ran, Setup,
    namespaces::Namespaces,
    program, run,
    s3_wire::{ACCESS_KEY, SECRET_KEY},
};

/// The first so many hosts are the `peers`.
const LISTED: usize = 3;

pub struct Servers {
    /// Named `host0`, `host1` and so on.
    pub hosts: Vec<Daemon>,
    /// Its own `coordinator` is never started.
    cluster: Cluster,
    pub namespaces: Option<Namespaces>,
}

impl Servers {
    /// So many hosts of so many disks, on loopback. None is started.
    pub async fn prepare(setup: Setup, hosts: usize, disks: usize) -> Self {
        let reserved: Vec<_> = (0..2 * hosts).map(|_| TcpListener::bind((setup.host.as_str(), 0)).unwrap()).collect();
        let addresses: Vec<_> = reserved.iter().map(|listener| listener.local_addr().unwrap().to_string()).collect();
        let mut servers = Self::at(setup, &addresses[..hosts], disks).await;
        for (host, (own, s3)) in servers.hosts.iter_mut().zip(addresses.iter().zip(&addresses[hosts..])) {
            host.set("listen", own);
            host.set("s3_listen", s3);
        }
        servers
    }

    /// The same with a network namespace for each host, and the default timeouts. Only their names tell their settings apart.
    pub async fn in_namespaces(hosts: usize, disks: usize) -> Self {
        let namespaces = Namespaces::of(hosts);
        let addresses: Vec<_> = (0..hosts).map(|host| format!("{}:7400", namespaces.address(host))).collect();
        let mut servers = Self::at(Setup::new(0), &addresses, disks).await;
        for (number, host) in servers.hosts.iter_mut().enumerate() {
            host.wrapper = namespaces.wrapper(number);
            host.set("s3_listen", "0.0.0.0:7480");
            host.settings.retain(|key, _| !["listen", "suspect_after", "lost_after"].contains(&key.as_str()));
        }
        Self { namespaces: Some(namespaces), ..servers }
    }

    async fn at(setup: Setup, addresses: &[String], disks: usize) -> Self {
        let mut cluster = setup.without_coordinator(&addresses.join(","));
        cluster.cli(&["cluster-secret", "secret"]).await.ok();
        cluster.setup = cluster.setup.clone().with("secret_file", cluster.path("secret").display());
        cluster.cli(&["credentials", "admin", "--right", "admin"]).await.ok();
        let read = |name: &str| fs::read_to_string(cluster.path("admin").join(name)).unwrap();
        let client =
            Client::builder().coordinators(addresses).token(read("token")).certificate_authority(read("ca.pem"));
        cluster.client = client.build().unwrap();
        let host = |number: usize| {
            let mut host = cluster.setup.daemon("server", cluster.path(&format!("host{number}")));
            let paths = (0..disks).map(|disk| host.dir.join(format!("disk{disk}")).display().to_string());
            host.set("disks", paths.collect::<Vec<_>>().join(","));
            host.settings.remove("coordinator");
            host.set("peers", addresses[..addresses.len().min(LISTED)].join(","));
            host.set("host", format!("host{number}"));
            host.set("s3_plain", true);
            host.set("s3_access_key", ACCESS_KEY);
            host.set("s3_secret_key", SECRET_KEY);
            host
        };
        Self { hosts: (0..addresses.len()).map(host).collect(), cluster, namespaces: None }
    }

    /// Starts every host that is not running, and waits until all is well.
    pub async fn start_all(&mut self) -> ClusterStatus {
        join_all(self.hosts.iter_mut().filter(|host| !host.is_running()).map(Daemon::start)).await;
        self.until_all_serve().await
    }

    /// Waits until the cluster is healthy but for underprotected objects, and each disk of each running host has a node that is up.
    pub async fn until_all_serve(&self) -> ClusterStatus {
        let running = self.hosts.iter().filter(|host| host.is_running());
        let disks: usize = running.map(|host| host.settings["disks"].split(',').count()).sum();
        let up = |status: &ClusterStatus| status.nodes.iter().filter(|node| node.state == "up").count();
        let lacks_only_a_recode = |status: &ClusterStatus| {
            let census = status.census.unwrap_or_default();
            let has_all_members = status.catalog.as_ref().is_some_and(|catalog| catalog.whole);
            census.underprotected_objects > 0 && census.misplaced_stripes == 0 && status.whole && has_all_members
        };
        self.until_status("every disk serves", |status| {
            up(status) == disks && (status.is_healthy() || lacks_only_a_recode(status))
        })
        .await
    }

    pub fn disk(&self, host: usize, disk: usize) -> PathBuf {
        self.hosts[host].dir.join(format!("disk{disk}"))
    }

    /// Where a host takes S3 requests from outside.
    pub fn s3_url(&self, host: usize) -> String {
        let url = &self.hosts[host].s3_url;
        self.namespaces.as_ref().map_or(url.clone(), |namespaces| url.replace("0.0.0.0", &namespaces.address(host)))
    }

    /// Asks a host's gateway from within its namespace.
    pub async fn ask_if_ready_on(&self, host: usize) -> Ran {
        let wrapper = &self.hosts[host].wrapper;
        let mut ping = Command::new(&wrapper[0]);
        run(ping.args(&wrapper[1..]).arg(program()).args(["ping", "--ready", &self.s3_url(host)]), b"").await
    }

    /// Kills a host, and empties its disks.
    pub async fn destroy(&mut self, host: usize) {
        self.hosts[host].kill().await;
        fs::remove_dir_all(&self.hosts[host].dir).unwrap();
    }
}

impl Deref for Servers {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Servers {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}
