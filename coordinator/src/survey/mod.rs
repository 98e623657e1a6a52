//! Surveys: passes over the whole catalog that derive all background work from it.
//!
//! A census compares the catalog with which nodes are up. An audit compares it with their
//! inventories as well. Both hold one page at a time, however large the catalog is.

mod collect;
pub(crate) mod inventories;
mod pass;
mod resume;
pub(crate) mod tally;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use regrow_proto::id::UploadId;
use tokio::sync::Notify;

use self::{
    resume::Resumption,
    tally::{Tally, Unclaimed},
};
use crate::{
    leader::{Leader, ms},
    patience::Patience,
};

/// Surveys that are not urgent take at most one part in this many of the time.
const DUTY_CYCLE: u64 = 30;
const MOST_MS_A_RECORD: u64 = 1;
/// How often stripes that wait get another look although nothing is known to have changed.
const SECOND_LOOK_MS: u64 = 300_000;

/// Why a survey is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// Objects or shards have come or gone, so the counts are out of date.
    Changed,
    /// There may be new work, or work that was waiting may be possible now.
    Reshaped,
    /// As `Reshaped`, and the cluster cannot be called healthy until the survey is done.
    ShardsLost,
    /// As `ShardsLost`, and the survey has to be an audit.
    NodeArrived,
    /// The backlog has room for the stripes that did not fit.
    Overflowed,
}

#[derive(Clone, Copy, Default)]
struct Wanted {
    any: bool,
    urgent: bool,
    audit: bool,
    wake: bool,
    unsettling: bool,
}

pub(crate) struct Surveys {
    state: Mutex<Schedule>,
    /// The upload that the survey under way has reached, or else where the next one begins.
    position: Mutex<UploadId>,
    asked: Notify,
}

#[derive(Default)]
struct Schedule {
    wanted: Wanted,
    /// The survey under way answers a request that was unsettling, or the last one was not complete.
    settling: bool,
    /// The survey under way answers a request that was urgent.
    hurrying: bool,
    /// `None` until the first survey of the term is done.
    latest: Option<Arc<Tally>>,
    /// From the latest audit.
    unclaimed: Unclaimed,
    failure: Option<String>,
}

/// What the surveys have shown.
pub(crate) struct Findings {
    pub tally: Arc<Tally>,
    pub unclaimed: Unclaimed,
    /// Something may have been lost that the tally does not show.
    pub unsettled: bool,
    /// Why the last survey failed, if it did.
    pub failure: Option<String>,
}

impl Surveys {
    pub fn starting_at(position: UploadId) -> Self {
        Self { state: Mutex::default(), position: Mutex::new(position), asked: Notify::new() }
    }

    pub fn position(&self) -> UploadId {
        *self.position.lock()
    }

    /// A node that lags must not keep the stripes of a lost one from being found.
    fn patience(&self) -> Patience {
        let state = self.state.lock();
        if state.hurrying || state.wanted.urgent { Patience::Short } else { Patience::Long }
    }

    pub fn ask(&self, occasion: Occasion) {
        use Occasion::*;
        let wanted = &mut self.state.lock().wanted;
        if occasion == Changed && wanted.any {
            return;
        }
        wanted.any = true;
        wanted.urgent |= occasion != Changed;
        wanted.audit |= matches!(occasion, NodeArrived | Overflowed);
        wanted.wake |= matches!(occasion, Reshaped | ShardsLost | NodeArrived);
        wanted.unsettling |= matches!(occasion, ShardsLost | NodeArrived);
        self.asked.notify_one();
    }

    pub fn latest(&self) -> Findings {
        let state = self.state.lock();
        Findings {
            tally: state.latest.clone().unwrap_or_default(),
            unclaimed: state.unclaimed,
            unsettled: state.latest.is_none() || state.settling || state.wanted.unsettling,
            failure: state.failure.clone(),
        }
    }
}

/// Runs surveys one after another, as they are asked for or fall due.
pub(crate) async fn run(leader: Arc<Leader>) {
    let surveys = &leader.surveys;
    let beat_ms = ms(leader.heartbeat_interval());
    let (mut audit_due_ms, mut census_due_ms, mut rested_ms) = (0, u64::MAX, 0);
    let (mut woken_ms, mut failures) = (leader.now_ms(), 0);
    let mut resumption = Resumption::at(surveys.position());
    loop {
        let now_ms = leader.now_ms();
        let wanted = surveys.state.lock().wanted;
        let routine_ms = if wanted.any { 0 } else { census_due_ms.min(audit_due_ms).min(woken_ms + SECOND_LOOK_MS) };
        let due_ms = if wanted.urgent { 0 } else { routine_ms.max(rested_ms) };
        if due_ms > now_ms || leader.check_ready().is_err() {
            let pause_ms = if due_ms > now_ms { due_ms - now_ms } else { beat_ms.min(100) };
            let _ = tokio::time::timeout(Duration::from_millis(pause_ms), surveys.asked.notified()).await;
            continue;
        }

        let wanted = {
            let mut state = surveys.state.lock();
            state.settling |= state.wanted.unsettling;
            state.hurrying = state.wanted.urgent;
            std::mem::take(&mut state.wanted)
        };
        let second_look = now_ms >= woken_ms + SECOND_LOOK_MS;
        if wanted.wake || second_look {
            woken_ms = now_ms;
            leader.repairs.wake_all();
        }
        // Only an audit can find again all that has not fitted in the backlog.
        let audit = wanted.audit || now_ms >= audit_due_ms || leader.repairs.backlog.lock().overflow().stripes > 0;
        let outcome = pass::run(&leader, audit, resumption.start).await;
        let failed_at = outcome.as_ref().map_or(Some(surveys.position()), |outcome| outcome.incomplete_from);
        match failed_at {
            Some(reached) => resumption.failed_at(reached, &mut *leader.rng.lock()),
            None => resumption = Resumption::at(UploadId::FIRST),
        }
        *surveys.position.lock() = resumption.start;

        let ended_ms = leader.now_ms();
        // Time spent waiting for a frozen node, or frozen, is not work to rest from.
        let records = outcome.as_ref().map_or(0, |outcome| outcome.records);
        let worked_ms = (ended_ms - now_ms).min(records * MOST_MS_A_RECORD);
        // Resting for two heartbeats lets the nodes' figures catch up with what has moved.
        rested_ms = ended_ms + (DUTY_CYCLE * worked_ms).max(2 * beat_ms);
        let mut state = surveys.state.lock();
        state.failure = outcome
            .as_ref()
            .inspect_err(|error| tracing::warn!(%error, "a survey failed"))
            .err()
            .map(ToString::to_string);
        if let Ok(outcome) = outcome {
            census_due_ms = outcome.census_due_ms;
            audit_due_ms =
                outcome.audit_due_ms.min(if audit { ended_ms + ms(leader.policy.audit_every) } else { audit_due_ms });
            if audit {
                state.unclaimed = outcome.tally.unclaimed;
            }
            state.latest = Some(Arc::new(outcome.tally));
        }
        state.settling = failed_at.is_some();
        if failed_at.is_none() {
            failures = 0;
        } else {
            // The next try waits a little, and longer each time, unless the cluster changes first.
            failures += 1;
            rested_ms = ended_ms + (beat_ms << failures.min(5));
            state.wanted.any = true;
            state.wanted.audit |= audit;
        }
    }
}
