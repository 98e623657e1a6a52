//! A cluster with two coordinators on a real etcd.

use std::ops::{Deref, DerefMut};

use regrow_proto::v1::{Empty, admin_client::AdminClient};

use super::{Cluster, Daemon, Setup, until};

#[path = "../../etcd_members.rs"]
mod etcd_members;
pub use etcd_members::EtcdMembers;

pub struct Replicated {
    /// Its `coordinator` is one of the two.
    cluster: Cluster,
    pub other: Daemon,
    pub etcd: EtcdMembers,
}

impl Replicated {
    /// `setup` has no nodes; `nodes` are started once both coordinators are known.
    pub async fn start(setup: Setup, nodes: usize) -> Self {
        let etcd = EtcdMembers::start("http", &setup.host, &[]);
        let mut cluster = setup.with("etcd", etcd.urls.join(",")).start().await;
        let mut other = cluster.setup.daemon("coordinator", cluster.path("other"));
        other.start().await;
        let urls = [cluster.coordinator.url.clone(), other.url.clone()];
        cluster.setup = cluster.setup.clone().with("coordinator", urls.join(","));
        cluster.client = cluster.setup.client().coordinators(urls).build().unwrap();
        cluster.add_nodes(nodes, |_, _| ()).await;
        Self { cluster, other, etcd }
    }

    /// The coordinator that leads, and the one that stands by. Both must be running.
    pub async fn leader_and_standby(&mut self) -> (&mut Daemon, &mut Daemon) {
        let leads = async |daemon: &Daemon| AdminClient::new(daemon.channel()).status(Empty {}).await.is_ok();
        let first = &mut self.cluster.coordinator;
        let second = &mut self.other;
        let first_leads = until("one coordinator leads", async || match (leads(first).await, leads(second).await) {
            (first, second) if first != second => Ok(first),
            both => Err(format!("{both:?}")),
        });
        if first_leads.await { (first, second) } else { (second, first) }
    }
}

impl Deref for Replicated {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Replicated {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}
