//! Letting a short read run on the async thread that wants it.
//!
//! Such a read nearly always finds its block in memory, and handing it to another thread costs many
//! times what it does. But it may have to wait for the disk. So only one runs in place at a time, and
//! after a slow one none does for a while. The others go to the blocking threads.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// A read that takes longer has probably waited for a disk.
const SLOW: Duration = Duration::from_millis(2);
/// Reads go elsewhere for this many times what a slow one took.
const REST_FACTOR: u32 = 4;

#[derive(Default)]
pub struct QuickReads {
    /// Locked for as long as a read runs in place.
    resting_until: Mutex<Option<Instant>>,
    /// How many calls of `hold_off` are under way.
    holds: AtomicUsize,
}

impl QuickReads {
    /// Runs the read now, or gives it back.
    pub fn try_run<T, F: FnOnce() -> T>(&self, read: F) -> Result<T, F> {
        let began = Instant::now();
        let turn = self.resting_until.try_lock().filter(|until| until.is_none_or(|until| until <= began));
        let Some(mut resting_until) = turn.filter(|_| self.holds.load(Ordering::SeqCst) == 0) else { return Err(read) };
        let value = read();
        let took = began.elapsed();
        *resting_until = (took > SLOW).then(|| Instant::now() + REST_FACTOR * took);
        Ok(value)
    }

    /// Keeps reads from running in place during a flush or a compaction, whose last sync they would have to wait for.
    pub fn hold_off<T>(&self, write: impl FnOnce() -> T) -> T {
        self.holds.fetch_add(1, Ordering::SeqCst);
        let outcome = write();
        self.holds.fetch_sub(1, Ordering::SeqCst);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_read_runs_in_place_beside_another_or_a_write_or_while_resting() {
        let reads = QuickReads::default();
        let runs_in_place = || reads.try_run(|| ()).is_ok();
        assert!(!reads.hold_off(runs_in_place));
        assert_eq!(reads.try_run(runs_in_place).ok(), Some(false));

        *reads.resting_until.lock() = None;
        assert!(reads.try_run(|| std::thread::sleep(2 * SLOW)).is_ok());
        assert!(reads.resting_until.lock().is_some(), "a slow read begins a rest");
        *reads.resting_until.lock() = Some(Instant::now() + Duration::from_secs(3600));
        assert!(!runs_in_place());
    }
}
