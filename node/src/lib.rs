//! Regrow's storage node: it keeps shards in volumes of sled, computes helper products from them, and
//! rebuilds lost ones as a newcomer.
//!
//! This crate serves the `regrow` program and may change with it.

mod batches;
mod budget;
mod health;
mod heartbeat;
mod helper;
mod holdings;
mod identity;
mod metrics;
mod newcomer;
mod plain;
mod receive;
mod refusal;
mod scrub;
mod send;
mod service;
mod small_writes;
mod suspicions;
mod vacuum;

use std::{
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use regrow_daemon::{
    listener::{HttpLimits, Listener},
    routes,
    security::Security,
};
use regrow_proto::{
    blocking,
    v1::{
        Resumption,
        node_server::{self, NodeServer},
    },
};
use regrow_store::{self as store, Store};
use regrow_transport::{connect::Connector, coordinators::Coordinators};
use tokio_util::sync::CancellationToken;

use crate::{
    budget::Budgets, health::Health, identity::Identity, metrics::Counters, scrub::Scrubber, small_writes::SmallWrites,
    suspicions::Suspicions, vacuum::Vacuumer,
};

/// A node's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where to listen.
    pub listen: SocketAddr,
    /// Its directory, and how the shards are kept there.
    pub store: store::Config,
    /// The cluster's coordinators.
    pub coordinators: Vec<String>,
    /// Where peers reach the node; by default where it listens.
    pub advertise: Option<String>,
    /// Where clients reach it; by default where peers do.
    pub advertise_client: Option<String>,
    /// A name for people; empty to go by its id.
    pub name: String,
    /// The hosts that its own may fail together with; empty for none.
    pub zone: String,
    /// The machine that it runs on. The nodes of one host fail together.
    pub host: String,
    /// A name for a clock that other hosts read too; empty for none.
    pub clock: String,
    /// Time from the end of one background scrub to the start of the next.
    pub scrub_every: Duration,
    /// Bytes a second that a background scrub reads.
    pub scrub_rate: u64,
    /// How long one read or write may take before the disk counts as hung.
    pub disk_timeout: Duration,
    /// Tokens and certificates.
    pub security: Security,
}

/// Why a node cannot start, or cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Its settings or its port cannot be used.
    #[error("{0}")]
    Setup(String),
    /// Its directory is not one that it can use.
    #[error("cannot use the directory {0}: {1}")]
    Directory(PathBuf, io::Error),
    /// Its store is damaged, or the disk has failed.
    #[error(
        "the shard store in {0} has failed: {1}. Nothing was deleted. Mend the disk, or move the directory aside and \
         start the node empty; its shards then regrow from the others"
    )]
    Store(PathBuf, String),
    /// Its store needs some room to open.
    #[error(
        "the disk of {0} is too full to open the shard store. Nothing was deleted. Free some space, and start again"
    )]
    DiskFull(PathBuf),
    /// The coordinator has turned it away for good.
    #[error("{0}")]
    Refused(String),
}

/// Why a node has stopped serving, if not for an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It was asked to.
    Stopped,
    /// Its store has failed, and its disk works. The store takes no more writes until a new process opens it.
    NeedsRestart,
}

/// A node that has its port and its store, and has yet to serve.
pub struct Daemon {
    node: Arc<Node>,
    listener: Listener,
    heart: heartbeat::Heart,
    backlog: small_writes::Backlog,
}

/// What the services and background jobs share.
struct Node {
    config: Config,
    identity: Identity,
    store: Store,
    connector: Connector,
    suspicions: Suspicions,
    small_writes: SmallWrites,
    scrubber: Scrubber,
    vacuumer: Vacuumer,
    counters: Counters,
    budgets: Budgets,
    health: Health,
    /// Tells this process from any other that has, or had, the same identity. Never 0.
    process: u64,
    /// How this process found the store, if it was intact.
    resumed: Option<Resumption>,
    /// The index was rebuilt at the start, and no heartbeat has told the coordinator yet.
    hole_is_untold: AtomicBool,
}

