//! When the scrub runs, and how fast.

use std::time::{Duration, Instant};

use regrow_daemon::wall_clock_ms;
use regrow_store::{self as store, Pace, Urgency};

use super::{
    DiskJob,
    pace::{LoadGauge, rest_after},
};
use crate::Node;

const RECHECK: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const LEAST_DEFAULT_DAYS: u64 = 7;
/// A hard disk is rated for about 550 TB of reads and writes a year, and scrubs should leave room in that.
const DEFAULT_BYTES_A_DAY: u64 = 1_000_000_000_000;

#[derive(Default)]
pub(super) struct Scrubber {
    load: LoadGauge,
}

impl DiskJob for Scrubber {
    const NAME: &str = "scrub";

    /// On a disk that fails every read, it would only call each shard in turn unreadable.
    fn is_ready(&self, node: &Node) -> bool {
        node.trouble().is_none()
    }

    fn step(&mut self, node: &Node) -> store::Result<Duration> {
        let scrub = &node.store.scrub;
        let state = scrub.state();
        if !state.progress.running {
            let every = node.config.scrub_every.unwrap_or_else(|| default_rest(node.store.space.usage().bytes));
            let left = rest_left(every, state.finished_ms, wall_clock_ms());
            if left.is_zero() {
                scrub.start(Pace::Throttled)?;
            }
            return Ok(left.min(RECHECK));
        }
        let began = Instant::now();
        let bytes = scrub.step(wall_clock_ms(), &|shard, error| node.report_failure(shard, error))?;
        if !scrub.state().progress.running {
            node.strays.ask_for_search();
        }
        if state.on_demand {
            return Ok(Duration::ZERO);
        }
        let work = began.elapsed();
        let at_the_rate = Duration::from_secs_f64(bytes as f64 / node.config.scrub_rate.max(1) as f64);
        Ok(at_the_rate.saturating_sub(work).max(rest_after(work, Urgency::Routine, self.load.read(node))))
    }

    async fn woken(node: &Node) {
        node.scrub_started.notified().await;
    }
}

fn default_rest(stored_bytes: u64) -> Duration {
    DAY * (stored_bytes / DEFAULT_BYTES_A_DAY).max(LEAST_DEFAULT_DAYS) as u32
}

/// A scrub that seems to have ended in the future was dated by a wrong clock, and must not put off the next until then.
fn rest_left(scrub_every: Duration, finished_ms: u64, now_ms: u64) -> Duration {
    scrub_every.saturating_sub(Duration::from_millis(now_ms.abs_diff(finished_ms)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scrub_is_due_when_the_last_is_long_ago_or_far_in_the_future() {
        let left_ms = |finished_ms| rest_left(Duration::from_millis(100), finished_ms, 1000).as_millis();
        assert_eq!([0, 900, 990, 1000, 1001, 5000].map(left_ms), [0, 0, 90, 100, 99, 0]);
    }

    #[test]
    fn a_large_disk_rests_longer_between_scrubs() {
        assert_eq!([0, 20 * DEFAULT_BYTES_A_DAY].map(default_rest), [7 * DAY, 20 * DAY]);
    }
}
