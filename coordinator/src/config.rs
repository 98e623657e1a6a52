//! A coordinator's settings.

use std::time::Duration;

use regrow_catalog::Place;
use regrow_daemon::security::Security;

use crate::{decide::judgement::Timeouts, profiles::CodeChoice};

/// A coordinator's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where it listens.
    pub listen_url: String,
    /// Where the other coordinators reach it; by default where it listens.
    pub advertise: Option<String>,
    /// Where the catalog is kept.
    pub catalog: Place,
    /// How the cluster is run.
    pub policy: Policy,
    /// Tokens and certificates.
    pub security: Security,
}

/// How the cluster is run.
#[derive(Clone, Debug)]
pub struct Policy {
    /// For buckets that are made without a profile.
    pub default_profile: CodeChoice,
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
