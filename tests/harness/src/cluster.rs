//! A coordinator and its nodes.

use std::{collections::BTreeMap, net::TcpListener, ops::Range, path::PathBuf, time::Duration};

use futures::future::join_all;
use regrow_client::{Client, ClientBuilder, Error, reports::ClusterStatus};
use tempfile::TempDir;
use tokio::process::Command;

use super::{Daemon, Ran, data, regrow, run, until};

/// How to start a cluster. Unless a test says otherwise, silent nodes are suspect soon and never lost.
#[derive(Clone)]
pub struct Setup {
    nodes: usize,
    /// Each cluster has a loopback address of its own, so that nothing takes a stopped daemon's port.
    pub host: String,
    settings: BTreeMap<String, String>,
}

impl Setup {
    pub fn new(nodes: usize) -> Self {
        let [a, b, c] = [(); 3].map(|()| rand::random_range(1..=254u8));
        let own = Some(format!("127.{a}.{b}.{c}")).filter(|host| TcpListener::bind((host.as_str(), 0)).is_ok());
        let setup = Self { nodes, host: own.unwrap_or_else(|| "127.0.0.1".into()), settings: BTreeMap::new() };
        setup.with("suspect_after", "2s").with("lost_after", "1h").with("reserve", "64MiB")
    }

    /// A setting for every daemon.
    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.settings.insert(key.into(), value.to_string());
        self
    }

    pub async fn start(self) -> Cluster {
        let dir = tempfile::tempdir().unwrap();
        let mut coordinator = self.daemon("coordinator", dir.path().join("coordinator"));
        coordinator.start().await;
        let client = self.client().coordinators([&coordinator.url]).build().unwrap();
        let setup = self.with("coordinator", &coordinator.url);
        let mut cluster = Cluster { coordinator, nodes: Vec::new(), client, setup, dir };
        cluster.add_nodes(cluster.setup.nodes, |_, _| ()).await;
        cluster
    }

    /// A cluster whose coordinators the caller starts, at these addresses. It has no nodes yet.
    pub fn without_coordinator(self, addresses: &str) -> Cluster {
        let dir = tempfile::tempdir().unwrap();
        let coordinator = self.daemon("coordinator", dir.path().join("coordinator"));
        let client = self.client().coordinators(addresses.split(',')).build().unwrap();
        Cluster { coordinator, nodes: Vec::new(), client, setup: self.with("coordinator", addresses), dir }
    }

    /// A daemon with these settings that has not been started.
    pub fn daemon(&self, role: &'static str, dir: PathBuf) -> Daemon {
        let mut daemon = Daemon::new(role, &dir, self.settings.clone());
        daemon.set("listen", format!("{}:0", self.host));
        daemon
    }

    /// A client with the cluster's own token and authority, if it has them.
    pub fn client(&self) -> ClientBuilder {
        let mut builder = Client::builder();
        if let Some(token) = self.settings.get("token") {
            builder = builder.token(token);
        }
        if let Some(path) = self.settings.get("tls_ca") {
            builder = builder.certificate_authority(std::fs::read(path).unwrap());
        }
        builder
    }
}

pub struct Cluster {
    pub coordinator: Daemon,
    /// Named `node0`, `node1` and so on.
    pub nodes: Vec<Daemon>,
    pub client: Client,
    pub setup: Setup,
    // Last, so that it outlives the processes.
    dir: TempDir,
}

impl Cluster {
    pub fn client_without_retries(&self) -> Client {
        let coordinators = self.setup.settings["coordinator"].split(',');
        self.setup.client().coordinators(coordinators).retry_for(Duration::ZERO).build().unwrap()
    }

    /// Gives the client, the commands and the nodes other addresses of coordinators. The nodes restart for that.
    pub async fn point_at(&mut self, addresses: &str) {
        self.setup = self.setup.clone().with("coordinator", addresses);
        self.client = self.setup.client().coordinators(addresses.split(',')).build().unwrap();
        self.nodes.iter_mut().for_each(|node| node.set("coordinator", addresses));
        join_all(self.nodes.iter_mut().map(Daemon::restart)).await;
    }

