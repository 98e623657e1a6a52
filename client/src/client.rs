//! The client's settings, and its calls to the coordinator.

use std::{
    collections::HashMap,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use regrow_proto::{
    id::{Attempt, RequestId},
    refusal::is_transient,
    v1::{NodeAddress, Refusal, Seat},
};
use regrow_transport::{
    connect::{Connector, Tls, Token},
    coordinators::Coordinators,
};
use tokio::{sync::Semaphore, time::Instant};
use tonic::{Request, Response, Status, transport::Channel};

use crate::{Error, Result, spares::Spares};

const DEFAULT_COORDINATOR: &str = "127.0.0.1:7400";
pub(crate) const CALL_DEADLINE: Duration = Duration::from_secs(15);
/// Where nothing has ever taken a connection the address is probably wrong, so say that soon.
const RETRY_UNREACHED_FOR: Duration = Duration::from_secs(2);
/// How long a node that failed is left alone, if others can serve.
const SHUN_FOR: Duration = Duration::from_secs(5);
/// Bytes of encoded shards that all of a client's puts may hold together.
const WRITE_MEMORY: usize = regrow_proto::codes::MAX_ENCODED_LEN;

/// A handle on one cluster. Clones share their connections, so make one and clone it.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub connector: Connector,
    pub write_memory: Semaphore,
    pub spares: Spares,
    pub coordinators: Coordinators,
    retry_for: Duration,
    peer_addresses: bool,
    shunned: Mutex<HashMap<u64, Instant>>,
}

/// Settings for a [`Client`].
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let client = regrow_client::Client::builder()
///     .coordinators(["https://a.example:7400", "https://b.example:7400"])
///     .token(std::fs::read_to_string("write.token")?)
///     .certificate_authority(std::fs::read("ca.pem")?)
///     .build()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    coordinators: Vec<String>,
    token: Option<String>,
    authority: Option<Vec<u8>>,
    retry_for: Duration,
    peer_addresses: bool,
}

impl ClientBuilder {
    /// The cluster's coordinators; the client follows whichever leads. The default is
    /// `127.0.0.1:7400`. An address without a scheme is `https` if there is an authority.
    pub fn coordinators(mut self, urls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.coordinators = urls.into_iter().map(Into::into).collect();
        self
    }

    /// The token to present. White space around it is ignored. Of several, each on a line, the first is used.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Uses TLS, and trusts only the authorities in this PEM.
    pub fn certificate_authority(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.authority = Some(pem.into());
        self
    }

    /// How long to keep trying while no coordinator leads, or a commit waits for repair. The default
    /// is 30 seconds.
    pub fn retry_for(mut self, time: Duration) -> Self {
        self.retry_for = time;
        self
    }

    /// Reaches nodes at the addresses that they give their peers, not those they give clients. For
    /// a program that runs inside the cluster's own network.
    pub fn peer_addresses(mut self, on: bool) -> Self {
        self.peer_addresses = on;
        self
    }

    /// Checks the settings. Connections are made on first use. Must be called on a tokio runtime.
    pub fn build(self) -> Result<Client> {
        let tokens = self.token.as_deref().map(Token::list).transpose().map_err(Error::input)?.unwrap_or_default();
        let tls = self.authority.clone().map(|authority| Tls { authority, identity: None });
        self.build_with(Connector::new(tokens.first(), tls))
    }

    pub(crate) fn build_with(self, connector: Connector) -> Result<Client> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(Error::InvalidInput("a client must be built on a tokio runtime".into()));
        }
        Ok(Client(Arc::new(Shared {
            coordinators: Coordinators::new(&connector, &self.coordinators).map_err(Error::input)?,
            connector,
            write_memory: Semaphore::new(WRITE_MEMORY),
            spares: Spares::default(),
            retry_for: self.retry_for,
            peer_addresses: self.peer_addresses,
            shunned: Mutex::default(),
        })))
    }
}

impl Client {
    /// A client without credentials for the coordinator at `url`, or for several with commas between.
    pub fn new(url: &str) -> Result<Self> {
        Self::builder().coordinators(url.split(',')).build()
    }

