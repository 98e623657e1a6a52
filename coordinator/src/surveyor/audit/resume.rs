//! Where the next audit begins after one has failed.
//!
//! An audit covers every upload wherever it begins, as it goes on from the first when it has passed
//! the last. Beginning where the last one failed keeps a fault that recurs from starving the keys
//! behind it.

use rand::Rng;
use regrow_proto::id::UploadId;

/// Each audit in a row that fails at its very start multiplies the next leap by up to 2 to this power.
const LEAP_BITS: u32 = 4;

pub(super) struct Resumption {
    pub start: UploadId,
    /// Surveys in a row that got nowhere.
    stuck: u32,
}

impl Resumption {
    pub fn at(start: UploadId) -> Self {
        Self { start, stuck: 0 }
    }

    /// Takes in that the audit from `start` failed once it had reached this upload. If that is no
    /// progress, the fault lies just ahead, and the next one leaps over it. The leap is random, so
    /// that no upload near the fault is passed over every time.
    pub fn failed_at(&mut self, reached: UploadId, rng: &mut impl Rng) {
        self.stuck = if reached == self.start { self.stuck + 1 } else { 0 };
        let longest_leap: i128 = 1 << (LEAP_BITS * self.stuck).min(126);
        self.start = reached.offset(rng.random_range(1..=longest_leap));
    }
}
