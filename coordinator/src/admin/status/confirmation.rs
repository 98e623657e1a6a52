//! A status that rests on nothing from before it was asked for.

use std::time::Duration;

use regrow_proto::v1::{CatalogMember, ClusterStatus, Empty};
use tokio::time::{Instant, sleep, timeout};

use super::StatusReporter;
use crate::{config::ms, error::Result};

/// Enough for several heartbeats of each node, and well within the deadline of a client's call.
const PATIENCE: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(20);

impl StatusReporter {
    /// The usual status goes by what was last heard. So it is still `healthy` just after a node was killed, or the
    /// catalog's disk has begun to hang.
    pub async fn confirmed_status(&self, _: Empty) -> Result<ClusterStatus> {
        let status = self.status();
        if !status.is_healthy() {
            return Ok(status);
        }
        let silent = self.roster.await_fresh_heartbeats(PATIENCE);
        // This write changes nothing that an export or a client could see.
        let written = timeout(PATIENCE, self.progress_saver.save_progress());
        let (silent, written, _) = tokio::join!(silent, written, timeout(PATIENCE, self.await_catalog_members()));
        let doubt = match (written, silent.first()) {
            (Err(_), _) => {
                Some("the catalog has not taken a write: check the disk or the database that holds it".into())
            }
            (Ok(Err(error)), _) => return Err(error),
            (Ok(Ok(())), Some(&node)) => {
                Some(format!("node {} has yet to show that it still serves", self.roster.view().name(node)))
            }
            (Ok(Ok(())), None) => None,
        };
        let mut status = self.status();
        if let Some(doubt) = doubt.filter(|_| status.is_healthy()) {
            status.health = "degraded".into();
            status.notices.insert(0, doubt);
        }
        Ok(status)
    }

    /// Waits until each member of the catalog has answered a call that was made from now on, or counts as away.
    async fn await_catalog_members(&self) {
        let begun = Instant::now();
        let is_awaited = |member: &CatalogMember| member.state == "up" && member.silent_ms >= ms(begun.elapsed());
        while self.catalog().status().is_some_and(|catalog| catalog.members.iter().any(is_awaited)) {
            sleep(LOOK_EVERY).await;
        }
    }
}
