//! A running store that is measured beside another, and Regrow as one.

use regrow_client::Client;

use crate::{
    Mode,
    harness::{Cluster, Daemon},
    http::{Connection, Dialect, S3_BUCKET},
    load::Session,
    s3_wire,
};

pub trait Contender {
    fn column(&self) -> &'static str;
    /// A new client of its own interface, which shares nothing with the others.
    async fn own_client(&self) -> impl Session + use<Self>;
    async fn s3_client(&self) -> Connection;
    /// Its daemons that are running.
    fn processes(&self) -> Vec<u32>;
}

/// Six nodes, a coordinator and a gateway.
pub struct Regrow {
    pub cluster: Cluster,
    gateway: Daemon,
    mode: Mode,
}

impl Regrow {
    /// Without a profile, the buckets have the default one.
    pub async fn start(mode: Mode, profile: Option<&str>) -> Self {
        let cluster = mode.setup(6).start().await;
        let profile = profile.map(|spec| spec.parse().unwrap());
        for bucket in ["b", S3_BUCKET] {
            cluster.client.create_bucket(bucket, profile.as_ref()).await.unwrap();
        }
        let mut gateway = cluster.setup.daemon("gateway", cluster.path("gateway"));
        gateway.set("s3_access_key", s3_wire::ACCESS_KEY);
        gateway.set("s3_secret_key", s3_wire::SECRET_KEY);
        gateway.start().await;
        Self { cluster, gateway, mode }
    }
}

impl Contender for Regrow {
    fn column(&self) -> &'static str {
        self.mode.column()
    }

    async fn own_client(&self) -> impl Session + use<> {
        Client::new(&self.cluster.coordinator.url).unwrap()
    }

    async fn s3_client(&self) -> Connection {
        Connection::open(self.gateway.address(), Dialect::S3).await.unwrap()
    }

    fn processes(&self) -> Vec<u32> {
        let daemons = self.cluster.nodes.iter().chain([&self.cluster.coordinator, &self.gateway]);
        daemons.filter(|daemon| daemon.is_running()).map(Daemon::pid).collect()
    }
}
