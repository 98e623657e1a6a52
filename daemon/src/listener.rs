//! Accepting connections: HTTP/1 and HTTP/2 on one port, with or without TLS.

use std::{
    collections::HashMap,
    future::pending,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use axum::Router;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use regrow_transport::{
    connect::{CONNECTION_WINDOW, MAX_HTTP2_FRAME, STREAM_WINDOW},
    socket::Socket,
};
use rustls::pki_types::CertificateDer;
use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream},
    net::{TcpListener, TcpStream},
    sync::{Semaphore, mpsc, watch},
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::ServiceExt;

use crate::{
    access::Caller,
    lingering,
    security::{InForce, Security},
};

const MAX_CONNECTIONS: usize = 4096;
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
/// A peer that takes nothing of what is sent to it for this long loses its connection.
#[cfg(target_os = "linux")]
const WRITE_DEADLINE: Duration = Duration::from_secs(600);
/// How long calls in flight get to finish once their connection is to be closed.
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5);

/// What one peer may open, and one connection may carry.
#[derive(Clone, Copy)]
pub struct HttpLimits {
    /// Connections from one address. Any more are closed at once.
    pub connections_per_peer: usize,
    /// Requests at once over HTTP/2.
    pub streams: u32,
    /// Bytes of a request's body that are buffered over HTTP/2 before its handler reads them.
    pub stream_window: u32,
    /// Headers in a request over HTTP/1.
    pub headers: usize,
    /// Bytes in a request's headers over HTTP/2.
    pub header_bytes: u32,
}

impl HttpLimits {
    /// For gRPC, whose clients bound the bytes that they have in flight.
    pub const CLUSTER: Self = Self {
        connections_per_peer: MAX_CONNECTIONS,
        streams: 256,
        stream_window: STREAM_WINDOW,
        headers: 100,
        header_bytes: 16 << 10,
    };

    /// For clients that may begin any number of uploads. The windows of all streams fit in the connection's, so
    /// the uploads that wait cannot stall those that run. User metadata has a header for each entry.
    pub const S3: Self = Self {
        connections_per_peer: MAX_CONNECTIONS / 8 * 7,
        streams: 128,
        stream_window: CONNECTION_WINDOW / 128,
        headers: 1024,
        header_bytes: 128 << 10,
    };

    fn server(self) -> auto::Builder<TokioExecutor> {
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder.http1().timer(TokioTimer::new()).max_headers(self.headers);
        builder
            .http2()
            .timer(TokioTimer::new())
            .initial_stream_window_size(self.stream_window)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(MAX_HTTP2_FRAME)
            .max_header_list_size(self.header_bytes)
            .max_concurrent_streams(self.streams)
            .max_pending_accept_reset_streams(self.streams as usize)
            .keep_alive_interval(Duration::from_secs(30));
        builder
    }
}

/// The address that a request's connection comes from. It is among the request's extensions.
#[derive(Clone, Copy, Debug)]
pub struct PeerAddress(pub IpAddr);

/// A bound port.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    security: Security,
    /// Connections from within this process.
    own_calls: Option<mpsc::Receiver<DuplexStream>>,
}

impl Listener {
    /// Binds `address`, unless that would open the daemon to the network without a token.
    pub async fn bind(address: SocketAddr, security: &Security) -> io::Result<Self> {
        let is_open_to_anyone = !address.ip().is_loopback() && security.credentials().tokens.is_empty();
        if is_open_to_anyone && !security.insecure {
            return Err(io::Error::other(format!(
                "{address} is open to the network: set a token (--token-file or REGROW_TOKEN), or pass --insecure"
            )));
        }
        let socket = TcpListener::bind(address).await;
        let socket = socket.map_err(|error| io::Error::other(format!("cannot listen on {address}: {error}")))?;
        Ok(Self { address: socket.local_addr()?, socket, security: security.clone(), own_calls: None })
    }

    /// The address that was bound, with the port that the system chose if it was given as 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// That address as a URL.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.security.serves_tls() { "https" } else { "http" }, self.address)
    }

    /// Has this process's own calls to `url` reach this listener through memory, with no socket and no TLS.
    pub fn take_own_calls(&mut self, url: &str) {
        self.own_calls = Some(self.security.connector().bypass_network_to(url));
    }

    /// Serves until `shutdown`, and then until the calls in flight end or their time is up.
    pub async fn serve(self, router: Router, limits: HttpLimits, shutdown: CancellationToken) {
        let connections = TaskTracker::new();
        if let Some(own_calls) = self.own_calls {
            let connection =
                Connection { peer: self.address, router: router.clone(), limits, shutdown: shutdown.clone() };
            connections.spawn(connection.serve_own_calls(own_calls, connections.clone()));
        }
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let mut peers = Peers::default();
        let accept = || async { (room.clone().acquire_owned().await, self.socket.accept().await) };
        while let Some((permit, accepted)) = shutdown.run_until_cancelled(accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    let Some(counted) = peers.admit(peer.ip(), limits.connections_per_peer) else {
                        tracing::debug!(%peer, "a peer has too many connections");
                        continue;
                    };
                    let connection = Connection { peer, router: router.clone(), limits, shutdown: shutdown.clone() };
                    let served = connection.serve(stream, self.security.subscribe());
                    connections.spawn(async move {
                        if let Err(error) = served.await {
                            tracing::debug!(%peer, %error, "a connection failed");
                        }
                        drop((permit, counted));
                    });
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(self.socket);
        connections.close();
        let _ = timeout(SHUTDOWN_DEADLINE, connections.wait()).await;
    }
}

