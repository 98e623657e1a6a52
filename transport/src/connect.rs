//! Outgoing connections: tokens, TLS, deadlines and one shared channel a node.

use std::{
    num::NonZeroUsize,
    sync::{Arc, OnceLock},
    time::Duration,
};

use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use regrow_proto::{
    id::RequestId,
    limits::{FRAME_LEN, Invalid},
    protocol,
    v1::{PingRequest, PingResponse, ReadShardRequest, WriteShardRequest, node_client::NodeClient},
};
use rustls::pki_types::ServerName;
use tokio::{io::DuplexStream, net::TcpStream, sync::mpsc, time::timeout};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;
use tonic::{
    Request, Response, Status,
    metadata::{Ascii, MetadataValue},
    transport::{Channel, Endpoint},
};
use tower::{BoxError, ServiceExt};

pub use crate::credentials::{Tls, TlsIdentity, Token};
use crate::{batches::Batches, socket::Socket};

/// HTTP/2 window for one stream.
pub const STREAM_WINDOW: u32 = 2 << 20;
/// HTTP/2 window for a connection. Streams that wait for memory keep their share of it, so it is
/// far larger than what one client has in flight.
pub const CONNECTION_WINDOW: u32 = 64 << 20;
/// The largest HTTP/2 frame that either side takes.
pub const MAX_HTTP2_FRAME: u32 = 2 * FRAME_LEN as u32;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Long, as a ping may share its connection with shards on a saturated link.
const PING_DEADLINE: Duration = Duration::from_secs(5);
/// A node that leaves a ping of the connection unanswered this long has gone.
const NODE_PATIENCE: Duration = Duration::from_secs(10);
/// Bytes that a connection within one process buffers in each direction.
const PIPE_LEN: usize = MAX_HTTP2_FRAME as usize;
const CACHED_CHANNELS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Makes channels and requests. Its clones share their credentials.
#[derive(Clone, Debug, Default)]
pub struct Connector {
    credentials: Arc<RwLock<Credentials>>,
    own_listener: Arc<OnceLock<OwnListener>>,
    nodes: Arc<Peers>,
}

/// A listener in this process, which takes connections through memory.
#[derive(Clone, Debug)]
struct OwnListener {
    url: String,
    connections: mpsc::Sender<DuplexStream>,
}

#[derive(Debug, Default)]
struct Credentials {
    bearer: Option<MetadataValue<Ascii>>,
    tls: Option<Tls>,
}

/// The connections to the nodes that were used last, by their address and id. The nodes of a server share an address, and
/// each has a connection of its own, so that a disk that hangs holds up no call to another.
#[derive(Debug)]
struct Peers(Mutex<LruCache<(String, u64), Arc<Peer>>>);

impl Default for Peers {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(CACHED_CHANNELS)))
    }
}

/// The connection to one node.
#[derive(Debug)]
pub(crate) struct Peer {
    channel: Channel,
    pub writes: OnceLock<Batches<WriteShardRequest>>,
    pub reads: OnceLock<Batches<ReadShardRequest>>,
}

impl Peer {
    pub fn channel(&self) -> Channel {
        self.channel.clone()
    }

    pub fn client(&self) -> NodeClient<Channel> {
        NodeClient::new(self.channel())
    }
}

impl Connector {
    /// A connector that presents these credentials.
    pub fn new(token: Option<&Token>, tls: Option<Tls>) -> Self {
        let connector = Self::default();
        connector.replace_credentials(token, tls);
        connector
    }

    /// Presents this token from the next request on, and these certificates from the next connection on.
    /// Once it has made a channel, TLS cannot be turned on or off.
    pub fn replace_credentials(&self, token: Option<&Token>, tls: Option<Tls>) {
        let bearer = token.and_then(|token| format!("Bearer {}", token.reveal()).parse::<MetadataValue<Ascii>>().ok());
        let bearer = bearer.map(|mut value| {
            value.set_sensitive(true);
            value
        });
        *self.credentials.write() = Credentials { bearer, tls };
    }

    /// Makes the later channels to `url` connect through memory, and returns the other ends. It works only once.
    pub fn bypass_network_to(&self, url: &str) -> mpsc::Receiver<DuplexStream> {
        let (connections, accepted) = mpsc::channel(1);
        self.own_listener.get_or_init(|| OwnListener { url: url.into(), connections });
        accepted
    }

    /// Checks an address, and gives it the scheme that these credentials imply if it has none.
    pub fn url(&self, address: &str) -> Result<String, Invalid> {
        let scheme = if self.credentials.read().tls.is_some() { "https" } else { "http" };
        let address = address.trim().trim_end_matches('/');
        let url = if address.contains("://") { address.to_owned() } else { format!("{scheme}://{address}") };
        // A port that is no number would pass for none.
        let is_whole = |uri: &http::Uri| match (uri.authority(), uri.host().unwrap_or_default()) {
            (None, _) | (_, "") => false,
            (Some(authority), host) => authority.port().is_some() || authority.as_str().ends_with(host),
        };
        let uri = url.parse::<http::Uri>().ok().filter(is_whole);
        match uri.as_ref().and_then(http::Uri::scheme_str) {
            Some(given) if given == scheme => Ok(url),
            Some("https") => Err(Invalid(format!("{url} needs the cluster's certificate authority: set tls_ca"))),
            Some("http") => Err(Invalid(format!("TLS is set up, but {url} is not https"))),
            _ => Err(Invalid(format!("{address:?} is not an address like {scheme}://127.0.0.1:7400"))),
        }
    }

