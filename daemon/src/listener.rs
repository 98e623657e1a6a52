//! Accepting connections: HTTP/1 and HTTP/2 on one port, with or without TLS.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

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

use crate::access::{Caller, Security};

const MAX_CONNECTIONS: usize = 4096;
const MAX_STREAMS: u32 = 256;
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
/// A peer that takes nothing of what is sent to it for this long loses its connection.
#[cfg(target_os = "linux")]
const WRITE_DEADLINE: Duration = Duration::from_secs(600);
/// How long calls in flight get to finish after a shutdown is asked for.
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(5);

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
    pub async fn serve(self, router: Router, shutdown: CancellationToken) {
        let connections = TaskTracker::new();
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let accept = || async { (room.clone().acquire_owned().await, self.socket.accept().await) };
        while let Some((permit, accepted)) = shutdown.run_until_cancelled(accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    let connection = greet(stream, self.tls.clone(), router.clone(), shutdown.clone());
                    connections.spawn(async move {
                        if let Err(error) = connection.await {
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

async fn greet(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    shutdown: CancellationToken,
) -> Result<(), tower::BoxError> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(WRITE_DEADLINE))?;
    let Some(tls) = tls else {
        timeout(HANDSHAKE_DEADLINE, stream.readable()).await??;
        return converse(stream, Caller::Anonymous, router, shutdown).await;
    };
    let stream = timeout(HANDSHAKE_DEADLINE, tls.accept(stream)).await??;
    let (_, session) = stream.get_ref();
    let caller = if session.peer_certificates().is_some() { Caller::Certified } else { Caller::Anonymous };
    converse(stream, caller, router, shutdown).await
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    caller: Caller,
    router: Router,
    shutdown: CancellationToken,
) -> Result<(), tower::BoxError> {
    let service = hyper::service::service_fn(move |mut request| {
        request.extensions_mut().insert(caller);
        router.clone().oneshot(request)
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new());
    builder
        .http2()
        .timer(TokioTimer::new())
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(MAX_HTTP2_FRAME)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .keep_alive_interval(Duration::from_secs(30));
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(Socket::new(stream)), service));
    if let Some(result) = shutdown.run_until_cancelled(connection.as_mut()).await {
        return result;
    }
    connection.as_mut().graceful_shutdown();
    connection.await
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
