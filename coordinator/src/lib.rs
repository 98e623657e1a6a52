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

use std::{future::pending, sync::Arc, time::Duration};

use regrow_catalog::Caller;
use regrow_catalog::backend::CatalogService;
use regrow_daemon::{
    job::Jobs,
    listener::{HttpLimits, Listener},
    routes::{self, Services},
    wall_clock_ms,
};
use regrow_proto::v1::{CertificateReport, admin_server, membership_server, objects_server};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

pub use crate::{
    config::{Config, Policy},
    profiles::CodeChoice,
};
use crate::{dashboard::Dashboard, leader::Leader, service::Office, term::Environment};

const DRAIN_BEFORE_HAND_OVER: Duration = Duration::from_millis(30);
const LAST_SAVE_DEADLINE: Duration = Duration::from_millis(500);

/// Why a coordinator cannot start, or cannot go on.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A coordinator that has its catalog, and has yet to lead.
pub struct Coordinator {
    config: Config,
    store: Arc<dyn CatalogService>,
    office: Office,
    dashboard: Dashboard,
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

impl Coordinator {
    /// Opens the catalog.
    pub async fn open(config: Config) -> Result<Self, Error> {
        let caller = Caller {
            listen_url: config.listen_url.clone(),
            advertise: config.advertise.clone(),
            connector: config.security.connector(),
        };
        let store = regrow_catalog::open(config.catalog.clone(), caller).await;
        let store = store.map_err(|error| Error(error.to_string()))?;
        let office = Office::vacant();
        Ok(Self { config, store, dashboard: Dashboard::new(office.clone()), office })
    }

    /// A handle that stays usable while it serves.
    pub fn handle(&self) -> Handle {
        Handle(self.office.clone())
    }

    /// What it serves.
    pub fn services(&self) -> Services {
        let office = self.office.clone();
        let grpc = routes::grpc()
            .add_service(objects_server::ObjectsServer::new(office.clone()))
            .add_service(admin_server::AdminServer::new(office.clone()))
            .add_service(membership_server::MembershipServer::new(office.clone()));
        let router = service::naming_the_leader(self.store.add_services(grpc).into_axum_router(), self.store.clone());
        Services {
            router: router.merge(self.dashboard.pages()),
            names: vec![objects_server::SERVICE_NAME, admin_server::SERVICE_NAME, membership_server::SERVICE_NAME],
            sample: Box::new(move |out| metrics::sample(out, &office)),
        }
    }

    /// Serves on a port of its own until `shutdown`, or until the catalog fails for good.
    pub async fn serve(self, listener: Listener, shutdown: CancellationToken) -> Result<(), Error> {
        let router = routes::assemble(vec![self.services()], &self.config.security).await;
        let office = self.office.clone();
        let serving = async {
            tokio::select! {
                () = listener.serve(router, HttpLimits::CLUSTER, shutdown.clone()) => {}
                () = time_to_hand_over(&shutdown, &office) => {}
            }
        };
        self.run_until(serving).await
    }

    /// Leads whenever no other coordinator does, until `end` or until the catalog fails for good. Then it passes the lead on.
    pub async fn run_until(self, end: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { config, store, office, dashboard } = self;
        let jobs = Jobs::default();
        jobs.start(dashboard.recorder());
        let outcome = tokio::select! {
            () = end => Ok(()),
            error = lead_when_possible(&*store, &config, &office) => Err(Error(error.to_string())),
        };
        jobs.stop();
        if let Ok(leader) = office.leader() {
            let _or_the_next_term_checks_more = timeout(LAST_SAVE_DEADLINE, leader.save_progress()).await;
            leader.term().end();
        }
        store.close().await;
        outcome
    }
}

/// Returns soon after `shutdown` if another member of the catalog can lead. Clients are refused until one does, and
/// they repeat the calls that are cut short. Otherwise those calls get the time to end.
async fn time_to_hand_over(shutdown: &CancellationToken, office: &Office) {
    shutdown.cancelled().await;
    let members = office.leader().ok().and_then(|leader| leader.term().catalog().status());
    if members.is_none_or(|members| members.may_fail == 0) {
        pending::<()>().await;
    }
    sleep(DRAIN_BEFORE_HAND_OVER).await;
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
                store.await_chance_to_lead().await;
            }
            Err(lasting) => return lasting,
        }
    }
}
