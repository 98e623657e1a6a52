//! Requests for a census or an audit. All that come before the next one begins are merged into one.

use std::mem;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::SlowNodes;

/// Why a survey is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SurveyReason {
    /// Stripes have come, gone or moved.
    CountsOutdated,
    /// There may be new work, or work that was waiting may be possible now.
    CapacityChanged,
    /// As `CapacityChanged`, and the cluster cannot be called healthy until the census is done.
    RedundancyChanged,
    /// As `RedundancyChanged`, and a node that the roster has put in doubt is up.
    NodeInDoubt,
    /// As `RedundancyChanged`, and the nodes may not have what the catalog says, which takes a whole audit to see.
    InventoryInDoubt,
    /// The backlog may have room for the stripes that did not fit, which only an audit can find again.
    BacklogHasRoom,
    /// A node may have missed deletions, and only an audit can tell which.
    DeletionsMissed,
}

/// What the next survey has to be.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wanted {
    /// It does not wait until the surveyor has rested.
    pub urgent: bool,
    /// The stripes that wait get another look.
    pub wakes_backlog: bool,
    /// The cluster is not healthy until it is done.
    pub decides_health: bool,
}

impl Wanted {
    const ROUTINE: Self = Self { urgent: false, wakes_backlog: false, decides_health: false };
    const URGENT: Self = Self { urgent: true, ..Self::ROUTINE };
    const WAKING: Self = Self { wakes_backlog: true, ..Self::URGENT };
    const DECISIVE: Self = Self { decides_health: true, ..Self::WAKING };

    fn absorb(&mut self, other: Self) {
        self.urgent |= other.urgent;
        self.wakes_backlog |= other.wakes_backlog;
        self.decides_health |= other.decides_health;
    }
}

#[derive(Default)]
pub(crate) struct SurveyRequests {
    census: Requests,
    audit: Requests,
    node_in_doubt: Notify,
}

impl SurveyRequests {
    pub fn ask(&self, reason: SurveyReason) {
        match reason {
            SurveyReason::CountsOutdated => self.census.ask(Wanted::ROUTINE),
            SurveyReason::CapacityChanged => self.census.ask(Wanted::WAKING),
            SurveyReason::RedundancyChanged => self.census.ask(Wanted::DECISIVE),
            SurveyReason::NodeInDoubt => {
                self.node_in_doubt.notify_one();
                self.census.ask(Wanted::DECISIVE);
            }
            SurveyReason::InventoryInDoubt => {
                self.audit.ask(Wanted::DECISIVE);
                self.census.ask(Wanted::DECISIVE);
            }
            SurveyReason::BacklogHasRoom => self.audit.ask(Wanted::URGENT),
            SurveyReason::DeletionsMissed => self.audit.ask(Wanted::ROUTINE),
        }
    }

    pub fn census(&self) -> &Requests {
        &self.census
    }

    pub fn audit(&self) -> &Requests {
        &self.audit
    }

    /// Waits until there may be a node to audit.
    pub async fn node_in_doubt(&self) {
        self.node_in_doubt.notified().await;
    }

    /// How long an audit may wait for a node. One that lags must not keep what the others have lost from being found.
    pub fn slow_nodes(&self) -> SlowNodes {
        let state = self.audit.state.lock();
        let is_urgent = state.current.urgent || state.next.is_some_and(|next| next.urgent);
        if is_urgent { SlowNodes::Skip } else { SlowNodes::Await }
    }
}

/// The requests for one kind of survey.
#[derive(Default)]
pub(crate) struct Requests {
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

impl Requests {
    fn ask(&self, wanted: Wanted) {
        let mut state = self.state.lock();
        let adds_nothing = !wanted.urgent && state.next.is_some();
        if !adds_nothing {
            state.next.get_or_insert_default().absorb(wanted);
            self.asked.notify_one();
        }
    }

    /// Asks for another survey, after the usual rest. It is for the surveyor itself, and wakes nobody.
    pub fn ask_again(&self) {
        self.state.lock().next.get_or_insert(Wanted::ROUTINE);
    }

    /// Waits until there may be a new request.
    pub async fn asked(&self) {
        self.asked.notified().await;
    }

    pub fn wanted(&self) -> Option<Wanted> {
        self.state.lock().next
    }

    /// Whether the cluster's health waits for a survey that has yet to begin.
    pub fn awaits_decision(&self) -> bool {
        self.wanted().is_some_and(|wanted| wanted.decides_health)
    }

    /// Takes all requests so far as those that the survey now beginning answers.
    pub fn begin_survey(&self) -> Wanted {
        let mut state = self.state.lock();
        state.current = mem::take(&mut state.next).unwrap_or_default();
        state.current
    }
}
