//! Whether the node can serve shards. Its heartbeats carry the answer to the coordinator.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::{blocking, limits::short_cause};
use tokio::{sync::Notify, time::timeout};

use crate::{
    Node,
    store::{self, Access, ShardKey},
};

const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Between two checks, however many errors ask for one.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct Health {
    /// What the latest check of the disk found wrong.
    finding: Mutex<Option<String>>,
    error_seen: Notify,
}

impl Node {
    /// Why the node cannot serve shards at present, if that is so. This does not touch the disk.
    pub fn trouble(&self) -> Option<String> {
        let hung = self.store.longest_wait().filter(|wait| wait.time > self.config.disk_timeout).map(|wait| {
            let operation = if wait.access == Access::Read { "read" } else { "write" };
            format!("its disk hangs: a {operation} has not ended within {:?}", self.config.disk_timeout)
        });
        let unwritable = || self.store.write_failure().map(|cause| format!("its store cannot be written: {cause}"));
        let trouble = hung.or_else(unwritable).or_else(|| self.health.finding.lock().clone());
        trouble.as_deref().map(short_cause)
    }

    /// Has the disk checked at once, if this error may be its fault.
    pub fn notice(&self, error: &store::Error) {
        if matches!(error, store::Error::ReadFailed(_) | store::Error::Io(_) | store::Error::Sled(_)) {
            self.health.error_seen.notify_one();
        }
    }
}

/// Checks the disk every few seconds, and after every error, so that an idle node notices a fault
/// and its end. Returns when the store has failed and could be opened again.
pub(crate) async fn watch(node: &Arc<Node>) {
    let pause = LONGEST_PAUSE.min(node.config.disk_timeout / 2);
    let mut cursor = None;
    loop {
        tokio::time::sleep(SHORTEST_PAUSE).await;
        let after_error = timeout(pause, node.health.error_seen.notified()).await.is_ok();
        let checked = node.clone();
        // Outside the budgets, so that it does not queue behind a busy disk's other work.
        let report = blocking(move || check(&checked, cursor, after_error)).await;
        if report.worth_reopening {
            return;
        }
        cursor = report.cursor;
        if report.finding.is_some() {
            node.health.error_seen.notify_one();
        }
        *node.health.finding.lock() = report.finding;
    }
}

struct Report {
    finding: Option<String>,
    /// The last shard that was tried.
    cursor: Option<ShardKey>,
    worth_reopening: bool,
}

fn check(node: &Node, mut cursor: Option<ShardKey>, after_error: bool) -> Report {
    let store = &node.store;
    let writing = store.try_writing().map_err(|cause| format!("it cannot write to its disk: {cause}"));
    let reading = store.try_reading(&mut cursor).map_err(|cause| format!("it cannot read its shards: {cause}"));
    // Only then, as a write that fails in sled cannot be tried again without a restart.
    if after_error && writing.is_ok() {
        store.try_sled();
    }
    Report { finding: writing.and(reading).err(), cursor, worth_reopening: store.is_worth_reopening() }
}
