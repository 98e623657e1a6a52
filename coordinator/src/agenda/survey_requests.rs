//! Requests for a survey. All that come before the next one begins are merged into one.

use std::mem;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Patience;

/// Why a survey is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SurveyReason {
    /// Objects or shards have come or gone.
    CountsOutdated,
    /// There may be new work, or work that was waiting may be possible now.
    CapacityChanged,
    /// As `CapacityChanged`, and the cluster cannot be called healthy until the survey is done.
    ShardsLost,
    /// As `ShardsLost`, and a node may not have what the catalog says, so the survey has to be an audit.
    InventoryInDoubt,
    /// The backlog has room for the stripes that did not fit.
    BacklogHasRoom,
}

/// What the next survey has to be.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wanted {
    /// It does not wait until the surveyor has rested.
    pub urgent: bool,
    pub audit: bool,
    /// The stripes that wait get another look.
    pub wakes_backlog: bool,
    /// The cluster is not healthy until it is done.
    pub decides_health: bool,
}

impl Wanted {
    fn because(reason: SurveyReason) -> Self {
        let routine = Self::default();
        let urgent = Self { urgent: true, ..routine };
        match reason {
            SurveyReason::CountsOutdated => routine,
            SurveyReason::CapacityChanged => Self { wakes_backlog: true, ..urgent },
            SurveyReason::ShardsLost => Self { wakes_backlog: true, decides_health: true, ..urgent },
            SurveyReason::InventoryInDoubt => Self { wakes_backlog: true, decides_health: true, audit: true, ..urgent },
            SurveyReason::BacklogHasRoom => Self { audit: true, ..urgent },
        }
    }

    fn absorb(&mut self, other: Self) {
        self.urgent |= other.urgent;
        self.audit |= other.audit;
        self.wakes_backlog |= other.wakes_backlog;
        self.decides_health |= other.decides_health;
    }
}

#[derive(Default)]
pub(crate) struct SurveyRequests {
    state: Mutex<State>,
    asked: Notify,
}

#[derive(Default)]
struct State {
    /// `None` if nobody has asked since the last survey began.
    next: Option<Wanted>,
    /// What the survey under way was asked for.
    current: Wanted,
}

impl SurveyRequests {
    pub fn ask(&self, reason: SurveyReason) {
        let mut state = self.state.lock();
        let adds_nothing = reason == SurveyReason::CountsOutdated && state.next.is_some();
        if !adds_nothing {
            state.next.get_or_insert_default().absorb(Wanted::because(reason));
            self.asked.notify_one();
        }
    }

    /// Asks for a survey that has failed to be made again, without waking the surveyor.
    pub fn ask_again(&self, wanted: Wanted) {
        self.state.lock().next.get_or_insert_default().absorb(wanted);
    }

    /// Waits until there may be a new request.
    pub async fn asked(&self) {
        self.asked.notified().await;
    }

    pub fn wanted(&self) -> Option<Wanted> {
        self.state.lock().next
    }

    /// Takes all requests so far as those that the survey now beginning answers.
    pub fn begin_survey(&self) -> Wanted {
        let mut state = self.state.lock();
        state.current = mem::take(&mut state.next).unwrap_or_default();
        state.current
    }

    /// How long a survey may wait for a node. One that lags must not keep the stripes of a lost one
    /// from being found.
    pub fn patience(&self) -> Patience {
        let state = self.state.lock();
        let is_urgent = state.current.urgent || state.next.is_some_and(|next| next.urgent);
        if is_urgent { Patience::Short } else { Patience::Long }
    }
}
