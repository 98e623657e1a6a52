//! The catalog in etcd, for several coordinators.
//!
//! The leader is whoever made the key `leader`, which goes when its lease runs out. Each write is
//! a transaction that holds only if that key is still the one that this leader made.

mod windows;

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, GetOptions, Identity, PutOptions, TlsOptions, Txn, TxnOp,
};
use parking_lot::Mutex;
use regrow_proto::{connect::Connector, refusal::describe};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::windows::Windows;
use super::backend::{Backend, Changes, Key, Lead, Store};
use crate::{
    Etcd,
    error::{Error, Result},
};

/// Most of the time that a fail-over takes. etcd grants no less than 2 seconds.
const LEASE: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_millis(400);
/// For the lease's own calls, so that another member can be tried before it runs out.
const SHORT_DEADLINE: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(5);
/// etcd keeps every old value until it is told to compact. Regrow reads none of them.
const COMPACT_EVERY: Duration = Duration::from_secs(30);
/// Shorter pages are of a single upload, whose range is narrow as it is.
const WINDOWED_FROM: usize = 16;
const MAX_RESPONSE_LEN: usize = 256 << 20;

pub(crate) struct Shared {
    members: Arc<Members>,
    /// What the other coordinators are told of this one.
    name: String,
    keepers: TaskTracker,
}

/// One connection a member, of which one is used until it fails.
struct Members {
    all: Vec<(String, Mutex<Option<Client>>)>,
    current: AtomicUsize,
    options: ConnectOptions,
    prefix: Vec<u8>,
}

impl Members {
    fn leader_key(&self) -> Vec<u8> {
        [&self.prefix[..], b"leader"].concat()
    }

    fn key(&self, key: &[u8]) -> Vec<u8> {
        [&self.prefix[..], b"c/", key].concat()
    }

