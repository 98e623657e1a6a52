//! Coordinators on a real PostgreSQL. These need Debian's `postgresql` and `pgbouncer`.

mod failover;
mod operations;

use crate::harness::{
    Setup,
    postgres_server::{PostgresServer, url_of},
    replicated::Replicated,
};

struct Pair {
    primary: PostgresServer,
    standby: PostgresServer,
}

/// A cluster whose coordinators know both a primary and its standby, which is not synchronous yet.
async fn start_on_a_pair(setup: Setup) -> Replicated<Pair> {
    let primary = PostgresServer::start(&setup.host).await;
    let standby = primary.start_standby("standby").await;
    let setup = setup.with("postgres", url_of(&[primary.address(), standby.address()]));
    Replicated::start(setup, 6, Pair { primary, standby }).await
}
