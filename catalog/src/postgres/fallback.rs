//! When `sslmode=prefer` tries again without TLS, and `sslmode=allow` with it.

use std::sync::Arc;

use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use parking_lot::Mutex;
use rustls::CertificateError;
use tokio_postgres::{
    Socket,
    config::SslMode,
    error::SqlState,
    tls::{MakeTlsConnect, TlsConnect},
};

use super::{address::Mode, failure::tls_error};

/// How far the TLS handshake of an attempt has come.
#[derive(Clone, Copy, Default)]
pub(super) enum Handshake {
    /// The server was not reached, was not asked for TLS, or offers none.
    #[default]
    NotBegun,
    Begun,
    Done,
}

/// How to try again after the first attempt has failed, if libpq would.
pub(super) fn fallback(mode: Mode, handshake: Handshake, error: &tokio_postgres::Error) -> Option<SslMode> {
    match (mode, handshake) {
        (Mode::Allow, _) if refuses_authentication(error) => Some(SslMode::Require),
        (Mode::Prefer, Handshake::Done) if refuses_authentication(error) => Some(SslMode::Disable),
        (Mode::Prefer, Handshake::Begun) if !libpq_might_accept_certificate(error) => Some(SslMode::Disable),
        _ => None,
    }
}

/// The class of invalid authorizations, and the one code that PgBouncer gives all its errors.
fn refuses_authentication(error: &tokio_postgres::Error) -> bool {
    error.code().is_some_and(|code| code.code().starts_with("28") || *code == SqlState::PROTOCOL_VIOLATION)
}

/// rustls refuses some forms of certificate that OpenSSL takes. libpq would then go on with TLS, so
/// they are no reason to send a password without it.
fn libpq_might_accept_certificate(error: &tokio_postgres::Error) -> bool {
    let Some(rustls::Error::InvalidCertificate(fault)) = tls_error(error) else { return false };
    !matches!(
        fault,
        CertificateError::UnknownIssuer
            | CertificateError::BadSignature
            | CertificateError::ExpiredContext { .. }
            | CertificateError::NotValidYetContext { .. }
    )
}

/// A TLS connector that notes how far its handshake has come, which the driver's errors do not say.
#[derive(Clone)]
pub(super) struct WatchedTls<Inner> {
    inner: Inner,
    handshake: Arc<Mutex<Handshake>>,
}

impl<Inner> WatchedTls<Inner> {
    pub fn new(inner: Inner) -> Self {
        Self { inner, handshake: Arc::default() }
    }

    pub fn handshake(&self) -> Handshake {
        *self.handshake.lock()
    }
}

impl<Inner> MakeTlsConnect<Socket> for WatchedTls<Inner>
where
    Inner: MakeTlsConnect<Socket, TlsConnect: TlsConnect<Socket, Future: Send + 'static>>,
{
    type Stream = Inner::Stream;
    type TlsConnect = WatchedTls<Inner::TlsConnect>;
    type Error = Inner::Error;

    fn make_tls_connect(&mut self, host: &str) -> Result<Self::TlsConnect, Self::Error> {
        Ok(WatchedTls { inner: self.inner.make_tls_connect(host)?, handshake: self.handshake.clone() })
    }
}

impl<Inner: TlsConnect<Socket, Future: Send + 'static>> TlsConnect<Socket> for WatchedTls<Inner> {
    type Stream = Inner::Stream;
    type Error = Inner::Error;
    type Future = BoxFuture<'static, Result<Self::Stream, Self::Error>>;

    fn connect(self, socket: Socket) -> Self::Future {
        let Self { inner, handshake } = self;
        *handshake.lock() = Handshake::Begun;
        inner.connect(socket).inspect_ok(move |_| *handshake.lock() = Handshake::Done).boxed()
    }
}