/// Counts the connections from each address.
#[derive(Default)]
struct Peers(HashMap<IpAddr, Arc<()>>);

impl Peers {
    /// A connection counts until what this returns is dropped.
    fn admit(&mut self, peer: IpAddr, limit: usize) -> Option<Arc<()>> {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, connections| Arc::strong_count(connections) > 1);
        }
        let connections = self.0.entry(peer).or_default();
        (Arc::strong_count(connections) <= limit).then(|| connections.clone())
    }
}

#[derive(Clone)]
struct Connection {
    peer: SocketAddr,
    router: Router,
    limits: HttpLimits,
    shutdown: CancellationToken,
}

impl Connection {
    async fn serve_own_calls(self, mut streams: mpsc::Receiver<DuplexStream>, connections: TaskTracker) {
        while let Some(Some(stream)) = self.shutdown.run_until_cancelled(streams.recv()).await {
            let connection = self.clone();
            connections.spawn(async move { connection.serve_http(stream, Caller::Certified, pending()).await });
        }
    }

    async fn serve(self, stream: TcpStream, mut in_force: watch::Receiver<InForce>) -> Result<(), tower::BoxError> {
        stream.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(WRITE_DEADLINE))?;
        timeout(HANDSHAKE_DEADLINE, stream.readable()).await??;
        let (stream, lingering) = lingering::lend(stream);
        let tls = in_force.borrow_and_update().tls.as_ref().map(|tls| tls.acceptor());
        let served = match tls {
            None => self.serve_http(stream, Caller::Anonymous, pending()).await,
            Some(tls) => {
                let stream = timeout(HANDSHAKE_DEADLINE, tls.accept(stream)).await??;
                let (_, session) = stream.get_ref();
                match session.peer_certificates().map(<[_]>::to_vec) {
                    Some(chain) => self.serve_http(stream, Caller::Certified, until_distrusted(&chain, in_force)).await,
                    None => self.serve_http(stream, Caller::Anonymous, pending()).await,
                }
            }
        };
        self.shutdown.run_until_cancelled(lingering.close()).await;
        served
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        caller: Caller,
        distrusted: impl Future<Output = ()>,
    ) -> Result<(), tower::BoxError> {
        let router = self.router.clone();
        let peer = PeerAddress(self.peer.ip());
        let service = hyper::service::service_fn(move |mut request| {
            request.extensions_mut().insert(caller);
            request.extensions_mut().insert(peer);
            router.clone().oneshot(request)
        });
        let builder = self.limits.server();
        let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(Socket::new(stream)), service));
        tokio::select! {
            result = connection.as_mut() => return result,
            _ = self.shutdown.run_until_cancelled(distrusted) => {}
        }
        connection.as_mut().graceful_shutdown();
        timeout(SHUTDOWN_DEADLINE, connection).await?
    }
}

/// Returns once the authorities have been replaced by some that do not vouch for a caller's certificate.
async fn until_distrusted(chain: &[CertificateDer<'_>], mut in_force: watch::Receiver<InForce>) {
    while in_force.changed().await.is_ok() {
        if in_force.borrow().tls.as_ref().is_some_and(|tls| tls.verify(chain).is_err()) {
            return;
        }
    }
    pending().await
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    async fn is_served(stream: &mut TcpStream) -> bool {
        stream.write_all(b"GET / HTTP/1.1\r\nhost: test\r\n\r\n").await.is_ok() && stream.read_u8().await.is_ok()
    }

    #[tokio::test]
    async fn a_peer_gets_only_its_share_of_the_connections() {
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), &Security::default()).await.unwrap();
        let address = listener.address();
        let limits = HttpLimits { connections_per_peer: 1, ..HttpLimits::S3 };
        tokio::spawn(listener.serve(Router::new(), limits, CancellationToken::new()));
        let mut first = TcpStream::connect(address).await.unwrap();
        assert!(is_served(&mut first).await);
        assert!(!is_served(&mut TcpStream::connect(address).await.unwrap()).await);
    }

    #[test]
    fn each_peer_counts_by_itself_and_only_while_it_is_connected() {
        let mut peers = Peers::default();
        let greedy = IpAddr::from([10, 0, 1, 0]);
        let mut held = vec![peers.admit(greedy, 2).unwrap(), peers.admit(greedy, 2).unwrap()];
        assert!((0..=255).all(|host| peers.admit([10, 0, 0, host].into(), 2).is_some()));
        assert!(peers.admit(greedy, 2).is_none() && peers.0.len() < 32);
        held.pop();
        assert!(peers.admit(greedy, 2).is_some());
    }
}
