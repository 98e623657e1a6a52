//! Whether the node can serve shards. Its heartbeats carry the answer to the coordinator.

use std::{io, time::Duration};

use parking_lot::Mutex;
use regrow_proto::limits::short_cause;
use regrow_store::{self as store, Access, IoWatchdog, ShardKey, WriteProbe};
use tokio::{sync::Notify, time::sleep};

use super::DiskJob;
use crate::{Config, Node};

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

/// Says so if a disk operation has taken too long.
pub(crate) fn hang(watchdog: &IoWatchdog, config: &Config) -> Option<String> {
    let wait = watchdog.longest_wait().filter(|wait| wait.time > config.disk_timeout)?;
    let operation = if wait.access == Access::Read { "read" } else { "write" };
    Some(format!("its disk hangs: a {operation} has not ended within {:?}", config.disk_timeout))
}

impl Node {
    /// Why the node cannot serve shards at present, if that is so. This does not touch the disk.
    pub fn trouble(&self) -> Option<String> {
        // A store that has run out of room still serves reads.
        let failure = self.store.log.write_failure().filter(|failure| !failure.is_full());
        let unwritable = || failure.map(|failure| format!("its store cannot be written: {}", failure.cause));
        let finding = || self.health.finding.lock().clone();
        let trouble = hang(&self.store.watchdog, &self.config).or_else(finding).or_else(unwritable);
        trouble.as_deref().map(short_cause)
    }

    /// Has the disk checked at once, if this error may be its fault.
    pub fn notice(&self, error: &store::Error) {
        if matches!(error, store::Error::ReadFailed(_) | store::Error::Io(_) | store::Error::Sled(_)) {
            self.health.error_seen.notify_one();
        }
    }
}

/// Checks the disk every few seconds, and after every error, so that an idle node notices a fault and its end.
/// When the store has failed and the disk works, it stops the node's jobs, which has the store opened again.
#[derive(Default)]
pub(super) struct DiskCheck {
    last_tried: Option<ShardKey>,
    /// Since the store has failed.
    passed_in_a_row: u32,
}

impl DiskJob for DiskCheck {
    const NAME: &str = "disk check";
    const FIRST_REST: Duration = SHORTEST_PAUSE;

    fn is_ready(&self, _: &Node) -> bool {
        true
    }

    fn step(&mut self, node: &Node) -> store::Result<Duration> {
        let probe = &node.store.disk_probe;
        let writing = try_writing(node).map_err(|cause| format!("it cannot write to its disk: {cause}"));
        // A store that has failed may fail reads too, so then only the disk is asked.
        if node.store.log.write_failure().is_some() {
            self.passed_in_a_row = if writing == Ok(WriteProbe::Written) { self.passed_in_a_row + 1 } else { 0 };
            *node.health.finding.lock() = writing.err();
            if self.passed_in_a_row >= CHECKS_BEFORE_REOPENING && probe.has_room_to_reopen()? {
                node.jobs.stop();
            }
            return Ok(SHORTEST_PAUSE);
        }
        let read =
            |_| probe.try_reading(&mut self.last_tried).map_err(|cause| format!("it cannot read its shards: {cause}"));
        let finding = writing.and_then(read).err();
        let pause = if finding.is_some() { SHORTEST_PAUSE } else { LONGEST_PAUSE.min(node.config.disk_timeout / 2) };
        *node.health.finding.lock() = finding;
        Ok(pause)
    }

    async fn woken(node: &Node) {
        sleep(SHORTEST_PAUSE).await;
        node.health.error_seen.notified().await;
    }
}

/// Writes only if the directory is still the node's own, and not a bare mount point.
fn try_writing(node: &Node) -> io::Result<WriteProbe> {
    let timed = node.store.watchdog.time(Access::Read);
    if node.identity.reclaim()? {
        node.store.log.fail(io::Error::other("its disk has been mounted anew").into());
    }
    drop(timed);
    node.store.disk_probe.try_writing()
}
