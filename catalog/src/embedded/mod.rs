//! The embedded catalog: each coordinator has a copy in its directory, and Raft keeps the copies alike.
//!
//! The copies are the *members* of a *group*, which may have only one. A server has a member on those of its disks that
//! the leader asks for, which may be none. docs/embedded-catalog.md explains it.

mod discovery;
mod lead;
mod local_members;
mod member;
mod membership;
mod network;
mod offers;
mod peers;
mod placement;
mod raft;
mod server;
mod service;
mod status;
mod storage;
mod supervisor;
mod upkeep;

use async_trait::async_trait;
use regrow_proto::v1::{catalog_admin_server::CatalogAdminServer, replication_server::ReplicationServer};
use tokio::time::timeout;
use tonic::service::Routes;

pub use self::placement::wanted_members;
use self::{
    local_members::LocalMembers,
    peers::Peers,
    server::Server,
    service::Service,
    supervisor::{Phase, Supervisor},
};
use crate::{
    Caller, Embedded, Error, InServer, Result,
    backend::{CAMPAIGN_PAUSE, CatalogService, Lead},
};

pub(crate) struct Catalog(LocalMembers);

pub(crate) async fn open(Embedded { dir, peers }: Embedded, caller: Caller) -> Result<Catalog> {
    let may_found_alone = peers.is_empty();
    let started = Supervisor::start(&dir, Peers::new(&peers, caller)?, may_found_alone).await;
    let unusable = |why: String| Error::Refused(format!("cannot use the directory {}: {why}", dir.display()));
    started.map(|only| Catalog(LocalMembers::OfCoordinator(only))).map_err(unusable)
}

pub(crate) async fn open_in_server(config: InServer, caller: Caller) -> Result<Catalog> {
    Server::start(config, caller).await.map(|server| Catalog(LocalMembers::OfServer(server)))
}

#[async_trait]
impl CatalogService for Catalog {
    async fn try_lead(&self) -> Result<Lead> {
        if let LocalMembers::OfCoordinator(only) = &self.0
            && let Phase::Failed(why) = only.phase()
        {
            return Err(Error::Refused(why));
        }
        lead::begin(self.0.leader().ok_or_else(|| Error::Unavailable(self.0.why_standing_by()))?).await
    }

    async fn await_chance_to_lead(&self) {
        let followers: Vec<_> = self.0.members().into_iter().filter(|member| !member.leads()).collect();
        let elected = followers.iter().map(|member| Box::pin(member.until(|member| member.leads())));
        if followers.is_empty() {
            return tokio::time::sleep(CAMPAIGN_PAUSE).await;
        }
        let _or_try_anyway = timeout(CAMPAIGN_PAUSE, futures::future::select_all(elected)).await;
    }

    fn leader_address(&self) -> Option<String> {
        self.0.leader_address()
    }

    fn add_services(&self, routes: Routes) -> Routes {
        let service = Service(self.0.clone());
        routes.add_service(ReplicationServer::new(service.clone())).add_service(CatalogAdminServer::new(service))
    }

    async fn close(&self) {
        match &self.0 {
            LocalMembers::OfCoordinator(only) => only.close().await,
            LocalMembers::OfServer(server) => server.close().await,
        }
    }
}

impl Drop for Catalog {
    fn drop(&mut self) {
        match &self.0 {
            LocalMembers::OfCoordinator(only) => only.begin_to_close(),
            LocalMembers::OfServer(server) => server.begin_to_close(),
        }
    }
}
