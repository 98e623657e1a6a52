//! One connection, and what becomes of a statement that its caller abandons.
//!
//! A backend that waits does not notice that its client has gone. So a connection is not just closed
//! on an abandoned statement: the statement is cancelled, and the connection counts until it has ended.

use std::{future::poll_fn, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{OwnedSemaphorePermit, oneshot},
    time::timeout,
};
use tokio_postgres::{
    AsyncMessage, Client, Row, Socket,
    error::DbError,
    types::{ToSql, Type},
};

use super::{cancel::Canceller, failure::Failure};

/// How long a connection is kept for a statement to be cancelled. If the server has gone silent,
/// the lease can still be renewed on a new connection after this.
const CANCEL_DEADLINE: Duration = Duration::from_secs(1);
/// A request has no effect if it overtakes its statement, or finds that in a pooler's queue.
const CANCEL_EVERY: Duration = Duration::from_millis(100);
/// How long a connection is kept for a commit to end. No `lock_timeout` in `tables.sql` is longer.
const COMMIT_DEADLINE: Duration = Duration::from_secs(2);

pub(super) type Parameter<'value> = (&'value (dyn ToSql + Sync), Type);

type Wire<Tls> = tokio_postgres::Connection<Socket, Tls>;

/// What a statement is for.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// It reads records.
    Read,
    /// It serves to find out or to show who leads, and waits for no disk.
    Lease,
    /// Its commit waits for the disk and for the synchronous standby. It is never cancelled, as the
    /// server would then show what the standby lacks. It shuts out all others of its kind while it
    /// waits, so at most one is left behind.
    Commit,
}

pub(super) struct Connection {
    /// None once a statement has been abandoned.
    session: Option<Session>,
}

struct Session {
    client: Client,
    running: Option<Purpose>,
    /// Tells the task that carries the messages what was running when the session was dropped.
    dropped: Option<oneshot::Sender<Option<Purpose>>>,
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(dropped) = self.dropped.take() {
            let _or_it_is_closed_already = dropped.send(self.running);
        }
    }
}

impl Connection {
    /// Keeps the `slot` until the connection is closed, which may be a while after it is dropped.
    pub fn new<Tls>(client: Client, mut wire: Wire<Tls>, canceller: Canceller, slot: OwnedSemaphorePermit) -> Self
    where
        Tls: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let (dropped, abandoned) = oneshot::channel();
        tokio::spawn(async move {
            tokio::select! {
                () = carry(&mut wire) => {}
                Ok(abandoned) = abandoned => {
                    let _or_the_server_is_silent = match abandoned {
                        Some(Purpose::Read | Purpose::Lease) => timeout(CANCEL_DEADLINE, cancel(&mut wire, canceller)).await,
                        Some(Purpose::Commit) | None => timeout(COMMIT_DEADLINE, carry(&mut wire)).await,
                    };
                }
            }
            drop((wire, slot));
        });
        Self { session: Some(Session { client, running: None, dropped: Some(dropped) }) }
    }

    pub fn is_usable(&self) -> bool {
        self.session.as_ref().is_some_and(|session| !session.client.is_closed())
    }

    /// Sends the statement unnamed and in one piece with its parameters, as a pooler in transaction
    /// mode needs. It is a transaction of its own, and has been committed when this returns.
    pub async fn query(
        &mut self,
        purpose: Purpose,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Failure> {
        // This future owns the session meanwhile, so that to drop the one is to drop the other.
        let mut session = self.session.take().ok_or_else(|| Failure::no_answer("the connection is closed"))?;
        session.running = Some(purpose);
        let rows = session.client.query_typed(statement, parameters).await;
        session.running = None;
        self.session = Some(session);
        Ok(rows?)
    }
}

/// Carries a connection's messages until it closes, as it does when its client has gone and all is answered.
async fn carry(wire: &mut Wire<impl AsyncRead + AsyncWrite + Unpin>) {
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

/// Sees an abandoned statement to its end. A pooler passes a request on only while the statement's connection is open.
async fn cancel(wire: &mut Wire<impl AsyncRead + AsyncWrite + Unpin>, canceller: Canceller) {
    while timeout(CANCEL_EVERY, carry(wire)).await.is_err() {
        canceller.cancel().await;
    }
}
