//! What Regrow's daemons share: serving, access control, metrics and background jobs.
//!
//! This crate serves the other Regrow crates and may change with them.

pub mod access;
pub mod group_commit;
pub mod job;
pub mod lingering;
pub mod listener;
pub mod metrics;
pub mod probe;
pub mod routes;
pub mod security;
pub mod signature;
pub mod threads;
pub mod tls;

use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Raises the soft limit of open files to the hard one. The usual soft limit, 1,024, is less than
/// a daemon's connections alone may need.
pub fn raise_open_files_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!(%error, "cannot raise the limit of open files");
    }
}

/// Milliseconds since the Unix epoch.
pub fn wall_clock_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
