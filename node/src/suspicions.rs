//! What reads and scrubs have found wrong, for the coordinator.

use parking_lot::Mutex;
use regrow_proto::v1;

use crate::{
    Node,
    store::{self, ShardKey},
};

const MAX_SUSPICIONS: usize = 256;

/// Shards found damaged or missing, until a heartbeat has carried them.
#[derive(Default)]
pub(crate) struct Suspicions(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    waiting: Vec<v1::Suspicion>,
    /// Damaged shards that did not fit. A change makes the coordinator read the node's whole
    /// inventory, as after a restart, and that shows them all.
    overflows: u64,
}

impl Suspicions {
    /// Those that wait, and how many have not fitted so far.
    pub fn waiting(&self) -> (Vec<v1::Suspicion>, u64) {
        let queue = self.0.lock();
        (queue.waiting.clone(), queue.overflows)
    }

    /// Drops the oldest, which the coordinator has now.
    pub fn delivered(&self, count: usize) {
        self.0.lock().waiting.drain(..count);
    }
}

impl Node {
    /// Notes a failed read for the coordinator.
    pub fn suspect(&self, key: ShardKey, error: &store::Error) {
        let damaged = match error {
            store::Error::Damaged => true,
            store::Error::Missing => false,
            _ => return,
        };
        let suspicion = v1::Suspicion { stripe: key.stripe.to_vec(), index: key.index, damaged };
        let mut queue = self.suspicions.0.lock();
        if queue.waiting.contains(&suspicion) {
            return;
        }
        self.counters.damaged_shards.add(damaged.into());
        if queue.waiting.len() < MAX_SUSPICIONS {
            queue.waiting.push(suspicion);
        } else {
            queue.overflows += u64::from(damaged);
        }
    }
}
