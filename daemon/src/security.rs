//! A daemon's tokens and certificates, which can be replaced while it serves.

use std::{io, sync::Arc};

use http::HeaderMap;
use regrow_transport::connect::{Connector, Tls, Token};
use tokio::sync::watch;
use tonic::Status;
use tower::BoxError;

use crate::{
    access::{Caller, Grant, Guard, Right},
    tls::ServerTls,
};

/// What a daemon accepts and presents.
#[derive(Clone, Debug, Default)]
pub struct Credentials {
    /// With none, every caller has every right. The first with the cluster right is the one that it presents.
    pub tokens: Vec<Grant>,
    /// Its certificates.
    pub certificates: Certificates,
}

/// A node or a coordinator has the same for both directions. A gateway serves others than it calls.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Certificates {
    /// With this, every connection to it is TLS, and the cluster right needs a certificate too.
    pub serving: Option<Tls>,
    /// For its calls to the cluster.
    pub calling: Option<Tls>,
}

/// The credentials that are in force. Its clones share them.
#[derive(Clone, Debug, Default)]
pub struct Security {
    in_force: watch::Sender<InForce>,
    connector: Connector,
    /// Allows listening beyond loopback without a token.
    pub(crate) insecure: bool,
}

#[derive(Debug, Default)]
pub(crate) struct InForce {
    pub credentials: Credentials,
    pub tls: Option<Arc<ServerTls>>,
    guard: Guard,
}

impl Credentials {
    fn own_token(&self) -> Option<&Token> {
        self.tokens.iter().find(|grant| grant.right == Right::Cluster).map(|grant| &grant.token)
    }
}

impl InForce {
    fn new(credentials: Credentials) -> Result<Self, BoxError> {
        let Certificates { serving, calling } = &credentials.certificates;
        let tls = serving.as_ref().map(ServerTls::new).transpose()?.map(Arc::new);
        calling.as_ref().map(Tls::client_config).transpose()?;
        Ok(Self { guard: Guard::new(&credentials.tokens, tls.is_some()), tls, credentials })
    }
}

impl Security {
    /// `insecure` allows listening beyond loopback without a token.
    pub fn new(credentials: Credentials, insecure: bool) -> io::Result<Self> {
        let connector = Connector::new(credentials.own_token(), credentials.certificates.calling.clone());
        let in_force = InForce::new(credentials).map_err(cannot_set_up_tls)?;
        Ok(Self { in_force: watch::Sender::new(in_force), connector, insecure })
    }

    /// Puts other credentials in force. If they would leave the daemon open or unreachable, nothing changes.
    pub fn replace(&self, new: Credentials) -> io::Result<()> {
        let old = self.credentials();
        if new.tokens.is_empty() && !old.tokens.is_empty() {
            return Err(io::Error::other("no token is set any more, and only a restart turns tokens off"));
        }
        let uses_tls = |all: &Certificates| (all.serving.is_some(), all.calling.is_some());
        if uses_tls(&new.certificates) != uses_tls(&old.certificates) {
            return Err(io::Error::other("only a restart turns TLS on or off"));
        }
        let is_renewed = new.certificates.serving != old.certificates.serving;
        let new = InForce::new(new).map_err(cannot_set_up_tls)?;
        let old_tls = self.in_force.borrow().tls.clone();
        if let Some((tls, old_tls)) = new.tls.as_ref().zip(old_tls).filter(|_| is_renewed) {
            tls.check_can_replace(&old_tls).map_err(io::Error::other)?;
        }
        self.connector.replace_credentials(new.credentials.own_token(), new.credentials.certificates.calling.clone());
        self.in_force.send_replace(new);
        Ok(())
    }

    /// The credentials that are in force now.
    pub fn credentials(&self) -> Credentials {
        self.in_force.borrow().credentials.clone()
    }

    /// A connector for this daemon's calls to the others.
    pub fn connector(&self) -> Connector {
        self.connector.clone()
    }

    /// Whether connections to this daemon are TLS.
    pub fn serves_tls(&self) -> bool {
        self.in_force.borrow().tls.is_some()
    }

    /// Admits or refuses a request. Returns the right of its token.
    pub fn admit(&self, needed: Right, headers: &HeaderMap, caller: Caller) -> Result<Right, Status> {
        self.in_force.borrow().guard.admit(needed, headers, caller)
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<InForce> {
        self.in_force.subscribe()
    }
}

fn cannot_set_up_tls(error: BoxError) -> io::Error {
    io::Error::other(format!("cannot set up TLS: {error}"))
}
