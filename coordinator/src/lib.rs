//! Regrow's coordinator: membership, the catalog, placement and the planning of repair.
//!
//! This crate serves the `regrow` program and may change with it.

mod admin;
mod bucket_pages;
mod catalog;
mod clocks;
mod dashboard;
mod decide;
mod error;
mod fleet;
mod labels;
mod leader;
mod locks;
mod membership;
mod metrics;
mod objects;
mod patience;
mod repair;
mod service;
#[cfg(test)]
mod simulation;
mod survey;

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use regrow_codec::Code;
use regrow_daemon::{access::Security, listener::Listener, routes, wall_clock_ms};
use regrow_proto::{
    blocking,
    v1::{admin_server, membership_server, objects_server},
};
use regrow_transport::connect::Tls;
use tokio_util::sync::CancellationToken;

use crate::{
    catalog::{backend::Store, embedded::Embedded},
    dashboard::Dashboard,
    leader::{Clock, Leader},
    service::Office,
};

/// How often a coordinator that does not lead tries to.
const CAMPAIGN_PAUSE: Duration = Duration::from_millis(150);

/// A coordinator's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where to listen.
    pub listen: SocketAddr,
    /// The address by which standbys name it while it leads; by default where it listens.
    pub advertise: Option<String>,
    /// Where the catalog is kept.
    pub catalog: CatalogPlace,
    /// How the cluster is run.
    pub policy: Policy,
    /// Tokens and certificates.
    pub security: Security,
}

/// Where the catalog is kept.
#[derive(Clone, Debug)]
pub enum CatalogPlace {
    /// In sled in this directory, for one coordinator.
    Directory(PathBuf),
    /// In etcd, for several.
    Etcd(Etcd),
}

/// How to reach etcd.
#[derive(Clone, Debug)]
pub struct Etcd {
    /// Its members.
    pub urls: Vec<String>,
    /// What all of this cluster's keys start with.
    pub prefix: String,
    /// A user and a password.
    pub login: Option<(String, regrow_transport::connect::Token)>,
    /// The authority of its certificates, and a client certificate if it wants one.
    pub tls: Option<Tls>,
}

/// How the cluster is run.
#[derive(Clone, Debug)]
pub struct Policy {
    /// For buckets that are made without a profile.
    pub code: Code,
    /// Silence after which a node gets no new shards, and reads avoid it.
    pub suspect_after: Duration,
    /// How long a node may fail to serve before its shards are rebuilt elsewhere.
    pub lost_after: Duration,
    /// How long the shards of deleted objects and abandoned puts stay after their last use.
    pub grace: Duration,
    /// How long an upload in parts stays open after its last part was begun.
    pub upload_expiry: Duration,
    /// How long the records of deleted objects wait for a lost node that may have shards of them.
    pub remember_deletions: Duration,
    /// Time between routine comparisons of the nodes' inventories with the catalog.
    pub audit_every: Duration,
    /// Bytes a second that repairs and moves may send, over the whole cluster.
    pub repair_limit: Option<u64>,
    /// Bytes that a node may be short of its share before shards move to it.
    pub rebalance_slack: u64,
}

/// Why a coordinator cannot start, or cannot go on.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A coordinator that has its port and its catalog, and has yet to serve.
pub struct Daemon {
    config: Config,
    listener: Listener,
    store: Box<dyn Store>,
}

impl Daemon {
    /// Binds the port and opens the catalog.
    pub async fn open(config: Config) -> Result<Self, Error> {
        let listener =
            Listener::bind(config.listen, &config.security).await.map_err(|error| Error(error.to_string()))?;
        let store: Box<dyn Store> = match config.catalog.clone() {
            CatalogPlace::Directory(dir) => Box::new(
                blocking(move || {
                    Embedded::open(&dir)
                        .map_err(|error| Error(format!("cannot use the directory {}: {error}", dir.display())))
                })
                .await?,
            ),
            #[cfg(feature = "etcd")]
            CatalogPlace::Etcd(etcd) => {
                let name = config.advertise.clone().unwrap_or_else(|| listener.url());
                Box::new(catalog::etcd::Shared::new(etcd, name).map_err(|error| Error(error.to_string()))?)
            }
            #[cfg(not(feature = "etcd"))]
            CatalogPlace::Etcd(_) => {
                let advice = "this regrow was built without etcd: install protoc and build it with `--features etcd`, or use the Docker image";
                return Err(Error(advice.into()));
            }
        };
        Ok(Self { config, listener, store })
    }

    /// Where the coordinator listens.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// Serves until `shutdown`, or until the catalog fails for good.
    pub async fn run(self, shutdown: CancellationToken) -> Result<(), Error> {
        let Self { config, listener, store } = self;
        let office = Office::vacant();
        let services = tonic::service::Routes::new(objects_server::ObjectsServer::new(office.clone()))
            .add_service(admin_server::AdminServer::new(office.clone()))
            .add_service(membership_server::MembershipServer::new(office.clone()));
        let names = [objects_server::SERVICE_NAME, admin_server::SERVICE_NAME, membership_server::SERVICE_NAME];
        let metrics = metrics::metrics(office.clone());
        let dashboard = Dashboard::new(office.clone());
        let router = routes::assemble(services, &names, dashboard.pages(), &config.security, metrics).await;
        let outcome = tokio::select! {
            () = listener.serve(router, shutdown) => Ok(()),
            error = lead_when_possible(&*store, &config, &office) => Err(Error(error.to_string())),
            never = dashboard.record() => match never {},
        };
        if let Ok(leader) = office.leader() {
            leader.ended.cancel();
        }
        store.close().await;
        outcome
    }
}

/// Leads one term after another, whenever no other coordinator does. Returns a lasting failure.
async fn lead_when_possible(store: &dyn Store, config: &Config, office: &Office) -> error::Error {
    let fleet = Arc::new(config.security.connector());
    let mut last_reason = String::new();
    loop {
        let term = async {
            let lead = store.try_lead().await?;
            Leader::start(
                lead,
                config.policy.clone(),
                fleet.clone(),
                Clock::starting_at(wall_clock_ms()),
                rand::random(),
            )
            .await
        };
        match term.await {
            Ok(leader) => {
                tracing::info!(term = leader.term, "leading");
                office.set(Ok(leader.clone()));
                leader.finished().await;
                office.set(Err(error::Error::not_leading()));
                last_reason.clear();
            }
            Err(error::Error::Unavailable(reason)) => {
                if reason != last_reason {
                    tracing::info!(reason, "standing by");
                }
                last_reason.clone_from(&reason);
                office.set(Err(error::Error::Unavailable(reason)));
                tokio::time::sleep(CAMPAIGN_PAUSE).await;
            }
            Err(lasting) => return lasting,
        }
    }
}
