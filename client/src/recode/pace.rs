//! Keeping several transfers to one rate.

use std::{num::NonZeroU64, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// A pause of up to this long is made up for, so that the time between objects does not lower the rate.
const CATCH_UP: Duration = Duration::from_secs(1);

pub(super) struct Pace {
    bytes_a_second: Option<NonZeroU64>,
    /// When the bytes so far will have been paid for.
    paid_until: Mutex<Instant>,
}

impl Pace {
    pub fn new(bytes_a_second: Option<NonZeroU64>) -> Self {
        Self { bytes_a_second, paid_until: Mutex::new(Instant::now()) }
    }

    /// Waits until these bytes have had their time.
    pub async fn take(&self, bytes: usize) {
        let Some(rate) = self.bytes_a_second else { return };
        let due = {
            let mut paid_until = self.paid_until.lock();
            let forfeited = paid_until.elapsed().saturating_sub(CATCH_UP);
            *paid_until += forfeited + Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
            *paid_until
        };
        sleep_until(due).await;
    }
}
