//! One connection, and how a pool makes and keeps them.

use std::future::poll_fn;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use regrow_proto::blocking;
use tokio::time::timeout;
use tokio_postgres::{AsyncMessage, Client, Row, Socket, config::SslMode, error::DbError, tls::MakeTlsConnect};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::{
    address::Endpoint,
    failure::{Cause, Failure},
    servers::Parameter,
};

type Wire = tokio_postgres::Connection<Socket, <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream>;

pub(super) struct Connection {
    client: Client,
    /// Still set if a statement was given up. The next one would have to wait behind it.
    awaits_answer: bool,
    _carrier: AbortOnDropHandle<()>,
}

impl Connection {
    /// Sends the statement unnamed and in one piece with its parameters, as a pooler in transaction
    /// mode needs. It is a transaction of its own, and has been committed when this returns.
    pub async fn query(&mut self, statement: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>, Failure> {
        self.awaits_answer = true;
        let rows = self.client.query_typed(statement, parameters).await;
        self.awaits_answer = false;
        Ok(rows?)
    }

    async fn check_is_writable(&mut self) -> Result<(), Failure> {
        let statement = "
            SELECT CASE WHEN pg_is_in_recovery() THEN 'it is a standby' ELSE 'default_transaction_read_only is on' END
            WHERE current_setting('transaction_read_only') = 'on'";
        match self.query(statement, &[]).await?.first() {
            Some(sign) => Err(Failure::read_only(sign.try_get(0)?)),
            None => Ok(()),
        }
    }
}

/// Carries a connection's messages until it closes.
async fn carry(mut wire: Wire) {
    while let Some(Ok(message)) = poll_fn(|context| wire.poll_message(context)).await {
        if let AsyncMessage::Notice(notice) = message
            && gives_up_on_the_standby(&notice)
        {
            // The server goes on to report success. Closing first makes this a lost answer.
            tracing::warn!("PostgreSQL has stopped waiting for its synchronous standby, so the write is repeated");
            return;
        }
    }
}

/// The warning has no code of its own, and its text may be translated.
fn gives_up_on_the_standby(notice: &DbError) -> bool {
    notice.routine() == Some("SyncRepWaitForLSN")
}

pub(super) struct Connector(pub Endpoint);

impl Connector {
    async fn connect(&self, mode: SslMode) -> Result<Connection, Failure> {
        let tls = self.0.tls.clone();
        let tls = blocking(move || tls.connector())
            .await
            .map_err(|error| Failure { cause: Cause::Setup, message: format!("cannot be used: {error}") })?;
        let (client, wire) = self.0.config.clone().ssl_mode(mode).connect(tls).await?;
        Ok(Connection { client, awaits_answer: false, _carrier: AbortOnDropHandle::new(tokio::spawn(carry(wire))) })
    }

    async fn connect_to_primary(&self) -> Result<Connection, Failure> {
        let attempts = self.0.tls.attempts();
        let mut connection = match (self.connect(attempts.first).await, attempts.fallback) {
            // Not after a fault of the certificate: libpq would go on with TLS, and not send a password without.
            (Err(refusal), Some(fallback)) if refusal.cause == Cause::Setup => {
                self.connect(fallback).await.map_err(|second| refusal.and(second))?
            }
            (outcome, _) => outcome?,
        };
        connection.check_is_writable().await?;
        Ok(connection)
    }
}

impl Manager for Connector {
    type Type = Connection;
    type Error = Failure;

    async fn create(&self) -> Result<Connection, Failure> {
        let limit = self.0.connect_timeout;
        let connected = timeout(limit, self.connect_to_primary()).await;
        connected.map_err(|_| Failure::no_answer(format!("no connection within {limit:?}")))?
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Failure> {
        if connection.awaits_answer || connection.client.is_closed() {
            return Err(RecycleError::message("the connection is spent"));
        }
        Ok(())
    }
}