    /// A client set up by `REGROW_COORDINATOR`, `REGROW_TOKEN_FILE` or else `REGROW_TOKEN`,
    /// `REGROW_TLS_CA` and `REGROW_PEER_ADDRESSES`.
    pub fn from_env() -> Result<Self> {
        let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let file = |name: &str| {
            let read = |path: String| {
                std::fs::read_to_string(&path).map_err(|error| Error::InvalidInput(format!("{name}={path}: {error}")))
            };
            variable(name).map(read).transpose()
        };
        let mut builder = Self::builder();
        if let Some(urls) = variable("REGROW_COORDINATOR") {
            builder = builder.coordinators(urls.split(','));
        }
        builder.token = file("REGROW_TOKEN_FILE")?.or_else(|| variable("REGROW_TOKEN"));
        builder.authority = file("REGROW_TLS_CA")?.map(String::into_bytes);
        if let Some(text) = variable("REGROW_PEER_ADDRESSES") {
            let wrong = |_| Error::InvalidInput(format!("REGROW_PEER_ADDRESSES={text}: give true or false"));
            builder.peer_addresses = text.parse().map_err(wrong)?;
        }
        builder.build()
    }

    /// Starts from the default settings.
    pub fn builder() -> ClientBuilder {
        ClientBuilder {
            coordinators: vec![DEFAULT_COORDINATOR.into()],
            token: None,
            authority: None,
            retry_for: Duration::from_secs(30),
            peer_addresses: false,
        }
    }

    /// Repeats a call until a leader answers it or the time for retries is up. A change is made once at most.
    pub(crate) async fn call<M: Clone, T, F>(
        &self,
        id: RequestId,
        deadline: Duration,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.call_for_status(id, deadline, message, send).await.map_err(Error::from_status)
    }

    /// As `call`, for a caller that acts on a refusal which [`Error`] has no name for.
    pub(crate) async fn call_for_status<M: Clone, T, F>(
        &self,
        id: RequestId,
        deadline: Duration,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let Shared { coordinators, connector, retry_for, .. } = &*self.0;
        let started = Instant::now();
        let mut pause = Duration::from_millis(20);
        let call = rand::random();
        let was_sent = AtomicBool::new(false);
        let attempt = |channel| {
            let mut request = connector.request(id, message.clone());
            Attempt { call, is_retry: was_sent.swap(true, Ordering::Relaxed) }.write_to(request.metadata_mut());
            send(channel, request)
        };
        loop {
            let answer = coordinators.call(deadline, attempt).await;
            let patience = if coordinators.reached() { *retry_for } else { RETRY_UNREACHED_FOR.min(*retry_for) };
            let may_pass = |status: &Status| is_transient(status) || Refusal::of(status).healing;
            match answer {
                Err(status) if may_pass(&status) && started.elapsed() < patience => {
                    tracing::debug!(request_id = %id, cause = status.message(), "trying again");
                    tokio::time::sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
                    pause = (pause * 2).min(Duration::from_millis(250));
                }
                answer => return answer,
            }
        }
    }

    pub(crate) fn seat(&self, index: usize, address: &NodeAddress) -> Seat {
        let url = if self.0.peer_addresses { &address.peer_url } else { &address.client_url };
        Seat { index: index as u32, node: address.id, url: url.clone() }
    }

    pub(crate) fn shun(&self, node: u64) {
        self.0.shunned.lock().insert(node, Instant::now() + SHUN_FOR);
    }

    /// The nodes that failed or dawdled a moment ago.
    pub(crate) fn shunned(&self) -> Vec<u64> {
        let mut shunned = self.0.shunned.lock();
        shunned.retain(|_, until| *until > Instant::now());
        shunned.keys().copied().collect()
    }
}

/// Calls a method of the `Objects` service, with retries.
macro_rules! objects {
    ($client:expr, $id:expr, $method:ident, $message:expr) => {
        $client.call($id, $crate::client::CALL_DEADLINE, $message, |channel, request| async move {
            let service = regrow_proto::v1::objects_client::ObjectsClient::new(channel);
            service.max_decoding_message_size(16 << 20).$method(request).await
        })
    };
    ($client:expr, $method:ident, $message:expr) => {
        objects!($client, regrow_proto::id::RequestId::random(), $method, $message)
    };
}
pub(crate) use objects;

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").field("coordinators", &self.coordinators).finish_non_exhaustive()
    }
}
