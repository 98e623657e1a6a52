//! What Regrow's daemons share: serving, access control, metrics and durable storage.
//!
//! This crate serves the other Regrow crates and may change with them.

pub mod access;
pub mod database;
pub mod directory;
pub mod listener;
pub mod metrics;
pub mod probe;
pub mod record;
pub mod routes;

use std::time::{SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch.
pub fn wall_clock_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
