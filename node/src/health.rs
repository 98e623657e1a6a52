//! Whether the node can serve shards. Its heartbeats carry the answer to the coordinator.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::{blocking, limits::short_cause};
use tokio::{sync::Notify, time::timeout};

use crate::{
    Node,
    store::{self, Access, ShardKey, Trial},
};

const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Between two checks, however many errors ask for one.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
/// Checks in a row that a disk must pass before a store that has failed is opened on it again.
const CHECKS_BEFORE_REOPENING: u32 = 4;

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
        // A store that has run out of room still serves reads.
        let failure = self.store.write_failure().filter(|failure| !failure.is_full);
        let unwritable = || failure.map(|failure| format!("its store cannot be written: {}", failure.cause));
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
    let mut checker = Checker::default();
    loop {
        tokio::time::sleep(SHORTEST_PAUSE).await;
        let after_error = timeout(pause, node.health.error_seen.notified()).await.is_ok();
        let checked = node.clone();
        // Outside the budgets, so that it does not queue behind a busy disk's other work.
        checker = blocking(move || checker.check(&checked, after_error)).await;
        if checker.may_reopen {
            return;
        }
        if checker.finding.is_some() || node.store.write_failure().is_some() {
            node.health.error_seen.notify_one();
        }
        node.health.finding.lock().clone_from(&checker.finding);
    }
}

/// What the checks so far have shown.
#[derive(Default)]
struct Checker {
    finding: Option<String>,
    /// The last shard that was tried.
    cursor: Option<ShardKey>,
    /// Checks in a row that the disk has passed since the store failed.
    passed: u32,
    may_reopen: bool,
}

impl Checker {
    fn check(mut self, node: &Node, after_error: bool) -> Self {
        let store = &node.store;
        let writing = store.try_writing().map_err(|cause| format!("it cannot write to its disk: {cause}"));
        let reading =
            store.try_reading(&mut self.cursor).map_err(|cause| format!("it cannot read its shards: {cause}"));
        let has_written = writing == Ok(Trial::Written);
        self.finding = writing.and(reading).err();
        // Only then, as a write that fails in sled cannot be tried again without a restart.
        if after_error && has_written {
            store.try_sled();
        }

        let Some(failure) = store.write_failure() else { return self };
        self.passed = if has_written && self.finding.is_none() { self.passed + 1 } else { 0 };
        if self.passed == CHECKS_BEFORE_REOPENING {
            self.passed = 0;
            self.may_reopen = store.is_safe_to_reopen(&failure).unwrap_or(false);
        }
        self
    }
}
