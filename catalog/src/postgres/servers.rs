//! The servers that the URL lists, and finding the one among them that takes writes.

use std::{sync::Arc, time::Duration};

use deadpool::{
    Runtime,
    managed::{Pool, PoolError, Timeouts},
};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};
use tokio_postgres::Row;

use super::{
    address::Endpoint,
    connection::{Parameter, Purpose},
    connector::Connector,
    failure::{Cause, Failure},
};

/// With those for writes, and the one backend that an abandoned commit can leave, these make ten.
const READ_CONNECTIONS: usize = 7;
/// One for the catalog's writer, and one for the lease.
const WRITE_CONNECTIONS: usize = 2;

struct Server {
    name: String,
    connect_timeout: Duration,
    /// A pool of their own, so that no crowd of reads holds up a write or the lease.
    reads: Pool<Connector>,
    writes: Pool<Connector>,
}

impl Server {
    fn new(endpoint: Endpoint) -> Self {
        let last_address = Arc::default();
        let pool = |size| {
            let connector = Connector::new(endpoint.clone(), size, Arc::clone(&last_address));
            Pool::builder(connector).max_size(size).runtime(Runtime::Tokio1).build().expect("the pool has a runtime")
        };
        Self {
            name: endpoint.name.clone(),
            connect_timeout: endpoint.connect_timeout,
            reads: pool(READ_CONNECTIONS),
            writes: pool(WRITE_CONNECTIONS),
        }
    }

    async fn call(
        &self,
        purpose: Purpose,
        deadline: Duration,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Failure> {
        let pool = match purpose {
            Purpose::Read => &self.reads,
            Purpose::Lease | Purpose::Commit => &self.writes,
        };
        // A new connection has deadlines of its own, one for each address.
        let timeouts = Timeouts { wait: Some(self.connect_timeout + deadline), ..Timeouts::new() };
        let mut connection = pool.timeout_get(&timeouts).await.map_err(|error| match error {
            PoolError::Backend(failure) => failure,
            PoolError::Timeout(_) => Failure::crowded("all of this coordinator's are in use"),
            error => Failure::no_answer(error),
        })?;
        let answer = timeout(deadline, connection.query(purpose, statement, parameters)).await;
        answer.map_err(|_| Failure::no_answer(format!("a statement took more than {deadline:?}")))?
    }

    /// The server's name may stand for another machine by now, which only new connections reach.
    fn close_idle_connections(&self) {
        self.reads.retain(|_, _| false);
        self.writes.retain(|_, _| false);
    }
}

struct FullDisk {
    seen: Instant,
    message: String,
}

pub(super) struct Servers {
    servers: Vec<Server>,
    /// The index of the one that last took a statement.
    primary: watch::Sender<usize>,
    full_disk: Mutex<Option<FullDisk>>,
}

impl Servers {
    pub fn new(endpoints: Vec<Endpoint>) -> Self {
        let servers = endpoints.into_iter().map(Server::new).collect();
        Self { servers, primary: watch::Sender::new(0), full_disk: Mutex::default() }
    }

    /// Runs a statement on the first server that takes it, starting with the last that took one.
    /// It must do no harm if it runs twice.
    pub async fn call(
        &self,
        purpose: Purpose,
        deadline: Duration,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Failure> {
        let first = *self.primary.borrow();
        let mut failures = Vec::new();
        for index in (first..self.servers.len()).chain(0..first) {
            let server = &self.servers[index];
            let outcome = tokio::select! {
                outcome = server.call(purpose, deadline, statement, parameters) => outcome,
                () = self.replacement_of(index) => Err(Failure::no_answer("another server has taken its place")),
            };
            let failure = match outcome {
                Ok(rows) => {
                    self.note_primary(index);
                    return Ok(rows);
                }
                Err(failure) => failure.at(&server.name),
            };
            match failure.cause {
                Cause::NoAnswer | Cause::ReadOnly | Cause::Setup | Cause::Certificate => {
                    server.close_idle_connections()
                }
                Cause::Crowded => {}
                Cause::DiskFull => {
                    *self.full_disk.lock() = Some(FullDisk { seen: Instant::now(), message: failure.message.clone() });
                    return Err(failure);
                }
                Cause::Contended | Cause::NoTables | Cause::Other => return Err(failure),
            }
            failures.push(failure);
        }
        Err(failures.into_iter().reduce(Failure::and).expect("an address has at least one server"))
    }

    /// What a server has said of its full disk in this much of the past, if anything.
    pub fn full_disk_within(&self, past: Duration) -> Option<String> {
        let full_disk = self.full_disk.lock();
        full_disk.as_ref().filter(|full| full.seen.elapsed() < past).map(|full| full.message.clone())
    }

    /// Waits until another call has found that some other server is the primary.
    async fn replacement_of(&self, index: usize) {
        let mut primary = self.primary.subscribe();
        while primary.changed().await.is_ok() && *primary.borrow_and_update() == index {}
    }

    fn note_primary(&self, index: usize) {
        if self.primary.send_if_modified(|primary| std::mem::replace(primary, index) != index) {
            tracing::info!(server = self.servers[index].name, "found PostgreSQL's primary");
        }
    }
}