impl Node {
    fn open(config: Config, connector: Connector, small_writes: SmallWrites) -> Result<Self, Error> {
        let dir = config.store.dir.clone();
        let unusable = |error| Error::Directory(dir.clone(), error);
        let failed = |error: store::Error| {
            if error.is_disk_full() {
                Error::DiskFull(dir.clone())
            } else {
                Error::Store(dir.clone(), error.to_string())
            }
        };
        let identity = Identity::open(&dir).map_err(unusable)?;
        if identity.format() == 1 {
            Store::remove_stale_index(&config.store).map_err(failed)?;
        }
        identity.upgrade().map_err(|error| failed(error.into()))?;
        let store = Store::open(&config.store).map_err(failed)?;
        let process = rand::random::<u64>().max(1);
        let node = Self {
            resumed: store.node_state.hand_over_to(process).map_err(failed)?,
            hole_is_untold: AtomicBool::new(store.node_state.had_hole()),
            scrubber: Scrubber::open(&store).map_err(failed)?,
            config,
            identity,
            store,
            connector,
            suspicions: Suspicions::default(),
            small_writes,
            vacuumer: Vacuumer::default(),
            counters: Counters::default(),
            budgets: Budgets::default(),
            health: Health::default(),
            process,
        };
        node.check_volume_files().map_err(failed)?;
        Ok(node)
    }
}

impl Daemon {
    /// Binds the port and opens the store.
    pub async fn open(config: Config) -> Result<Self, Error> {
        let listener =
            Listener::bind(config.listen, &config.security).await.map_err(|error| Error::Setup(error.to_string()))?;
        let connector = config.security.connector();
        let coordinators =
            Coordinators::new(&connector, &config.coordinators).map_err(|error| Error::Setup(error.0))?;
        let heart = heartbeat::Heart::new(&config, &connector, &listener, coordinators)?;
        let (small_writes, backlog) = SmallWrites::new();
        let node = blocking(move || Node::open(config, connector, small_writes)).await?;
        Ok(Self { node: Arc::new(node), listener, heart, backlog })
    }

    /// Where the node listens.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// The node's id.
    pub fn id(&self) -> String {
        self.node.identity.node().to_string()
    }

    /// Serves until `shutdown`, or until the node cannot go on.
    pub async fn run(self, shutdown: CancellationToken) -> Result<Ending, Error> {
        let Self { node, listener, mut heart, backlog } = self;
        let services = tonic::service::Routes::new(NodeServer::new(service::Service(node.clone())));
        let metrics = metrics::metrics(node.clone());
        let names = [node_server::SERVICE_NAME];
        let router =
            routes::assemble(services, &names, plain::router(node.clone()), &node.config.security, metrics).await;
        let serving = async {
            listener.serve(router, HttpLimits::CLUSTER, shutdown.clone()).await;
            Ok(())
        };
        let beating = async {
            let failure = shutdown.run_until_cancelled(heart.beat(&node)).await;
            failure.map_or(Ok(()), Err)?;
            heart.leave(&node).await;
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = futures::future::try_join(serving, beating) => outcome.map(|_| Ending::Stopped),
            () = health::watch(&node) => return Ok(Ending::NeedsRestart),
            never = small_writes::run(&node, backlog) => match never {},
            never = scrub::run(&node) => match never {},
            never = vacuum::run(&node) => match never {},
        };
        let closed = close(&node).await.map_err(|cause| Error::Store(node.config.store.dir.clone(), cause));
        outcome.and_then(|ending| closed.map(|()| ending))
    }
}

async fn close(node: &Arc<Node>) -> Result<(), String> {
    let closing = node.clone();
    match tokio::time::timeout(node.config.disk_timeout, blocking(move || closing.store.close())).await {
        Ok(closed) => closed.map_err(|error| error.to_string()),
        Err(_) => Err("its disk hangs".into()),
    }
}
