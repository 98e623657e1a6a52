//! Making a pool's connections: which addresses are tried, for how long, and whether with TLS.

use std::{net::SocketAddr, sync::Arc};

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use parking_lot::Mutex;
use regrow_proto::blocking;
use tokio::{net::lookup_host, sync::Semaphore, time::timeout};
use tokio_postgres::{Config, config::SslMode};

use super::{
    address::{Endpoint, Route},
    cancel::Canceller,
    connection::{Connection, Purpose},
    failure::{Cause, Failure},
    fallback::{WatchedTls, fallback},
};

pub(super) struct Connector {
    endpoint: Endpoint,
    /// One for each connection. The pool does not count those that are still being closed.
    slots: Arc<Semaphore>,
    /// The address that last gave a connection, to this pool or to another for the same server.
    last_address: Arc<Mutex<Option<SocketAddr>>>,
}

impl Connector {
    pub fn new(endpoint: Endpoint, connections: usize, last_address: Arc<Mutex<Option<SocketAddr>>>) -> Self {
        Self { endpoint, slots: Arc::new(Semaphore::new(connections)), last_address }
    }

    async fn look_up(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>, Failure> {
        let limit = self.endpoint.connect_timeout;
        let found = timeout(limit, lookup_host((host, port))).await;
        let found = found.map_err(|_| Failure::no_answer(format!("its name was not resolved within {limit:?}")))?;
        Ok(found.map_err(Failure::no_answer)?.collect())
    }

    /// Starts with the address that last worked, as a lease leaves no time to wait for a silent one.
    async fn connect_to_any(&self, mut addresses: Vec<SocketAddr>) -> Result<Connection, Failure> {
        let last_address = *self.last_address.lock();
        addresses.sort_by_key(|&address| Some(address) != last_address);
        let mut failures = Vec::new();
        for address in &addresses {
            let mut config = self.endpoint.config.clone();
            config.hostaddr(address.ip()).port(address.port());
            match self.connect_to_primary(config).await {
                Ok(connection) => {
                    *self.last_address.lock() = Some(*address);
                    return Ok(connection);
                }
                Err(failure) if addresses.len() == 1 => return Err(failure),
                Err(failure) => failures.push(failure.at_address(address.ip())),
            }
        }
        let failure = failures.into_iter().reduce(Failure::and_at_next_address);
        Err(failure.unwrap_or_else(|| Failure::no_answer("its name has no address")))
    }

    /// All that `connect_timeout` covers for one address.
    async fn connect_to_primary(&self, config: Config) -> Result<Connection, Failure> {
        let limit = self.endpoint.connect_timeout;
        let connect = async {
            let mut connection = self.log_in(config).await?;
            check_is_writable(&mut connection).await?;
            Ok(connection)
        };
        timeout(limit, connect).await.map_err(|_| Failure::no_answer(format!("no connection within {limit:?}")))?
    }

    async fn log_in(&self, mut config: Config) -> Result<Connection, Failure> {
        let slot = self.slots.clone().acquire_owned().await.expect("the semaphore is never closed");
        let tls = self.endpoint.tls.clone();
        let tls = blocking(move || tls.connector())
            .await
            .map_err(|error| Failure { cause: Cause::Setup, message: format!("cannot be used: {error}") })?;

        let mode = self.endpoint.tls.mode;
        let watched = WatchedTls::new(tls.clone());
        let (client, wire) = match config.ssl_mode(mode.first_attempt()).connect(watched.clone()).await {
            Ok(connected) => connected,
            Err(error) => {
                let second_attempt = fallback(mode, watched.handshake(), &error);
                let refusal = Failure::from(error);
                let Some(second_attempt) = second_attempt else { return Err(refusal) };
                let connected = config.ssl_mode(second_attempt).connect(watched).await;
                let connected = connected.map_err(|second| refusal.clone().and(second.into()))?;
                if second_attempt == SslMode::Disable {
                    tracing::warn!("connected without TLS, because with it {}", refusal.at(&self.endpoint.name));
                }
                connected
            }
        };
        let canceller = Canceller { token: client.cancel_token(), config, tls };
        Ok(Connection::new(client, wire, canceller, slot))
    }
}

async fn check_is_writable(connection: &mut Connection) -> Result<(), Failure> {
    let statement = "
        SELECT CASE WHEN pg_is_in_recovery() THEN 'it is a standby' ELSE 'default_transaction_read_only is on' END
        WHERE current_setting('transaction_read_only') = 'on'";
    match connection.query(Purpose::Lease, statement, &[]).await?.first() {
        Some(sign) => Err(Failure::read_only(sign.try_get(0)?)),
        None => Ok(()),
    }
}

impl Manager for Connector {
    type Type = Connection;
    type Error = Failure;

    async fn create(&self) -> Result<Connection, Failure> {
        match &self.endpoint.route {
            Route::Socket { port } => self.connect_to_primary(self.endpoint.config.clone().port(*port).clone()).await,
            Route::Addresses(addresses) => self.connect_to_any(addresses.clone()).await,
            Route::Name { host, port } => self.connect_to_any(self.look_up(host, *port).await?).await,
        }
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Failure> {
        if connection.is_usable() { Ok(()) } else { Err(RecycleError::message("the connection is spent")) }
    }
}
