//! The clock that runs towards `lost_after` while a node is away.
//!
//! Coming back does not stop the clock for good: only serving steadily for a while does. So a node
//! that fails again and again uses up `lost_after` like one that stays away.

/// After this many setbacks in a row, a node that was lost has to serve steadily before it is up.
const SETBACKS_OF_A_LOOP: u32 = 3;
/// After this many, a node that converts its store or builds its index is not expected to get through.
const SETBACKS_OF_A_FAILED_OPENING: u32 = 10;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Absence {
    /// Time since the first setback, without that for which the node has been back this time.
    pub absent_ms: u64,
    /// Times that it has stopped serving, or restarted, since it last served steadily.
    pub setbacks: u32,
    /// Time for which it has served since the last of them.
    serving_ms: u64,
    /// What the last setback added to `absent_ms`, while that can still be excused.
    last_charge_ms: Option<u64>,
}

impl Absence {
    pub fn resume(absent_ms: u64, setbacks: u32) -> Self {
        Self { absent_ms, setbacks, ..Self::default() }
    }

    pub fn pass_away(&mut self, elapsed_ms: u64) {
        self.absent_ms += elapsed_ms;
    }

    /// The clock stands still while the node gets its store ready, unless it has begun that again and again.
    pub fn pass_opening(&mut self, elapsed_ms: u64) {
        if self.setbacks >= SETBACKS_OF_A_FAILED_OPENING {
            self.pass_away(elapsed_ms);
        }
    }

    pub fn pass_serving(&mut self, elapsed_ms: u64) {
        self.serving_ms += elapsed_ms;
    }

    /// The node has stopped serving, or has restarted, as much as `unnoticed_ms` ago.
    pub fn set_back(&mut self, unnoticed_ms: u64) {
        let charge_ms = if self.setbacks == 0 { unnoticed_ms } else { self.serving_ms };
        self.absent_ms += charge_ms;
        self.last_charge_ms = Some(charge_ms);
        self.setbacks = self.setbacks.saturating_add(1);
        self.serving_ms = 0;
    }

    /// Takes the last setback back, as it was probably none of the node's own.
    pub fn excuse(&mut self) {
        if let Some(charge_ms) = self.last_charge_ms.take() {
            self.absent_ms -= charge_ms;
            self.setbacks -= 1;
        }
    }

    /// The node is first heard in this term, and says that it has served for `serving_ms`.
    pub fn take_up(&mut self, serving_ms: u64, suspect_after_ms: u64) {
        self.serving_ms = serving_ms;
        if self.setbacks > 0 {
            return;
        }
        // Every node is unheard for a moment when a term begins.
        if self.absent_ms <= suspect_after_ms {
            self.absent_ms = 0;
        } else {
            self.setbacks = 1;
        }
    }

    /// Stops the clock if the node has served for `steady_ms`.
    pub fn end_if_steady(&mut self, steady_ms: u64) {
        if self.serving_ms >= steady_ms {
            *self = Self::default();
        }
    }

    pub fn is_running(&self) -> bool {
        self.absent_ms > 0 || self.setbacks > 0
    }

    pub fn is_looping(&self) -> bool {
        self.setbacks >= SETBACKS_OF_A_LOOP
    }
}
