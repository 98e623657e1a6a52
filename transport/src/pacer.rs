//! Keeping several transfers to one rate.

use std::{num::NonZeroU64, ops::Range, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Gives each transfer a slot of time after the last, as long as its bytes take at the rate.
pub struct Pacer {
    bytes_a_second: Option<NonZeroU64>,
    catch_up: Duration,
    last_slot_end: Mutex<Instant>,
}

impl Pacer {
    /// Without a rate it never waits. It makes up for a pause of up to `catch_up`.
    pub fn new(bytes_a_second: Option<NonZeroU64>, catch_up: Duration) -> Self {
        Self { bytes_a_second, catch_up, last_slot_end: Mutex::new(Instant::now()) }
    }

    /// Waits until bytes that have yet to be sent may begin.
    pub async fn before_sending(&self, bytes: usize) {
        if let Some(slot) = self.reserve(bytes) {
            sleep_until(slot.start).await;
        }
    }

    /// Waits until bytes that have arrived have had their time.
    pub async fn after_receiving(&self, bytes: usize) {
        if let Some(slot) = self.reserve(bytes) {
            sleep_until(slot.end).await;
        }
    }

    fn reserve(&self, bytes: usize) -> Option<Range<Instant>> {
        let length = Duration::from_secs_f64(bytes as f64 / self.bytes_a_second?.get() as f64);
        let mut end = self.last_slot_end.lock();
        let start = *end + end.elapsed().saturating_sub(self.catch_up);
        *end = start + length;
        Some(start..*end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn transfers_keep_to_the_rate_and_make_up_only_for_a_short_pause() {
        let began = Instant::now();
        let pacer = Pacer::new(NonZeroU64::new(100), Duration::from_secs(1));
        pacer.before_sending(200).await;
        assert_eq!(began.elapsed().as_secs(), 0);
        pacer.after_receiving(300).await;
        assert_eq!(began.elapsed().as_secs(), 5);
        tokio::time::sleep(Duration::from_secs(10)).await;
        pacer.after_receiving(300).await;
        assert_eq!(began.elapsed().as_secs(), 17);
    }
}
