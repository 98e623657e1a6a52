//! The shards that the coordinator should look at: what reads and scrubs have found wrong, and writes that ended too late.

use std::sync::Arc;

use parking_lot::Mutex;
use regrow_proto::{limits::short_cause, v1};
use regrow_store::{self as store, ShardKey};
use tokio::sync::oneshot;

use crate::Node;

const MAX_SUSPICIONS: usize = 256;

/// Shards found damaged, unreadable, missing, sound again or unacknowledged, until a heartbeat has carried them.
#[derive(Default)]
pub(crate) struct Suspicions(Mutex<Queue>);

#[derive(Clone, Default)]
pub(crate) struct Queue {
    pub waiting: Vec<v1::Suspicion>,
    /// Damaged and unreadable shards that did not fit. A change makes the coordinator read the node's whole
    /// inventory, and that shows them all.
    pub overflows: u64,
}

impl Suspicions {
    pub fn snapshot(&self) -> Queue {
        self.0.lock().clone()
    }

    /// Drops the oldest, which the coordinator has now.
    pub fn delivered(&self, count: usize) {
        self.0.lock().waiting.drain(..count);
    }
}

impl Node {
    /// Notes a failed read for the coordinator.
    pub fn report_failure(&self, key: ShardKey, error: &store::Error) {
        self.notice(error);
        match error {
            store::Error::Damaged => self.report(v1::Suspicion { damaged: true, ..about(key) }),
            store::Error::ReadFailed(cause) => {
                self.report(v1::Suspicion { read_error: short_cause(&cause.to_string()), ..about(key) });
            }
            store::Error::Missing => self.report(about(key)),
            _ => {}
        }
    }

    /// Asks the coordinator to look again at a shard that has passed its check after all.
    pub fn report_recovery(&self, key: ShardKey) {
        self.report(about(key));
    }

    /// Tells of shards that may have been stored after their writer had given up. The coordinator may have looked for
    /// them already, and only its next audit would find them.
    pub fn report_unacknowledged(&self, shards: &[ShardKey]) {
        shards.iter().for_each(|&key| self.report(about(key)));
    }

    /// As `write_disk`, for work that stores these shards. They are reported if the caller hangs up meanwhile.
    pub async fn write_shards<T: Send + 'static>(
        self: &Arc<Self>,
        shards: Vec<ShardKey>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let (caller, _is_waiting) = oneshot::channel::<()>();
        self.write_disk(move |node| {
            let outcome = work(node);
            if caller.is_closed() {
                node.report_unacknowledged(&shards);
            }
            outcome
        })
        .await
    }

    fn report(&self, suspicion: v1::Suspicion) {
        let mut queue = self.suspicions.0.lock();
        if queue.waiting.contains(&suspicion) {
            return;
        }
        let unreadable = !suspicion.read_error.is_empty();
        self.counters.damaged_shards.add(suspicion.damaged.into());
        self.counters.unreadable_shards.add(unreadable.into());
        if queue.waiting.len() < MAX_SUSPICIONS {
            queue.waiting.push(suspicion);
        } else if suspicion.damaged || unreadable {
            queue.overflows += 1;
        }
    }
}

fn about(key: ShardKey) -> v1::Suspicion {
    v1::Suspicion { stripe: key.stripe.to_vec(), index: key.index, ..Default::default() }
}