    /// A channel that connects on first use, and fails its calls when the peer has left a ping
    /// unanswered for `patience`.
    pub fn channel(&self, address: &str, patience: Duration) -> Result<Channel, Invalid> {
        let url = self.url(address)?;
        let unusable = |error: BoxError| {
            Invalid(format!("cannot use {url}: {}", regrow_proto::refusal::describe(&Status::from_error(error))))
        };
        if let Some(tls) = &self.credentials.read().tls {
            tls.client_config().map_err(unusable)?;
        }
        let origin: http::Uri = url.parse().map_err(|error| unusable(Box::new(error)))?;
        // tonic would keep its first certificates for good. So it is told of plain HTTP, and `dial` adds the TLS.
        let endpoint = Endpoint::from_shared(url.replacen("https://", "http://", 1))
            .and_then(|endpoint| endpoint.user_agent(protocol::user_agent()))
            .map_err(|error| unusable(error.into()))?
            .origin(origin.clone())
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(MAX_HTTP2_FRAME)
            .http2_keep_alive_interval(patience / 2)
            .keep_alive_timeout(patience);
        if let Some(own) = self.own_listener.get().filter(|own| own.url.eq_ignore_ascii_case(&url)).cloned() {
            return Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| own.clone().dial())));
        }
        let credentials = self.credentials.clone();
        let dialer = tower::service_fn(move |_| dial(origin.clone(), credentials.read().tls.clone()));
        Ok(endpoint.connect_with_connector_lazy(dialer))
    }

    /// A client for the node with this id at `url`.
    pub fn node(&self, url: &str, node: u64) -> Result<NodeClient<Channel>, Status> {
        Ok(self.peer(url, node)?.client())
    }

    /// Pings the node at `url`.
    pub async fn ping(&self, url: &str, id: RequestId, request: PingRequest) -> Result<PingResponse, Status> {
        let deadline = if request.peers.is_empty() { PING_DEADLINE } else { PING_DEADLINE + CONNECT_TIMEOUT };
        within(deadline, self.node(url, request.node)?.ping(self.request(id, request))).await.map(Response::into_inner)
    }

    pub(crate) fn peer(&self, url: &str, node: u64) -> Result<Arc<Peer>, Status> {
        let connect = || {
            let channel = self.channel(url, NODE_PATIENCE)?;
            Ok(Arc::new(Peer { channel, writes: OnceLock::new(), reads: OnceLock::new() }))
        };
        self.nodes
            .0
            .lock()
            .try_get_or_insert((url.into(), node), connect)
            .cloned()
            .map_err(|invalid: Invalid| invalid.into())
    }

    /// The same credentials without the connections, for a task that must not keep those open.
    pub(crate) fn credentials(&self) -> Self {
        Self { nodes: Arc::default(), ..self.clone() }
    }

    /// Wraps a message with the token and the request's id.
    pub fn request<T>(&self, id: RequestId, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(bearer) = &self.credentials.read().bearer {
            request.metadata_mut().insert("authorization", bearer.clone());
        }
        if let Ok(id) = id.to_string().parse() {
            request.metadata_mut().insert(RequestId::HEADER, id);
        }
        request
    }
}

impl OwnListener {
    async fn dial(self) -> Result<TokioIo<DuplexStream>, BoxError> {
        let (near, far) = tokio::io::duplex(PIPE_LEN);
        self.connections.send(far).await.map_err(|_| "this server is stopping")?;
        Ok(TokioIo::new(near))
    }
}

type Stream = Either<Socket<TcpStream>, TlsStream<Socket<TcpStream>>>;

/// Opens the connection beneath a channel.
async fn dial(address: http::Uri, tls: Option<Tls>) -> Result<TokioIo<Stream>, BoxError> {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let socket = Socket::new(connector.oneshot(address.clone()).await?.into_inner());
    let Some(tls) = tls else { return Ok(TokioIo::new(Either::Left(socket))) };
    let host = address.host().unwrap_or_default().trim_matches(['[', ']']);
    let handshake =
        TlsConnector::from(Arc::new(tls.client_config()?)).connect(ServerName::try_from(host)?.to_owned(), socket);
    let stream = timeout(CONNECT_TIMEOUT, handshake).await.map_err(|_| "the TLS handshake has timed out")??;
    Ok(TokioIo::new(Either::Right(stream)))
}

/// Gives a call a deadline. Dropping the call at the deadline cancels it at the server too.
pub async fn within<T>(deadline: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    let late = |_| Status::deadline_exceeded(format!("no answer within {deadline:.0?}"));
    timeout(deadline, call).await.map_err(late)?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_connection_in_use_is_kept_however_many_others_come_and_go() {
        let connector = Connector::default();
        // A channel connects only when it is called, so nothing is sent to these ports.
        let peer = |port: usize| connector.peer(&format!("http://127.0.0.1:{port}"), 1).unwrap();
        let in_use = peer(1);
        let used_once = peer(2);
        for port in 3..=3 + CACHED_CHANNELS.get() {
            peer(port);
            assert!(Arc::ptr_eq(&peer(1), &in_use), "after port {port}");
        }
        assert!(!Arc::ptr_eq(&peer(2), &used_once), "the cache is bounded");
    }
}