    /// Makes a call once. After a failure the next call goes to another member.
    async fn once<T, F>(&self, deadline: Duration, call: impl FnOnce(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let at = self.current.load(Ordering::Relaxed);
        let (url, connection) = &self.all[at];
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
        // Connecting again also logs in again, which mends an expired login.
        *connection.lock() = None;
        let _ = self.current.compare_exchange(at, (at + 1) % self.all.len(), Ordering::Relaxed, Ordering::Relaxed);
        Err(Error::Unavailable(format!("etcd at {url} failed: {cause}")))
    }

    /// Makes a call that is safe to repeat, at each member in turn if need be.
    async fn any<T, F>(&self, deadline: Duration, call: impl Fn(Client) -> F) -> Result<T>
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

impl Shared {
    pub fn new(etcd: Etcd, name: String) -> Result<Self> {
        // A member without a leader of its own then refuses at once, and does not hang.
        let mut options = ConnectOptions::new().with_connect_timeout(SHORT_DEADLINE).with_require_leader(true);
        if let Some((user, password)) = &etcd.login {
            options = options.with_user(user, password.reveal());
        }
        if let Some(tls) = &etcd.tls {
            let mut config = TlsOptions::new().ca_certificate(Certificate::from_pem(&tls.authority));
            if let Some((certificate, key)) = &tls.identity {
                config = config.identity(Identity::from_pem(certificate, key));
            }
            options = options.with_tls(config);
        }
        let spelling = Connector::new(None, etcd.tls.clone());
        let member = |url: &String| {
            let url = spelling.url(url).map_err(|invalid| Error::invalid(invalid.0.replace("tls_ca", "etcd_ca")))?;
            Ok((url, Mutex::new(None)))
        };
        let all: Vec<_> = etcd.urls.iter().map(member).collect::<Result<_>>()?;
        if all.is_empty() {
            return Err(Error::invalid("--etcd needs the address of at least one member"));
        }
        let members = Members { all, current: AtomicUsize::new(0), options, prefix: etcd.prefix.into_bytes() };
        Ok(Self { members: Arc::new(members), name, keepers: TaskTracker::new() })
    }
}

#[async_trait]
impl Store for Shared {
    async fn try_lead(&self) -> Result<Lead> {
        let (members, key) = (&self.members, &self.members.leader_key());
        let holder =
            members.any(SHORT_DEADLINE, |mut client| async move { client.get(key.clone(), None).await }).await?;
        if let Some(holder) = holder.kvs().first() {
            return Err(Error::Unavailable(format!(
                "it stands by while {} leads",
                String::from_utf8_lossy(holder.value())
            )));
        }
        let granted = Instant::now();
        let grant = |mut client: Client| async move { client.lease_grant(LEASE.as_secs() as i64, None).await };
        let lease = members.once(SHORT_DEADLINE, grant).await?.id();
        let claim = Txn::new()
            .when([Compare::create_revision(key.clone(), CompareOp::Equal, 0)])
            .and_then([TxnOp::put(key.clone(), self.name.clone(), Some(PutOptions::new().with_lease(lease)))]);
        let claimed = members.once(SHORT_DEADLINE, |mut client| async move { client.txn(claim).await }).await?;
        let fence = claimed.header().filter(|_| claimed.succeeded()).map(|header| header.revision());
        let fence = fence.ok_or_else(|| Error::Unavailable("another coordinator has just taken the lead".into()))?;

        let ended = CancellationToken::new();
        self.keepers.spawn(keep(members.clone(), lease, granted, ended.clone()));
        self.keepers.spawn(ended.clone().run_until_cancelled_owned(compact(members.clone())));
        Ok(Lead { backend: Arc::new(Fenced { members: members.clone(), fence, windows: Windows::default() }), ended })
    }

    async fn close(&self) {
        self.keepers.close();
        let _ = timeout(LEASE, self.keepers.wait()).await;
    }
}

/// Renews the lease until the lead ends or cannot be shown to hold, and then gives it back.
async fn keep(members: Arc<Members>, lease: i64, mut renewed: Instant, ended: CancellationToken) {
    let renewing = async {
        while renewed.elapsed() < LEASE {
            let asked = Instant::now();
            // Opening the stream renews the lease once, and fails if it has run out.
            match members.once(SHORT_DEADLINE, |mut client| async move { client.lease_keep_alive(lease).await }).await {
                Ok(_) => renewed = asked,
                Err(error) => tracing::warn!(%error, "cannot renew the lease"),
            }
            sleep(if renewed == asked { RENEW_EVERY } else { RENEW_EVERY / 4 }).await;
        }
        tracing::warn!("the lease has run out, so this term ends");
    };
    ended.run_until_cancelled(renewing).await;
    ended.cancel();
    let _ = members.any(SHORT_DEADLINE, |mut client| async move { client.lease_revoke(lease).await }).await;
}

/// Drops the history from before the previous round.
async fn compact(members: Arc<Members>) {
    let (key, mut earlier, mut compacted) = (&members.leader_key(), None, None);
    loop {
        if let Some(revision) = earlier.filter(|_| earlier != compacted) {
            // etcd may be set to compact by itself, and may have got there first.
            let compact = |mut client: Client| async move { Ok(client.compact(revision, None).await) };
            if let Ok(Err(error)) = members.once(DEADLINE, compact).await {
                tracing::debug!(%error, "etcd did not compact");
            }
            compacted = earlier;
        }
        let now = members.any(DEADLINE, |mut client| async move { client.get(key.clone(), None).await }).await;
        earlier = now.ok().and_then(|now| now.header().map(|header| header.revision()));
        sleep(COMPACT_EVERY).await;
    }
}

struct Fenced {
    members: Arc<Members>,
    /// The revision at which this leader made the leader's key.
    fence: i64,
    windows: Windows,
}

#[async_trait]
impl Backend for Fenced {
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let skip = self.members.key(&[]).len();
        // All windows are read at the revision of the first. To etcd, 0 means the latest.
        let (mut page, mut revision) = (Vec::new(), 0);
        for window in self.windows.split(keys) {
            let start = &self.members.key(&window.start);
            let options = GetOptions::new().with_range(self.members.key(&window.end)).with_revision(revision);
            let options = &options.with_limit((limit - page.len()) as i64);
            let get = |client: Client| async move {
                let mut client = client.kv_client().max_decoding_message_size(MAX_RESPONSE_LEN);
                client.get(start.clone(), Some(options.clone())).await
            };
            let mut answer = self.members.any(DEADLINE, get).await?;
            if revision == 0 {
                revision = answer.header().map_or(0, |header| header.revision());
            }
            let entries = answer.take_kvs().into_iter().map(|entry| entry.into_key_value());
            page.extend(entries.map(|(key, value)| (key[skip..].to_vec(), value)));
            if page.len() == limit {
                if let [(first, _), .., (last, _)] = &page[..]
                    && limit >= WINDOWED_FROM
                {
                    self.windows.remember(first, last);
                }
                break;
            }
        }
        Ok(page)
    }

    async fn apply(&self, changes: &Changes) -> Result<()> {
        let operation = |(key, value): (&Key, &Option<Vec<u8>>)| match value {
            Some(value) => TxnOp::put(self.members.key(key), value.clone(), None),
            None => TxnOp::delete(self.members.key(key), None),
        };
        let fenced = Txn::new()
            .when([Compare::create_revision(self.members.leader_key(), CompareOp::Equal, self.fence)])
            .and_then(changes.iter().map(operation).collect::<Vec<_>>());
        let answer = self.members.once(DEADLINE, |mut client| async move { client.txn(fenced).await }).await?;
        if answer.succeeded() { Ok(()) } else { Err(Error::not_leading()) }
    }
}
