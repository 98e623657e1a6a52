//! A stateless S3 endpoint for the Regrow object store.
//!
//! A request passes three layers. `edge` takes it off the wire and refuses what the `s3s` crate
//! would let through or buffer without bound. `s3s` checks its signature and parses it, asking
//! `keys` and `operations` who may do what. `store` carries it out with the client library.

mod checksum;
mod edge;
mod error;
mod hosts;
mod keys;
mod operations;
mod store;

use std::{io, net::SocketAddr, num::NonZeroU16, time::Duration};

pub use keys::{InvalidKey, Keys};
use regrow_client::Client;
use regrow_daemon::{access::Security, listener::Listener};
use tokio_util::sync::CancellationToken;

/// How a gateway serves.
#[derive(Debug)]
pub struct Config {
    /// The address to listen on.
    pub listen: SocketAddr,
    /// The keys that may sign requests. There must be at least one.
    pub keys: Keys,
    /// Domains under which `BUCKET.DOMAIN` names a bucket. Any other host is served path style.
    pub domains: Vec<String>,
    /// The tokens that may read the metrics, and the certificate that S3 clients are shown.
    pub security: Security,
    /// How many large bodies may be on their way at once.
    pub max_transfers: NonZeroU16,
    /// How long a client may neither send nor take a byte of a body.
    pub stall_timeout: Duration,
}

/// A gateway whose port is bound.
pub struct Gateway {
    listener: Listener,
    router: axum::Router,
}

impl Gateway {
    /// Checks the settings and binds the port. The cluster need not be up yet.
    pub async fn bind(client: Client, config: Config) -> io::Result<Self> {
        if config.keys.is_empty() {
            return Err(io::Error::other(
                "the gateway has no keys: set REGROW_S3_ACCESS_KEY and REGROW_S3_SECRET_KEY, or --s3-keys-file",
            ));
        }
        if config.stall_timeout.is_zero() {
            return Err(io::Error::other("s3_stall_timeout must be more than zero"));
        }
        let hosts = hosts::Hosts::new(&config.domains)?;
        let listener = Listener::bind(config.listen, &config.security).await?;
        Ok(Self { listener, router: edge::router(client, hosts, config) })
    }

    /// The endpoint, with the port that the system chose if it was given as 0.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// Serves until `shutdown`, and then gives the requests in flight a few seconds to end.
    pub async fn serve(self, shutdown: CancellationToken) {
        self.listener.serve(self.router, shutdown).await;
    }
}
