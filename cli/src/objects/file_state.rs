//! What `stat` says about a file's bytes, and from when on that can be believed.
//!
//! A file system's clock moves in ticks, and two writes in one tick leave the same times. So a file that is read in
//! the tick of its last write can change without a trace: git calls it *racily clean*. Once that tick is over, the
//! file has *settled*, and any further write gives it a new ctime, which no program can set back.

use std::{
    fs::Metadata,
    os::unix::fs::MetadataExt,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use tokio::time::{Instant, sleep_until};

const NANOSECONDS_A_SECOND: i128 = 1_000_000_000;
/// Well over a tick of a file system that keeps fractions of a second. Those tick at least every 16 ms.
pub const FINE_SETTLE_TIME: Duration = Duration::from_millis(100);
/// Over a tick of one that does not. FAT has the longest, of two seconds.
const COARSE_SETTLE_TIME: Duration = Duration::from_millis(2100);
/// Well over the 35 seconds for which Linux leaves a page dirty by default.
const WRITEBACK_TIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileState {
    pub inode: u64,
    pub size: u64,
    pub mtime_ns: i128,
    pub ctime_ns: i128,
}

impl FileState {
    pub fn of(file: &Metadata) -> Self {
        let join = |seconds, nanoseconds| i128::from(seconds) * NANOSECONDS_A_SECOND + i128::from(nanoseconds);
        Self {
            inode: file.ino(),
            size: file.len(),
            mtime_ns: join(file.mtime(), file.mtime_nsec()),
            ctime_ns: join(file.ctime(), file.ctime_nsec()),
        }
    }

    /// A new ctime alone leaves that open, as it also comes from a new mode, name or link.
    pub fn shows_write_since(&self, earlier: &Self) -> bool {
        self.size != earlier.size || self.mtime_ns != earlier.mtime_ns
    }

    pub fn has_coarse_times(&self) -> bool {
        self.ctime_ns % NANOSECONDS_A_SECOND == 0
    }

    fn settle_time(&self) -> Duration {
        if self.has_coarse_times() { COARSE_SETTLE_TIME } else { FINE_SETTLE_TIME }
    }

    pub fn was_racy_at(&self, time: SystemTime) -> bool {
        self.age_at(time) < self.settle_time()
    }

    /// Whether the last write may still be going on without moving the times. One long `write` does that, and so do
    /// writes through `mmap` to a page that is dirty already.
    pub fn is_recent(&self) -> bool {
        self.age_at(SystemTime::now()) < WRITEBACK_TIME
    }

    /// Zero if the ctime is later than `time`.
    fn age_at(&self, time: SystemTime) -> Duration {
        let time_ns = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as i128;
        Duration::from_nanos((time_ns - self.ctime_ns).clamp(0, u64::MAX.into()) as u64)
    }
}

/// A state, and when it was seen.
#[derive(Clone, Copy)]
pub struct Observation {
    pub state: FileState,
    pub seen: Instant,
}

impl Observation {
    pub fn now(file: &Metadata) -> Self {
        Self { state: FileState::of(file), seen: Instant::now() }
    }

    /// This counts from the observation and not from the ctime, as a file server has a clock of its own.
    pub async fn until_settled(&self) {
        let settled = self.seen + self.state.settle_time();
        // Even a timer that is due would cost each file a millisecond.
        if Instant::now() < settled {
            sleep_until(settled).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_racy_for_a_tick_of_its_own_file_system() {
        let changed_at = |ms: i128| FileState { inode: 1, size: 1, mtime_ns: 0, ctime_ns: ms * 1_000_000 };
        let at = |ms| UNIX_EPOCH + Duration::from_millis(ms);
        assert_eq!(
            [0, 10_001, 10_017, 10_200].map(|ms| changed_at(10_001).was_racy_at(at(ms))),
            [true, true, true, false]
        );
        assert_eq!([10_200, 11_999, 12_200].map(|ms| changed_at(10_000).was_racy_at(at(ms))), [true, true, false]);
    }
}
