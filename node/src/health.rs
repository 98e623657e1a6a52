//! Whether the node can serve shards. Its heartbeats carry the answer to the coordinator.

use std::{convert::Infallible, sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::{blocking, limits::short_cause};
use regrow_store::{self as store, Access, ShardKey, Store, WriteProbe};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::Node;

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
        let hung = self.store.watchdog.longest_wait().filter(|wait| wait.time > self.config.disk_timeout).map(|wait| {
            let operation = if wait.access == Access::Read { "read" } else { "write" };
            format!("its disk hangs: a {operation} has not ended within {:?}", self.config.disk_timeout)
        });
        // A store that has run out of room still serves reads.
        let failure = self.store.log.write_failure().filter(|failure| !failure.is_full());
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

/// Watches the disk. Returns when the store has failed, and could be opened again.
pub(crate) async fn watch(node: &Arc<Node>) {
    let store_has_failed = async {
        while node.store.log.write_failure().is_none() {
            sleep(SHORTEST_PAUSE).await;
        }
    };
    tokio::select! {
        () = store_has_failed => until_fit_to_reopen(node).await,
        never = check_regularly(node) => match never {},
    }
}

/// Checks the disk every few seconds, and after every error, so that an idle node notices a fault
/// and its end. The checks run outside the budgets, so they do not queue behind a busy disk's other work.
async fn check_regularly(node: &Arc<Node>) -> Infallible {
    let pause = LONGEST_PAUSE.min(node.config.disk_timeout / 2);
    // The last shard that was tried.
    let mut cursor = None;
    loop {
        sleep(SHORTEST_PAUSE).await;
        let trigger = match timeout(pause, node.health.error_seen.notified()).await {
            Ok(()) => Trigger::Error,
            Err(_) => Trigger::Routine,
        };
        let checked = node.clone();
        let finding;
        (finding, cursor) = blocking(move || (check(&checked.store, &mut cursor, trigger).err(), cursor)).await;
        if finding.is_some() {
            node.health.error_seen.notify_one();
        }
        *node.health.finding.lock() = finding;
    }
}

/// Why the disk is checked.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trigger {
    Routine,
    Error,
}

fn check(store: &Store, cursor: &mut Option<ShardKey>, trigger: Trigger) -> Result<(), String> {
    let trial = try_writing(store)?;
    // Only then, as a write that fails in sled cannot be tried again without a restart.
    if trigger == Trigger::Error && trial == WriteProbe::Written {
        store.disk_probe.try_index();
    }
    store.disk_probe.try_reading(cursor).map_err(|cause| format!("it cannot read its shards: {cause}"))
}

fn try_writing(store: &Store) -> Result<WriteProbe, String> {
    store.disk_probe.try_writing().map_err(|cause| format!("it cannot write to its disk: {cause}"))
}

/// This asks only the disk. A sled that has failed gives its old error for some reads too.
async fn until_fit_to_reopen(node: &Arc<Node>) {
    let mut passed = 0;
    loop {
        sleep(SHORTEST_PAUSE).await;
        let tried = node.clone();
        let trial = blocking(move || try_writing(&tried.store)).await;
        passed = if trial == Ok(WriteProbe::Written) { passed + 1 } else { 0 };
        *node.health.finding.lock() = trial.err();
        if passed == CHECKS_BEFORE_REOPENING {
            let checked = node.clone();
            if blocking(move || checked.store.disk_probe.has_room_to_reopen()).await.unwrap_or(false) {
                return;
            }
            passed = 0;
        }
    }
}
