//! The hosts whose disks are coming or going. A new host's disks join one by one, and a dead host's are forgotten one
//! by one. A stripe that is rebuilt for each of them in turn is read several times.

use std::collections::BTreeSet;

use super::member::HostName;

/// A host's next disk is expected for this long.
const GAP_MS: u64 = 10_000;
/// A burst that never ends must not hold up repair.
const LONGEST_WAIT_MS: u64 = 60_000;

/// A run of disks, each of which has come, or gone, soon after the one before.
#[derive(Default)]
pub(super) struct Burst {
    hosts: BTreeSet<HostName>,
    /// When the first and the latest came; `None` once the run has ended.
    times_ms: Option<(u64, u64)>,
}

impl Burst {
    pub fn note(&mut self, host: HostName, now_ms: u64) {
        let first_ms = self.times_ms.map_or(now_ms, |(first_ms, _)| first_ms);
        self.times_ms = Some((first_ms, now_ms));
        if now_ms - first_ms < LONGEST_WAIT_MS {
            self.hosts.insert(host);
        }
    }

    /// Lets time pass, and says whether that has ended the wait for some host.
    pub fn tick(&mut self, now_ms: u64) -> bool {
        self.times_ms = self.times_ms.filter(|(_, latest_ms)| now_ms - latest_ms < GAP_MS);
        let is_over = self.times_ms.is_none_or(|(first_ms, _)| now_ms - first_ms >= LONGEST_WAIT_MS);
        is_over && !std::mem::take(&mut self.hosts).is_empty()
    }

    pub fn latest_ms(&self) -> Option<u64> {
        self.times_ms.map(|(_, latest_ms)| latest_ms)
    }

    pub fn includes(&self, host: impl FnOnce() -> HostName) -> bool {
        !self.hosts.is_empty() && self.hosts.contains(&host())
    }
}