    /// A path in the cluster's temporary folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Starts more nodes, each adjusted by its number first, and waits until they are up.
    pub async fn add_nodes(&mut self, count: usize, adjust: impl FnMut(usize, &mut Daemon)) {
        for number in self.start_nodes(count, adjust).await {
            self.until_node_is(number, "up").await;
        }
    }

    /// Starts more nodes, each adjusted by its number first, and returns their numbers.
    pub async fn start_nodes(&mut self, count: usize, mut adjust: impl FnMut(usize, &mut Daemon)) -> Range<usize> {
        let first = self.nodes.len();
        for number in first..first + count {
            let mut node = self.setup.daemon("node", self.path(&format!("node{number}")));
            node.set("name", format!("node{number}"));
            adjust(number, &mut node);
            self.nodes.push(node);
        }
        join_all(self.nodes[first..].iter_mut().map(Daemon::start)).await;
        first..first + count
    }

    /// The `regrow` program, set up for this cluster and run in its folder.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = regrow();
        for key in ["coordinator", "token", "tls_ca", "secret_file"] {
            command.envs(self.setup.settings.get(key).map(|value| (format!("REGROW_{}", key.to_uppercase()), value)));
        }
        command.args(args).current_dir(self.dir.path());
        command
    }

    pub async fn cli(&self, args: &[&str]) -> Ran {
        run(&mut self.command(args), &[]).await
    }

    /// Puts `data(key, len)` in the bucket `b`, once enough nodes are up.
    pub async fn put(&self, key: &str, len: usize) {
        self.client.ensure_bucket("b").await.unwrap();
        let put = async || match self.client.put("b", key).send(&data(key, len)[..]).await {
            Ok(_) => Ok(()),
            Err(error @ Error::NotEnoughNodes { .. }) => Err(error.to_string()),
            Err(error) => panic!("put {key}: {error}"),
        };
        until(&format!("{key} is put"), put).await;
    }

    /// Checks that an object of the bucket `b` reads back as `data(key, len)`.
    pub async fn check(&self, key: &str, len: usize) {
        let bytes = async { self.client.get("b", key).await?.bytes().await }.await;
        assert!(
            bytes.unwrap_or_else(|error| panic!("get {key}: {error}")) == data(key, len),
            "{key} came back changed"
        );
    }

    /// The number of the node that the catalog names for each shard of an object's first stripe.
    pub async fn holders(&self, key: &str) -> Vec<usize> {
        let layout = self.client.admin().locate("b", key, 0).await.unwrap();
        let number = |id: &String| self.nodes.iter().position(|node| node.id == *id).expect("every shard has a node");
        layout.stripes[0].nodes.iter().map(number).collect()
    }

    /// Waits for a status that passes the test, through any absence of the coordinator.
    pub async fn until_status(&self, what: &str, test: impl Fn(&ClusterStatus) -> bool) -> ClusterStatus {
        until(what, async || match self.client.admin().status().await {
            Ok(status) if test(&status) => Ok(status),
            other => Err(format!("{other:#?}")),
        })
        .await
    }

    pub async fn until_node_is(&self, number: usize, state: &str) -> ClusterStatus {
        let id = &self.nodes[number].id;
        let test = |status: &ClusterStatus| status.nodes.iter().any(|node| node.id == *id && node.state == state);
        self.until_status(&format!("node{number} is {state}"), test).await
    }

    pub async fn until_notice(&self, words: &str) -> ClusterStatus {
        self.until_status(words, |status| status.notices.iter().any(|notice| notice.contains(words))).await
    }

    /// Waits until the cluster is healthy with nothing pending. After a kill, first wait until it
    /// has been noticed.
    pub async fn until_healthy(&self) -> ClusterStatus {
        self.until_status("the cluster is healthy", |status| status.is_healthy() && is_idle(status)).await
    }

    /// As `until_healthy`, for a cluster that is left with too few nodes for a put.
    pub async fn until_whole(&self) -> ClusterStatus {
        self.until_status("every stripe is whole", |status| status.whole && is_idle(status)).await
    }
}

fn is_idle(status: &ClusterStatus) -> bool {
    status.repair.as_ref().is_some_and(|repair| repair.pending == 0)
}
