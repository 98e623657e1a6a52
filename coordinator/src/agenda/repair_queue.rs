//! The backlog, as the parts share it: who has what in hand, and waking the repairer.

use parking_lot::Mutex;
use regrow_proto::id::{StripeId, UploadId};
use tokio::sync::Notify;

use super::{
    RepairRequest, SlowNodes,
    backlog::{Assignment, Backlog, BatchLimit, Counts, Overflow, Pending, Stuck, Turn},
};

#[derive(Default)]
pub(crate) struct RepairQueue {
    backlog: Mutex<Backlog>,
    workers: Mutex<Workers>,
    changed: Notify,
}

/// How many have a batch in hand.
#[derive(Default, PartialEq)]
struct Workers {
    prompt: usize,
    patient: usize,
}

impl Workers {
    fn with(&mut self, slow_nodes: SlowNodes) -> &mut usize {
        match slow_nodes {
            SlowNodes::Skip => &mut self.prompt,
            SlowNodes::Await => &mut self.patient,
        }
    }
}

impl RepairQueue {
    /// Has a stripe looked at as soon as its urgency allows.
    pub fn add(&self, stripe: StripeId, request: RepairRequest) {
        self.backlog.lock().add(stripe, request);
        self.changed.notify_one();
    }

    /// As `add`, for a stripe whose need the catalog shows. If the backlog has it already, that is no news.
    pub fn offer(&self, stripe: StripeId, request: RepairRequest) {
        self.backlog.lock().offer(stripe, request);
        self.changed.notify_one();
    }

    /// Whether more stripes of this margin should be offered now.
    pub fn has_room_for(&self, margin: i32) -> bool {
        self.backlog.lock().has_room_for(margin)
    }

    /// Whether stripes that a census can find again have been evicted since this was last asked.
    pub fn take_dropped_work(&self) -> bool {
        self.backlog.lock().take_dropped_work()
    }

    /// Gives every waiting stripe another look, as the cluster has changed.
    pub fn wake_all(&self) {
        self.backlog.lock().wake_all();
        self.changed.notify_one();
    }

    pub fn drop_upload(&self, upload: UploadId) {
        self.backlog.lock().drop_upload(upload);
    }

    /// Waits until there may be a batch to take, or room for another worker.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Hands out the most urgent stripes, if any is ready. The worker must give back each of them,
    /// and then call [`Self::end_batch`].
    pub fn begin_batch(&self, slow_nodes: SlowNodes, now_ms: u64, limit: BatchLimit) -> Option<Vec<Assignment>> {
        let mut workers = self.workers.lock();
        let batch = self.backlog.lock().take(slow_nodes, now_ms, limit);
        if batch.is_empty() {
            return None;
        }
        *workers.with(slow_nodes) += 1;
        Some(batch)
    }

    /// Takes a stripe back from its worker, with what is left to do about it, if anything.
    pub fn give_back(&self, stripe: StripeId, left: Option<Pending>) {
        self.backlog.lock().give_back(stripe, left);
    }

    /// Takes a stripe back from its worker, for a patient one.
    pub fn pass_on(&self, stripe: StripeId, request: RepairRequest) {
        self.give_back(stripe, Some(Pending { request, turn: Turn::Slowly }));
        self.changed.notify_one();
    }

    pub fn end_batch(&self, slow_nodes: SlowNodes) {
        *self.workers.lock().with(slow_nodes) -= 1;
        self.changed.notify_one();
    }

    pub fn busy_workers(&self, slow_nodes: SlowNodes) -> usize {
        *self.workers.lock().with(slow_nodes)
    }

    /// Whether nothing is being worked on, or ready to be.
    pub fn is_idle(&self) -> bool {
        let workers = self.workers.lock();
        *workers == Workers::default() && !self.backlog.lock().has_ready()
    }

    /// When the first stripe that has failed gets another try.
    pub fn next_retry_ms(&self) -> Option<u64> {
        self.backlog.lock().next_retry_ms()
    }

    /// The stuck stripes that are closest to loss.
    pub fn stuck(&self, limit: usize) -> Vec<Stuck> {
        self.backlog.lock().stuck(limit)
    }

    /// The stripes that anything is known against.
    pub fn doubted(&self) -> Vec<StripeId> {
        self.backlog.lock().doubted()
    }

    /// All that is known against a stripe, as of one moment.
    pub fn doubts(&self, stripe: StripeId) -> Doubts {
        let backlog = self.backlog.lock();
        Doubts {
            checked_margin: backlog.checked_margin(stripe),
            unchecked: backlog.unchecked(stripe).cloned().unwrap_or_default(),
        }
    }

    /// The stripes whose requests say more than the catalog does; `None` if there are more than `limit`.
    pub fn suspicions(&self, limit: usize) -> Option<Vec<(StripeId, RepairRequest)>> {
        self.backlog.lock().suspicions(limit)
    }

    pub fn begin_audit(&self) {
        self.backlog.lock().begin_audit();
    }

    /// The audit has found again whatever did not fit before it began.
    pub fn end_audit(&self) {
        self.backlog.lock().end_audit();
    }

    pub fn overflow(&self) -> Overflow {
        self.backlog.lock().overflow()
    }

    pub fn counts(&self) -> Counts {
        self.backlog.lock().counts()
    }
}

pub(crate) struct Doubts {
    /// The margin that a worker found when it could do nothing for the stripe.
    pub checked_margin: Option<i32>,
    /// What is suspected of it, and has yet to be looked at.
    pub unchecked: RepairRequest,
}
