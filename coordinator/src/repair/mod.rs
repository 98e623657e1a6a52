//! Working off the backlog: many batches at once, within a bandwidth limit.

pub(crate) mod backlog;
mod ledger;
mod orders;
mod worker;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::{
    id::{RequestId, StripeId, UploadId},
    limits::MAX_BATCH,
};
use tokio::{sync::Notify, time::Instant};
use tracing::Instrument;

use self::{
    backlog::{Backlog, Concern, Turn},
    ledger::Ledger,
};
use crate::{leader::Leader, patience::Patience, survey::Occasion};

/// A batch is full once one shard of each of its stripes comes to this.
const BATCH_BYTES: usize = 3 << 20;
const MIN_WORKERS: usize = 8;
const MAX_WORKERS: usize = 1024;
/// Those that wait for nodes that lag. They come on top of the others, so they hold up none.
const PATIENT_WORKERS: usize = 4;
const IDLE_CHECK_MS: u64 = 60_000;

#[derive(Default)]
pub(crate) struct Repairs {
    pub backlog: Mutex<Backlog>,
    pub ledger: Mutex<Ledger>,
    workers: Mutex<Workers>,
    /// When the traffic that has been let through so far will have used up the limit.
    paced_until: Mutex<Option<Instant>>,
    changed: Notify,
}

/// How many are at work.
#[derive(Default, PartialEq)]
struct Workers {
    prompt: usize,
    patient: usize,
}

impl Workers {
    fn with(&mut self, patience: Patience) -> &mut usize {
        match patience {
            Patience::Short => &mut self.prompt,
            Patience::Long => &mut self.patient,
        }
    }
}

impl Repairs {
    pub fn add(&self, id: StripeId, concern: Concern) {
        self.add_with_turn(id, concern, Turn::Now);
    }

    pub fn add_with_turn(&self, id: StripeId, concern: Concern, turn: Turn) {
        self.backlog.lock().add(id, concern, turn);
        self.changed.notify_one();
    }

    /// Takes a stripe back from its worker, for a patient one.
    fn pass_on(&self, id: StripeId, concern: Concern) {
        self.backlog.lock().give_back(id, Some((concern, Turn::Slowly)));
        self.changed.notify_one();
    }

    pub fn wake_all(&self) {
        self.backlog.lock().wake_all();
        self.changed.notify_one();
    }

    pub fn drop_upload(&self, upload: UploadId) {
        self.backlog.lock().drop_upload(upload);
    }

    /// Whether nothing is being worked on, or ready to be.
    pub fn is_idle(&self) -> bool {
        *self.workers.lock() == Workers::default() && !self.backlog.lock().has_ready()
    }

    /// Waits until `bytes` more of traffic keep within `limit` bytes a second.
    async fn pace(&self, bytes: usize, limit: Option<u64>) {
        let Some(limit) = limit else { return };
        let start = {
            let mut paced_until = self.paced_until.lock();
            let start = paced_until.map_or(Instant::now(), |until| until.max(Instant::now()));
            *paced_until = Some(start + Duration::from_secs_f64(bytes as f64 / limit.max(1) as f64));
            start
        };
        tokio::time::sleep_until(start).await;
    }
}

impl Leader {
    /// Logs something that an operator may want to know of, and keeps it for `status`.
    pub fn event(&self, text: String) {
        tracing::info!("{}", text.escape_debug().to_string().replace("\\\"", "\""));
        self.repairs.ledger.lock().note(self.now_ms(), text);
    }
}

/// Keeps as many workers busy as the cluster has room for.
pub(crate) async fn run(leader: Arc<Leader>) {
    let repairs = &leader.repairs;
    let mut was_busy = false;
    loop {
        let most = match leader.policy.repair_limit {
            // More would only queue for the limit, out of the order of urgency.
            Some(limit) => (limit as usize / BATCH_BYTES).clamp(2, MAX_WORKERS),
            None => MAX_WORKERS,
        };
        let most = most.min(leader.view().up().count().max(MIN_WORKERS));
        for (patience, most) in [(Patience::Short, most), (Patience::Long, most.min(PATIENT_WORKERS))] {
            while *repairs.workers.lock().with(patience) < most && leader.check_trusted().is_ok() {
                let batch = repairs.backlog.lock().take(patience, leader.now_ms(), MAX_BATCH, BATCH_BYTES);
                if batch.is_empty() {
                    break;
                }
                was_busy = true;
                start_worker(&leader, patience, batch);
            }
        }
        if was_busy && repairs.is_idle() {
            was_busy = false;
            repairs.ledger.lock().rest();
            if repairs.backlog.lock().overflow().runnable {
                leader.surveys.ask(Occasion::Overflowed);
            }
            // Only a survey that finds repair idle rebalances, and it needs the nodes' new figures.
            let asking = leader.clone();
            leader.spawn(async move {
                tokio::time::sleep(2 * asking.heartbeat_interval()).await;
                asking.surveys.ask(Occasion::Changed);
            });
        }
        let due_in_ms = repairs.backlog.lock().next_due_ms().map(|due_ms| due_ms.saturating_sub(leader.now_ms()));
        let pause = Duration::from_millis(due_in_ms.unwrap_or(IDLE_CHECK_MS).max(50));
        let _ = tokio::time::timeout(pause, repairs.changed.notified()).await;
    }
}

fn start_worker(leader: &Arc<Leader>, patience: Patience, batch: Vec<(StripeId, Concern)>) {
    *leader.repairs.workers.lock().with(patience) += 1;
    let id = RequestId::random();
    let working = leader.clone();
    let work = async move {
        worker::tend(&working, id, patience, batch).await;
        *working.repairs.workers.lock().with(patience) -= 1;
        working.repairs.changed.notify_one();
    };
    leader.spawn(work.instrument(tracing::info_span!("repair", request_id = %id)));
}
