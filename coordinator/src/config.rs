//! A coordinator's settings.

use std::{fmt, net::SocketAddr, path::PathBuf, time::Duration};

use regrow_codec::Code;
use regrow_daemon::security::Security;
use regrow_transport::connect::{Tls, Token};

use crate::decide::judgement::Timeouts;

/// A coordinator's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where to listen.
    pub listen: SocketAddr,
    /// The address by which standbys name it while it leads; by default where it listens.
    pub advertise: Option<String>,
    /// Where the catalog is kept.
    pub catalog: CatalogPlace,
    /// How the cluster is run.
    pub policy: Policy,
    /// Tokens and certificates.
    pub security: Security,
}

/// Where the catalog is kept.
#[derive(Clone, Debug)]
pub enum CatalogPlace {
    /// In sled in this directory, for one coordinator.
    Directory(PathBuf),
    /// In etcd, for several.
    Etcd(Etcd),
    /// In PostgreSQL, for several.
    Postgres(Postgres),
}

/// How to reach PostgreSQL.
#[derive(Clone, Debug)]
pub struct Postgres {
    /// In libpq's form. It may hold a password.
    pub url: Secret,
    /// The schema of this cluster's tables.
    pub schema: String,
    /// Takes the place of any password that the URL, libpq's variables or its file give.
    pub password: Option<Secret>,
}

/// Any text that must reach no log.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// Wraps the text.
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub(crate) fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

/// How to reach etcd.
#[derive(Clone, Debug)]
pub struct Etcd {
    /// Its members.
    pub urls: Vec<String>,
    /// What all of this cluster's keys start with.
    pub prefix: String,
    /// Who to log in as, if it asks.
    pub login: Option<Login>,
    /// The authority of its certificates, and a client certificate if it wants one.
    pub tls: Option<Tls>,
}

/// A user of etcd.
#[derive(Clone, Debug)]
pub struct Login {
    /// The user's name.
    pub user: String,
    /// The user's password.
    pub password: Token,
}

/// How the cluster is run.
#[derive(Clone, Debug)]
pub struct Policy {
    /// For buckets that are made without a profile.
    pub code: Code,
    /// No larger object is stored as whole copies. With 0, none is.
    pub copies_up_to: u64,
    /// Silence after which a node gets no new shards, and reads avoid it.
    pub suspect_after: Duration,
    /// How long a node may fail to serve before its shards are rebuilt elsewhere.
    pub lost_after: Duration,
    /// How long the shards of deleted objects and abandoned puts stay after their last use.
    pub grace: Duration,
    /// How long an upload in parts stays open after its last part was begun.
    pub upload_expiry: Duration,
    /// How long the records of deleted objects wait for a lost node that may have shards of them.
    pub remember_deletions: Duration,
    /// Time between routine comparisons of the nodes' inventories with the catalog.
    pub audit_every: Duration,
    /// Bytes a second that repairs and moves may send, over the whole cluster.
    pub repair_limit: Option<u64>,
    /// Bytes that a node may be short of its share before shards move to it.
    pub rebalance_slack: u64,
}

impl Policy {
    pub(crate) fn timeouts(&self) -> Timeouts {
        Timeouts { suspect_after_ms: ms(self.suspect_after), lost_after_ms: ms(self.lost_after) }
    }

    pub(crate) fn heartbeat_interval(&self) -> Duration {
        (self.suspect_after / 5).clamp(Duration::from_millis(20), Duration::from_secs(1))
    }

    /// Readers and writers renew their holds several times within the grace time.
    pub(crate) fn hold_every_ms(&self) -> u32 {
        (ms(self.grace) / 4).min(60_000) as u32
    }
}

/// A duration in milliseconds, capped so that adding it to a time cannot overflow.
pub(crate) fn ms(duration: Duration) -> u64 {
    duration.as_millis().min(u128::from(u64::MAX >> 2)) as u64
}
