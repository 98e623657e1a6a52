//! A stateless S3 endpoint for the Regrow object store.
//!
//! `edge` leads a request through the other parts. `auth` finds out who has signed it, `operations` what it asks
//! for, and `access` whether they may. `body`, `xml` and `form` then read its body, and `store` carries it out
//! with the client library. The `s3s` crate supplies S3's types, and writes most of the answers.

mod access;
mod auth;
mod body;
mod budget;
mod checksum;
mod edge;
mod error;
mod form;
mod hosts;
mod json;
mod keys;
mod operations;
mod proxies;
mod request;
mod settings;
mod store;
#[cfg(test)]
mod testing;
mod ttl_cache;
mod xml;

use std::{io, net::SocketAddr, num::NonZeroU16, sync::Arc, time::Duration};

pub use keys::{InvalidKey, Keys};
pub use proxies::TrustedProxies;
use regrow_client::Client;
use regrow_daemon::{
    listener::{HttpLimits, Listener},
    security::Security,
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::edge::Readiness;

/// How a gateway serves.
#[derive(Debug)]
pub struct Config {
    /// The address to listen on.
    pub listen: SocketAddr,
    /// Keys that open every bucket. Those in the cluster's catalog are accepted as well, so there may be none.
    pub keys: watch::Receiver<Keys>,
    /// Domains under which `BUCKET.DOMAIN` names a bucket. Any other host is served path style.
    pub domains: Vec<String>,
    /// The reverse proxies that may say whom they pass a request on for.
    pub trusted_proxies: TrustedProxies,
    /// The tokens that may read the metrics, and the certificate that S3 clients are shown.
    pub security: Security,
    /// How many large bodies may be on their way at once.
    pub max_transfers: NonZeroU16,
    /// How long a client may neither send nor take a byte of a body.
    pub stall_timeout: Duration,
    /// Buckets to make once the cluster serves, unless they exist.
    pub first_buckets: Vec<String>,
}

/// A gateway whose port is bound.
pub struct Gateway {
    listener: Listener,
    router: axum::Router,
    readiness: Arc<Readiness>,
}

impl Gateway {
    /// Checks the settings and binds the port. The cluster need not be up yet.
    pub async fn bind(client: Client, config: Config) -> io::Result<Self> {
        if config.keys.borrow().is_empty() {
            tracing::info!("this gateway has no keys of its own, and so accepts only those of `regrow key create`");
        }
        if config.stall_timeout.is_zero() {
            return Err(io::Error::other("s3_stall_timeout must be more than zero"));
        }
        let hosts = hosts::Hosts::new(&config.domains)?;
        for bucket in &config.first_buckets {
            regrow_proto::limits::check_bucket(bucket)
                .map_err(|invalid| io::Error::other(format!("buckets: {invalid}")))?;
        }
        let listener = Listener::bind(config.listen, &config.security).await?;
        let readiness = Arc::new(Readiness::new(client.clone(), config.first_buckets.clone()));
        Ok(Self { listener, router: edge::router(client, hosts, readiness.clone(), config), readiness })
    }

    /// The endpoint, with the port that the system chose if it was given as 0.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// Returns once the cluster serves this gateway, and has the first buckets.
    pub fn until_ready(&self) -> impl Future<Output = ()> + use<> {
        let readiness = self.readiness.clone();
        async move { readiness.until_ready().await }
    }

    /// Serves until `shutdown`, and then gives the requests in flight a few seconds to end.
    pub async fn serve(self, shutdown: CancellationToken) {
        self.listener.serve(self.router, HttpLimits::S3, shutdown).await;
    }
}
