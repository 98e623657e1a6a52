//! Working off the backlog: many batches at once, within a bandwidth limit.

mod job;
mod ledger;
mod orders;
mod worker;

use std::{convert::Infallible, num::NonZeroU64, sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_daemon::job::Job;
use regrow_proto::{
    id::RequestId,
    limits::MAX_BATCH,
    v1::{ActiveRepair, RepairStatus},
};
use regrow_transport::pacer::Pacer;
use tokio::sync::{Notify, watch};
use tracing::Instrument;

use self::ledger::Ledger;
use crate::{
    agenda::{Agenda, Assignment, BatchLimit, Counts, SlowNodes, SurveyReason},
    labeller::Labeller,
    roster::Roster,
    term::Term,
    uploads::Uploads,
};

const BATCH: BatchLimit = BatchLimit { stripes: MAX_BATCH, shard_bytes: 3 << 20 };
const MIN_WORKERS: usize = 8;
const MAX_WORKERS: usize = 1024;
/// Those that wait for nodes that lag. They come on top of the others, so they delay none.
const PATIENT_WORKERS: usize = 4;
const IDLE_CHECK_MS: u64 = 60_000;
const SHORTEST_PAUSE_MS: u64 = 50;

pub(crate) struct Repairer {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    roster: Arc<Roster>,
    labeller: Arc<Labeller>,
    uploads: Arc<Uploads>,
    ledger: Mutex<Ledger>,
    /// Keeps repair's traffic within `repair_limit`.
    pacer: Pacer,
    /// The stored handover says that rebuilds are under way.
    may_order: watch::Sender<bool>,
    handover_wanted: Notify,
}

/// Keeps as many workers busy as the cluster has room for.
struct Dispatcher {
    repairer: Arc<Repairer>,
    was_busy: bool,
}

impl Job for Dispatcher {
    type Error = Infallible;

    fn name(&self) -> &'static str {
        "repair"
    }

    async fn step(&mut self) -> Result<Duration, Infallible> {
        let Repairer { term, agenda, roster, .. } = &*self.repairer;
        let queue = agenda.repairs();
        for slow_nodes in [SlowNodes::Skip, SlowNodes::Await] {
            let most_workers = self.repairer.most_workers(slow_nodes);
            while queue.busy_workers(slow_nodes) < most_workers
                && roster.check_trusted().is_ok()
                && let Some(batch) = queue.begin_batch(slow_nodes, term.now_ms(), BATCH)
            {
                self.was_busy = true;
                self.repairer.start_worker(slow_nodes, batch);
            }
        }
        if self.was_busy && queue.is_idle() {
            self.was_busy = false;
            self.repairer.come_to_rest();
        }
        let retry_in_ms = queue.next_retry_ms().map(|due_ms| due_ms.saturating_sub(term.now_ms()));
        Ok(Duration::from_millis(retry_in_ms.unwrap_or(IDLE_CHECK_MS).max(SHORTEST_PAUSE_MS)))
    }

    async fn woken(&mut self) {
        self.repairer.agenda.repairs().changed().await;
    }
}

impl Repairer {
    pub fn new(
        term: Arc<Term>,
        agenda: Arc<Agenda>,
        roster: Arc<Roster>,
        labeller: Arc<Labeller>,
        uploads: Arc<Uploads>,
    ) -> Self {
        let limit = term.policy().repair_limit.map(|limit| NonZeroU64::new(limit).unwrap_or(NonZeroU64::MIN));
        let pacer = Pacer::new(limit, Duration::ZERO);
        Self {
            term,
            agenda,
            roster,
            labeller,
            uploads,
            ledger: Mutex::default(),
            pacer,
            may_order: watch::Sender::new(false),
            handover_wanted: Notify::new(),
        }
    }

    /// What repair has done and is doing, given what the backlog has left.
    pub fn status(&self, backlog: Counts) -> RepairStatus {
        self.ledger.lock().status(self.term.now_ms(), backlog)
    }

    /// The totals since the term began, in a report whose other fields are empty.
    pub fn totals(&self) -> RepairStatus {
        self.ledger.lock().totals().clone()
    }

    /// How many of its orders have ended since the term began.
    pub fn orders_ended(&self) -> u64 {
        self.ledger.lock().orders_ended()
    }

    /// Whether the handover has to say that rebuilds are under way: one is, or has ended since `orders_ended` had this
    /// value. If not, the next order waits for [`Self::note_handover_stored`].
    pub fn is_rebuilding_since(&self, orders_ended: u64) -> bool {
        let ledger = self.ledger.lock();
        let is_idle = ledger.is_idle_since(orders_ended);
        if is_idle {
            self.may_order.send_replace(false);
        }
        !is_idle
    }

    /// Waits until an order is held up for want of a handover that says so.
    pub async fn handover_wanted(&self) {
        self.handover_wanted.notified().await;
    }

    /// Takes in that the next term will know of rebuilds under way.
    pub fn note_handover_stored(&self) {
        self.may_order.send_replace(true);
    }

    /// A rebuild or a move that the term's end cuts short leaves a copy which the next term has to look for. The
    /// order must be in the ledger already.
    async fn until_next_term_would_know(&self) {
        if !*self.may_order.borrow() {
            self.handover_wanted.notify_one();
            let _the_sender_is_ours = self.may_order.subscribe().wait_for(|may_order| *may_order).await.is_ok();
        }
    }

    /// The rebuilds that have just ended, newest first.
    pub fn recent(&self) -> Vec<ActiveRepair> {
        self.ledger.lock().recent(self.term.now_ms())
    }

    pub fn start(self: &Arc<Self>) {
        self.term.jobs().start(Dispatcher { repairer: self.clone(), was_busy: false });
    }

    fn most_workers(&self, slow_nodes: SlowNodes) -> usize {
        let for_the_limit = match self.term.policy().repair_limit {
            // More would only queue for the limit, out of the order of urgency.
            Some(limit) => (limit as usize / BATCH.shard_bytes).clamp(2, MAX_WORKERS),
            None => MAX_WORKERS,
        };
        let for_the_nodes = self.roster.view().up().count().max(MIN_WORKERS);
        let most = for_the_limit.min(for_the_nodes);
        match slow_nodes {
            SlowNodes::Skip => most,
            SlowNodes::Await => most.min(PATIENT_WORKERS),
        }
    }

    fn start_worker(self: &Arc<Self>, slow_nodes: SlowNodes, batch: Vec<Assignment>) {
        let id = RequestId::random();
        let repairer = self.clone();
        let work = async move {
            worker::work_on(&repairer, id, slow_nodes, batch).await;
            repairer.agenda.repairs().end_batch(slow_nodes);
        };
        self.term.spawn(work.instrument(tracing::info_span!("repair", request_id = %id)));
    }

    /// Asks for the surveys that find more work, now that there is none.
    fn come_to_rest(&self) {
        self.ledger.lock().rest();
        if self.agenda.repairs().overflow().runnable {
            self.agenda.surveys().ask(SurveyReason::BacklogHasRoom);
        }
        // Only a census that finds repair idle rebalances, and it needs the nodes' new figures.
        let agenda = self.agenda.clone();
        let until_figures_arrive = 2 * self.term.policy().heartbeat_interval();
        self.term.spawn(async move {
            tokio::time::sleep(until_figures_arrive).await;
            agenda.surveys().ask(SurveyReason::CountsOutdated);
        });
    }
}
