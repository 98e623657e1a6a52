//! The time of day, as one term sees it.

use tokio::time::Instant;

/// Wall-clock time that never jumps, and that follows tokio's clock in a simulation.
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
