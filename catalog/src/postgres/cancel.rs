//! Asking a server to cancel a connection's statement.
//!
//! The driver hangs up as soon as it has sent the request, which crashes PgBouncer 1.18. libpq waits
//! for the server to hang up, and so does this.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures::{TryFutureExt, future::MapOk};
use regrow_proto::joined;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
    time::timeout,
};
use tokio_postgres::{
    CancelToken, Config,
    config::Host,
    tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream},
};
use tokio_postgres_rustls::MakeRustlsConnect;

/// Long enough to outlast a stall of the server behind a pooler. A connection has one request at a time.
const REQUEST_DEADLINE: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub(super) struct Canceller {
    pub token: CancelToken,
    /// What the connection was made with.
    pub config: Config,
    pub tls: MakeRustlsConnect,
}

impl Canceller {
    /// Returns when the server has dealt with the request. It does not say to what effect.
    /// The request goes on even if this is dropped.
    pub async fn cancel(&self) {
        let canceller = self.clone();
        let request = tokio::spawn(async move { timeout(REQUEST_DEADLINE, canceller.request()).await? });
        if let Err(error) = joined(request).await {
            tracing::debug!(%error, "cannot cancel a statement");
        }
    }

    async fn request(&self) -> io::Result<()> {
        match (self.config.get_hosts(), self.config.get_hostaddrs(), self.config.get_ports()) {
            ([Host::Tcp(name)], &[address], &[port]) => {
                self.send(TcpStream::connect(SocketAddr::new(address, port)).await?, name).await
            }
            ([Host::Unix(directory)], [], &[port]) => {
                self.send(UnixStream::connect(directory.join(format!(".s.PGSQL.{port}"))).await?, "").await
            }
            _ => unreachable!("a connection is made to one address or one socket"),
        }
    }

    async fn send<Stream>(&self, stream: Stream, host: &str) -> io::Result<()>
    where
        Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let tls = MakeTlsConnect::<PeerCloses<Stream>>::make_tls_connect(&mut self.tls.clone(), host);
        let tls = tls.map_err(io::Error::other)?;
        self.token.cancel_query_raw(PeerCloses(stream), PeerCloses(tls)).await.map_err(io::Error::other)
    }
}

/// A stream whose shutdown only waits for the peer's, or a TLS connector that makes such streams.
struct PeerCloses<Inner>(Inner);

impl<Inner: AsyncRead + Unpin> AsyncRead for PeerCloses<Inner> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl<Inner: AsyncRead + AsyncWrite + Unpin> AsyncWrite for PeerCloses<Inner> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    /// The request has no answer, so a read ends only with the connection, cleanly or not.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll_read(context, &mut ReadBuf::new(&mut [0])).map(|_| Ok(()))
    }
}

impl<Inner: TlsStream + Unpin> TlsStream for PeerCloses<Inner> {
    fn channel_binding(&self) -> ChannelBinding {
        self.0.channel_binding()
    }
}

impl<Stream, Inner: TlsConnect<Stream>> TlsConnect<Stream> for PeerCloses<Inner> {
    type Stream = PeerCloses<Inner::Stream>;
    type Error = Inner::Error;
    type Future = MapOk<Inner::Future, fn(Inner::Stream) -> Self::Stream>;

    fn connect(self, stream: Stream) -> Self::Future {
        self.0.connect(stream).map_ok(PeerCloses)
    }
}
