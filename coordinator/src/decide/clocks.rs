//! What the clocks of the coordinator and the hosts say, taken together.

use std::collections::BTreeMap;

use super::{
    member::{Contact, HostName, Liveness, Member},
    view::View,
};

/// Clocks that differ by no more than this agree. S3 allows a client's clock as much.
pub(crate) const TOLERANCE_MS: u64 = 15 * 60_000;

pub(crate) fn agree(a_ms: u64, b_ms: u64) -> bool {
    a_ms.abs_diff(b_ms) <= TOLERANCE_MS
}

/// The clocks at one moment. Hosts that read the same clock count as one.
pub(crate) struct Readings<'a> {
    pub coordinator_ms: u64,
    /// Of the hosts that are in touch.
    pub hosts: Vec<(&'a HostName, u64)>,
    /// The hosts that are not lost, whether or not they are in touch.
    pub host_count: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Consensus {
    /// Most of several hosts agree on this time, and have reached it.
    Majority(u64),
    /// There is one clock, and no other to check it against.
    Lone,
    None,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum ClockId<'a> {
    Own(&'a HostName),
    Shared(&'a str),
}

impl<'a> Readings<'a> {
    /// `now_ms` is the steady time by which the members' heartbeats were timed.
    pub fn of(view: &'a View, coordinator_ms: u64, now_ms: u64) -> Self {
        let time_ms = |member: &Member| {
            let told_ms = member.clock_ms.filter(|_| member.contact == Contact::Heard)?;
            Some(told_ms.saturating_add(now_ms - member.last_heartbeat_ms))
        };
        let mut by_clock: BTreeMap<ClockId<'_>, Vec<(&HostName, u64)>> = BTreeMap::new();
        for host in view.topology().hosts() {
            let members = host.nodes.iter().filter_map(|&node| view.get(node));
            let members = members.filter(|member| member.liveness != Liveness::Lost);
            let shared = members.clone().find_map(|member| member.shared_clock.as_deref());
            for member in members {
                let times_ms = by_clock.entry(shared.map_or(ClockId::Own(&host.name), ClockId::Shared)).or_default();
                times_ms.extend(time_ms(member).map(|time_ms| (&host.name, time_ms)));
            }
        }
        let earliest = |times_ms: Vec<_>| times_ms.into_iter().min_by_key(|&(_, time_ms)| time_ms);
        Self {
            coordinator_ms,
            host_count: by_clock.len(),
            hosts: by_clock.into_values().filter_map(earliest).collect(),
        }
    }

    /// The coordinator has no vote, as it may share its clock with a host that has one.
    pub fn consensus(&self) -> Consensus {
        if self.host_count <= 1 {
            let is_one_clock = self.hosts.iter().all(|&(_, time_ms)| agree(time_ms, self.coordinator_ms));
            return if is_one_clock { Consensus::Lone } else { Consensus::None };
        }
        let mut times_ms: Vec<u64> = self.hosts.iter().map(|&(_, time_ms)| time_ms).collect();
        times_ms.sort_unstable();
        let most = self.host_count / 2 + 1;
        let agreeing = times_ms.windows(most).rev().find(|times_ms| agree(times_ms[0], times_ms[most - 1]));
        agreeing.map_or(Consensus::None, |times_ms| Consensus::Majority(times_ms[0]))
    }

    pub fn latest_ms(&self) -> u64 {
        self.hosts.iter().map(|&(_, time_ms)| time_ms).fold(self.coordinator_ms, u64::max)
    }

    /// The clocks that disagree with this time.
    pub fn outliers(&self, time_ms: u64) -> impl Iterator<Item = Outlier> {
        let hosts = self.hosts.iter().map(|&(name, its_ms)| (Some(name), its_ms));
        let outliers = [(None, self.coordinator_ms)].into_iter().chain(hosts);
        outliers.filter(move |&(_, its_ms)| !agree(its_ms, time_ms)).map(move |(name, its_ms)| Outlier {
            host: name.map(|name| name.host.clone()),
            ahead_ms: i128::from(its_ms) - i128::from(time_ms),
        })
    }
}

/// A clock that disagrees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Outlier {
    /// `None` for the coordinator's.
    pub host: Option<String>,
    /// Negative if it is behind.
    pub ahead_ms: i128,
}
