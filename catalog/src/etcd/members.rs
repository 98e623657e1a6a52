//! Calling etcd's members.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use etcd_client::{Certificate, Client, ConnectOptions, Identity, TlsOptions};
use parking_lot::Mutex;
use regrow_proto::refusal::describe;
use regrow_transport::connect::{Connector, TlsIdentity};
use tokio::time::timeout;

use crate::{
    Etcd, Login,
    error::{Error, Result},
};

/// For the lease's own calls, so that another member can be tried before it runs out.
pub(super) const SHORT_DEADLINE: Duration = Duration::from_secs(1);
pub(super) const DEADLINE: Duration = Duration::from_secs(5);

/// One connection a member, of which one is used until it fails.
pub(super) struct Members {
    all: Vec<Member>,
    current: AtomicUsize,
    options: ConnectOptions,
    prefix: Vec<u8>,
}

struct Member {
    url: String,
    /// `None` until it is first used, and after a failure.
    connection: Mutex<Option<Client>>,
}

impl Members {
    pub fn new(etcd: Etcd) -> Result<Self> {
        // A member without a leader of its own then refuses at once, and does not hang.
        let mut options = ConnectOptions::new().with_connect_timeout(SHORT_DEADLINE).with_require_leader(true);
        if let Some(Login { user, password }) = &etcd.login {
            options = options.with_user(user, password.reveal()).with_auto_token_refresh(true);
        }
        if let Some(tls) = &etcd.tls {
            let mut config = TlsOptions::new().ca_certificate(Certificate::from_pem(&tls.authority));
            if let Some(TlsIdentity { certificate, key }) = &tls.identity {
                config = config.identity(Identity::from_pem(certificate, key));
            }
            options = options.with_tls(config);
        }
        let spelling = Connector::new(None, etcd.tls.clone());
        let member = |url: &String| {
            let url = spelling.url(url).map_err(|invalid| Error::invalid(invalid.0.replace("tls_ca", "etcd_ca")))?;
            Ok(Member { url, connection: Mutex::new(None) })
        };
        let all: Vec<_> = etcd.urls.iter().map(member).collect::<Result<_>>()?;
        if all.is_empty() {
            return Err(Error::invalid("--etcd needs the address of at least one member"));
        }
        Ok(Self { all, current: AtomicUsize::new(0), options, prefix: etcd.prefix.into_bytes() })
    }

    pub fn leader_key(&self) -> Vec<u8> {
        [&self.prefix[..], b"leader"].concat()
    }

    pub fn key(&self, key: &[u8]) -> Vec<u8> {
        [&self.prefix[..], b"c/", key].concat()
    }

    /// Makes a call once. After a failure the next call goes to another member.
    pub async fn once<T, F>(&self, deadline: Duration, call: impl FnOnce(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let at = self.current.load(Ordering::Relaxed);
        let Member { url, connection } = &self.all[at];
        let attempt = async {
            let cached = connection.lock().clone();
            let client = match cached {
                Some(client) => client,
                None => Client::connect([url], Some(self.options.clone())).await?,
            };
            *connection.lock() = Some(client.clone());
            call(client).await
        };
        let cause = match timeout(deadline, attempt).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(etcd_client::Error::GRpcStatus(status))) => describe(&status),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer, as when it has no quorum".into(),
        };
        *connection.lock() = None;
        let _ = self.current.compare_exchange(at, (at + 1) % self.all.len(), Ordering::Relaxed, Ordering::Relaxed);
        Err(Error::Unavailable(format!("etcd at {url} failed: {cause}")))
    }

    /// Makes a call that is safe to repeat, at each member in turn if need be.
    pub async fn any<T, F>(&self, deadline: Duration, call: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        for _ in 1..self.all.len() {
            if let Ok(answer) = self.once(deadline, &call).await {
                return Ok(answer);
            }
        }
        self.once(deadline, call).await
    }
}
