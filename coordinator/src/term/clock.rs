//! The steady clock of one term.

use tokio::time::Instant;

/// Counts milliseconds, never jumps, and follows tokio's clock in a simulation. It is for timers: its readings mean
/// nothing outside the term, and are never stored.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    origin_ms: u64,
    origin: Instant,
}

impl Clock {
    pub fn starting_at(now_ms: u64) -> Self {
        Self { origin_ms: now_ms, origin: Instant::now() }
    }

    pub fn now_ms(&self) -> u64 {
        self.origin_ms + self.origin.elapsed().as_millis() as u64
    }
}
