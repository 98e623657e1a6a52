//! Regrow's coordinator: membership, the catalog, placement and the planning of repair.
//!
//! This crate serves the `regrow` program and may change with it.

mod admin;
mod agenda;
mod buckets;
mod catalog;
mod config;
mod dashboard;
mod decide;
mod error;
mod fleet;
mod keyring;
mod labeller;
#[cfg(test)]
mod layers;
mod leader;
mod metrics;
mod pages;
mod profiles;
mod repairer;
mod roster;
mod service;
#[cfg(test)]
mod simulation;
mod surveyor;
mod term;
mod uploads;

use std::{sync::Arc, time::Duration};

use regrow_daemon::{
    job::Jobs,
    listener::{HttpLimits, Listener},
    routes, wall_clock_ms,
};
use regrow_proto::{
    blocking,
    v1::{CertificateReport, admin_server, membership_server, objects_server},
};
use tokio_util::sync::CancellationToken;

pub use crate::config::{CatalogPlace, Config, Etcd, Login, Policy, Postgres, Secret};
use crate::{
    catalog::{backend::CatalogService, embedded::Embedded},
    dashboard::Dashboard,
    leader::Leader,
    service::Office,
    term::Environment,
};

/// How often a coordinator that does not lead tries to.
const CAMPAIGN_PAUSE: Duration = Duration::from_millis(150);

/// Why a coordinator cannot start, or cannot go on.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A coordinator that has its port and its catalog, and has yet to serve.
pub struct Daemon {
    config: Config,
    listener: Listener,
    store: Box<dyn CatalogService>,
    office: Office,
}

/// A coordinator, for the calls of its own process.
pub struct Handle(Office);

impl Handle {
    /// Takes in a report as the call of that name does. Returns false if this coordinator does not lead.
    pub async fn report_certificates(&self, report: CertificateReport) -> bool {
        let Ok(leader) = self.0.leader() else { return false };
        leader.status_reporter().report_certificates(report).await.is_ok()
    }
}

impl Daemon {
    /// Binds the port and opens the catalog.
    pub async fn open(config: Config) -> Result<Self, Error> {
        let listener =
            Listener::bind(config.listen, &config.security).await.map_err(|error| Error(error.to_string()))?;
        let name = config.advertise.clone().unwrap_or_else(|| listener.url());
        let store: Box<dyn CatalogService> = match config.catalog.clone() {
            CatalogPlace::Directory(dir) => Box::new(
                blocking(move || {
                    Embedded::open(&dir)
                        .map_err(|error| Error(format!("cannot use the directory {}: {error}", dir.display())))
                })
                .await?,
            ),
            #[cfg(feature = "etcd")]
            CatalogPlace::Etcd(etcd) => {
                Box::new(catalog::etcd::Shared::new(etcd, name).map_err(|error| Error(error.to_string()))?)
            }
            #[cfg(not(feature = "etcd"))]
            CatalogPlace::Etcd(_) => {
                let advice = "this regrow was built without etcd: install protoc and build it with `--features etcd`, or use the Docker image";
                return Err(Error(advice.into()));
            }
            CatalogPlace::Postgres(postgres) => {
                Box::new(catalog::postgres::Shared::new(&postgres, name).map_err(|error| Error(error.to_string()))?)
            }
        };
        Ok(Self { config, listener, store, office: Office::vacant() })
    }

    /// Where the coordinator listens.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// A handle that stays usable while it serves.
    pub fn handle(&self) -> Handle {
        Handle(self.office.clone())
    }

    /// Serves until `shutdown`, or until the catalog fails for good.
    pub async fn run(self, shutdown: CancellationToken) -> Result<(), Error> {
        let Self { config, listener, store, office } = self;
        let services = tonic::service::Routes::new(objects_server::ObjectsServer::new(office.clone()))
            .add_service(admin_server::AdminServer::new(office.clone()))
            .add_service(membership_server::MembershipServer::new(office.clone()));
        let names = [objects_server::SERVICE_NAME, admin_server::SERVICE_NAME, membership_server::SERVICE_NAME];
        let metrics = metrics::metrics(office.clone());
        let dashboard = Dashboard::new(office.clone());
        let router = routes::assemble(services, &names, dashboard.pages(), &config.security, metrics).await;
        let jobs = Jobs::default();
        jobs.start(dashboard.recorder());
        let outcome = tokio::select! {
            () = listener.serve(router, HttpLimits::CLUSTER, shutdown) => Ok(()),
            error = lead_when_possible(&*store, &config, &office) => Err(Error(error.to_string())),
        };
        jobs.stop();
        if let Ok(leader) = office.leader() {
            leader.term().end();
        }
        store.close().await;
        outcome
    }
}

/// Leads one term after another, whenever no other coordinator does. Returns a lasting failure.
async fn lead_when_possible(store: &dyn CatalogService, config: &Config, office: &Office) -> error::Error {
    let fleet = Arc::new(config.security.connector());
    let mut last_reason = String::new();
    let mut witnessed = None;
    loop {
        let term = async {
            let lead = store.try_lead().await?;
            let environment = Environment {
                policy: config.policy.clone(),
                fleet: fleet.clone(),
                wall_clock: Arc::new(wall_clock_ms),
                seed: rand::random(),
                witnessed,
            };
            Leader::start(lead, environment).await
        };
        match term.await {
            Ok(leader) => {
                tracing::info!(term = leader.term().number(), "leading");
                office.set(Ok(leader.clone()));
                leader.term().finished().await;
                witnessed = leader.witness().or(witnessed);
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
