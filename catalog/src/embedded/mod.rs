//! The embedded catalog: each coordinator has a copy in its directory, and Raft keeps the copies alike.
//!
//! The coordinators with a copy are the *members* of a *group*, which may have only one. docs/embedded-catalog.md explains it.

mod discovery;
mod lead;
mod member;
mod membership;
mod network;
mod peers;
mod raft;
mod service;
mod status;
mod storage;
mod supervisor;
mod upkeep;

use std::{io, sync::Arc};

use async_trait::async_trait;
use regrow_proto::{
    blocking,
    v1::{catalog_admin_server::CatalogAdminServer, replication_server::ReplicationServer},
};
use tokio::time::timeout;
use tonic::service::Routes;

use self::{
    peers::Peers,
    service::Service,
    storage::{Fault, Home},
    supervisor::{Phase, Supervisor},
};
use crate::{
    Caller, Embedded, Error, Result,
    backend::{CAMPAIGN_PAUSE, CatalogService, Lead},
};

pub(crate) struct Catalog(Arc<Supervisor>);

pub(crate) async fn open(Embedded { dir, peers }: Embedded, caller: Caller) -> Result<Catalog> {
    let peers = Arc::new(Peers::new(&peers, caller)?);
    let unusable = |why: String| Error::Refused(format!("cannot use the directory {}: {why}", dir.display()));
    // The directory's own refusals say what to do.
    let explain = |error: io::Error| match error.raw_os_error() {
        Some(_) => Fault::from(error).advice(),
        None => error.to_string(),
    };
    let path = dir.clone();
    let home = blocking(move || Home::open(&path)).await.map_err(|error| unusable(explain(error)))?;
    Supervisor::start(Arc::new(home), peers).await.map(Catalog).map_err(|fault| unusable(fault.advice()))
}

#[async_trait]
impl CatalogService for Catalog {
    async fn try_lead(&self) -> Result<Lead> {
        match self.0.phase() {
            Phase::Failed(why) => Err(Error::Refused(why)),
            Phase::Running(member) if member.leads() => lead::begin(member).await,
            _ => Err(Error::Unavailable(self.0.why_standing_by())),
        }
    }

    async fn await_chance_to_lead(&self) {
        let elected = async {
            match self.0.phase() {
                Phase::Running(member) if !member.leads() => member.until(|member| member.leads()).await,
                _ => std::future::pending().await,
            }
        };
        let _or_try_anyway = timeout(CAMPAIGN_PAUSE, elected).await;
    }

    fn leader_address(&self) -> Option<String> {
        self.0.leader_address()
    }

    fn add_services(&self, routes: Routes) -> Routes {
        let service = Service(self.0.clone());
        routes.add_service(ReplicationServer::new(service.clone())).add_service(CatalogAdminServer::new(service))
    }

    async fn close(&self) {
        self.0.close().await;
    }
}

impl Drop for Catalog {
    fn drop(&mut self) {
        self.0.begin_to_close();
    }
}
