//! The operator's commands.

pub mod catalog;
pub mod connection;
pub mod keys;
pub mod recode;
pub mod reshape;
pub mod status;
pub mod undecided;

use std::time::{Duration, Instant};

use anyhow::Result;
use regrow_client::{Client, Error, reports::ClusterStatus};

use crate::output;

const POLL: Duration = Duration::from_millis(100);

/// Follows the cluster's status, showing the progress of repair, until it passes the test or the
/// time is up. Returns the last one. A coordinator that is not there yet is waited for too.
pub async fn watch(
    client: &Client,
    patience: Duration,
    mut done: impl FnMut(&ClusterStatus) -> bool,
) -> Result<ClusterStatus> {
    let started = Instant::now();
    let spinner = output::spinner();
    loop {
        let status = client.admin().status().await;
        let late = started.elapsed() >= patience;
        match status {
            Ok(status) if done(&status) || late => return Ok(status),
            Ok(status) => spinner.set_message(format!("{}: {}", status.health, status::progress(&status))),
            Err(Error::Unavailable(_)) if !late => spinner.set_message("waiting for a coordinator"),
            Err(error) => return Err(error.into()),
        }
        spinner.tick();
        tokio::time::sleep((started.elapsed() / 50).clamp(POLL, 10 * POLL)).await;
    }
}
