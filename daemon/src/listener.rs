//! Accepting connections: HTTP/1 and HTTP/2 on one port, with or without TLS.

use std::{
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
    connect::{CONNECTION_WINDOW, MAX_HTTP2_FRAME, STREAM_WINDOW, Tls, TlsIdentity},
    socket::Socket,
};
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::ServiceExt;

use crate::{
    access::{Caller, Security},
    lingering,
};

const MAX_CONNECTIONS: usize = 4096;
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
/// A peer that takes nothing of what is sent to it for this long loses its connection.
#[cfg(target_os = "linux")]
const WRITE_DEADLINE: Duration = Duration::from_secs(600);
/// How long calls in flight get to finish after a shutdown is asked for.
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5);

/// What one connection may carry.
#[derive(Clone, Copy)]
pub struct HttpLimits {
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
    pub const CLUSTER: Self = Self { streams: 256, stream_window: STREAM_WINDOW, headers: 100, header_bytes: 16 << 10 };

    /// For clients that may begin any number of uploads. The windows of all streams fit in the connection's, so
    /// the uploads that wait cannot stall those that run. User metadata has a header for each entry.
    pub const S3: Self =
        Self { streams: 128, stream_window: CONNECTION_WINDOW / 128, headers: 1024, header_bytes: 128 << 10 };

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
    tls: Option<TlsAcceptor>,
}

impl Listener {
    /// Binds `address`, unless that would open the daemon to the network without a token.
    pub async fn bind(address: SocketAddr, security: &Security) -> io::Result<Self> {
        let is_open_to_anyone = !address.ip().is_loopback() && security.tokens.is_empty();
        if is_open_to_anyone && !security.insecure {
            return Err(io::Error::other(format!(
                "{address} is open to the network: set a token (--token-file or REGROW_TOKEN), or pass --insecure"
            )));
        }
        let tls = security.tls.as_ref().map(acceptor).transpose();
        let tls = tls.map_err(|error| io::Error::other(format!("cannot set up TLS: {error}")))?;
        let socket = TcpListener::bind(address).await;
        let socket = socket.map_err(|error| io::Error::other(format!("cannot listen on {address}: {error}")))?;
        Ok(Self { address: socket.local_addr()?, socket, tls })
    }

    /// The address that was bound, with the port that the system chose if it was given as 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// That address as a URL.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until `shutdown`, and then until the calls in flight end or their time is up.
    pub async fn serve(self, router: Router, limits: HttpLimits, shutdown: CancellationToken) {
        let connections = TaskTracker::new();
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let accept = || async { (room.clone().acquire_owned().await, self.socket.accept().await) };
        while let Some((permit, accepted)) = shutdown.run_until_cancelled(accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    let connection = Connection { peer, router: router.clone(), limits, shutdown: shutdown.clone() };
                    let served = connection.serve(stream, self.tls.clone());
                    connections.spawn(async move {
                        if let Err(error) = served.await {
                            tracing::debug!(%peer, %error, "a connection failed");
                        }
                        drop(permit);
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

struct Connection {
    peer: SocketAddr,
    router: Router,
    limits: HttpLimits,
    shutdown: CancellationToken,
}

impl Connection {
    async fn serve(self, stream: TcpStream, tls: Option<TlsAcceptor>) -> Result<(), tower::BoxError> {
        stream.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(WRITE_DEADLINE))?;
        timeout(HANDSHAKE_DEADLINE, stream.readable()).await??;
        let (stream, lingering) = lingering::lend(stream);
        let served = match tls {
            None => self.serve_http(stream, Caller::Anonymous).await,
            Some(tls) => {
                let stream = timeout(HANDSHAKE_DEADLINE, tls.accept(stream)).await??;
                let (_, session) = stream.get_ref();
                let caller = if session.peer_certificates().is_some() { Caller::Certified } else { Caller::Anonymous };
                self.serve_http(stream, caller).await
            }
        };
        self.shutdown.run_until_cancelled(lingering.close()).await;
        served
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        caller: Caller,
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
        if let Some(result) = self.shutdown.run_until_cancelled(connection.as_mut()).await {
            return result;
        }
        connection.as_mut().graceful_shutdown();
        connection.await
    }
}

/// Client certificates are optional in the handshake, as clients have none; the guard asks for
/// one on calls between daemons. With no authority, none is asked for.
fn acceptor(tls: &Tls) -> Result<TlsAcceptor, tower::BoxError> {
    let TlsIdentity { certificate, key } = tls.identity.as_ref().ok_or("a daemon needs tls_cert and tls_key")?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds with only a C compiler")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
    let builder = if tls.authority.is_empty() {
        builder.with_no_client_auth()
    } else {
        let mut roots = RootCertStore::empty();
        for authority in CertificateDer::pem_slice_iter(&tls.authority) {
            roots.add(authority?)?;
        }
        builder.with_client_cert_verifier(
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider).allow_unauthenticated().build()?,
        )
    };
    let chain = CertificateDer::pem_slice_iter(certificate).collect::<Result<_, _>>()?;
    let mut config = builder.with_single_cert(chain, PrivateKeyDer::from_pem_slice(key)?)?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(TlsAcceptor::from(Arc::new(config)))
}
