//! A cluster with two coordinators on a real etcd or PostgreSQL.

use std::ops::{Deref, DerefMut};

use regrow_proto::v1::{Empty, admin_client::AdminClient};

use super::{Cluster, Daemon, Setup, etcd_members::EtcdMembers, postgres_server::PostgresServer, until};

pub struct Replicated<Database> {
    /// Its `coordinator` is one of the two.
    cluster: Cluster,
    pub other: Daemon,
    pub database: Database,
}

impl Replicated<EtcdMembers> {
    pub async fn on_etcd(setup: Setup, nodes: usize) -> Self {
        let etcd = EtcdMembers::start("http", &setup.host, &[]);
        Self::start(setup.with("etcd", etcd.urls.join(",")), nodes, etcd).await
    }
}

impl Replicated<PostgresServer> {
    pub async fn on_postgres(setup: Setup, nodes: usize) -> Self {
        let server = PostgresServer::start(&setup.host).await;
        Self::start(setup.with("postgres", server.url()), nodes, server).await
    }
}

async fn leads(coordinator: &Daemon) -> bool {
    AdminClient::new(coordinator.channel()).status(Empty {}).await.is_ok()
}

impl<Database> Replicated<Database> {
    /// `setup` names the database and has no nodes; `nodes` are started once both coordinators are known.
    pub async fn start(setup: Setup, nodes: usize, database: Database) -> Self {
        let mut cluster = setup.start().await;
        let mut other = cluster.setup.daemon("coordinator", cluster.path("other"));
        other.start().await;
        let urls = [cluster.coordinator.url.clone(), other.url.clone()];
        cluster.setup = cluster.setup.clone().with("coordinator", urls.join(","));
        cluster.client = cluster.setup.client().coordinators(urls).build().unwrap();
        cluster.add_nodes(nodes, |_, _| ()).await;
        Self { cluster, other, database }
    }

    /// Waits until both coordinators say that they stand by.
    pub async fn until_nobody_leads(&self) {
        let stands_by = |coordinator: &Daemon| {
            let log = coordinator.log();
            log.rfind("standing by") > log.rfind("leading term")
        };
        let both_stand_by = || stands_by(&self.coordinator) && stands_by(&self.other);
        until("nobody leads", async || both_stand_by().then_some(()).ok_or(self.coordinator.log())).await;
    }

    /// The coordinator that leads, and the one that stands by. Both must be running.
    pub async fn leader_and_standby(&mut self) -> (&mut Daemon, &mut Daemon) {
        let first = &mut self.cluster.coordinator;
        let second = &mut self.other;
        let first_leads = until("one coordinator leads", async || match (leads(first).await, leads(second).await) {
            (first, second) if first != second => Ok(first),
            both => Err(format!("{both:?}")),
        });
        if first_leads.await { (first, second) } else { (second, first) }
    }
}

impl<Database> Deref for Replicated<Database> {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl<Database> DerefMut for Replicated<Database> {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}
