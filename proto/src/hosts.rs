//! What the loss of a host does to a profile, given how many disks each host has.

use std::{cmp::Reverse, sync::OnceLock};

use regrow_codec::{Profile, route::Site};

use crate::advice::Advice;

/// The number of disks on each host of each zone.
#[derive(Clone, Debug)]
pub struct ClusterShape {
    zones: Vec<Vec<usize>>,
    /// It takes a look at every candidate, so it is worked out once.
    pub(crate) advice: OnceLock<Advice>,
}

impl PartialEq for ClusterShape {
    fn eq(&self, other: &Self) -> bool {
        self.zones == other.zones
    }
}

/// The most shards of a stripe that placement puts in one zone, and on one host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MostShards {
    /// In one zone.
    pub in_a_zone: usize,
    /// On one host.
    pub on_a_host: usize,
}

/// How a profile fares without any one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostTolerance {
    /// Its objects can still be read.
    pub survives: bool,
    /// Enough disks are left for a put.
    pub takes_puts: bool,
}

impl ClusterShape {
    /// Hosts without a disk do not count.
    pub fn new(mut zones: Vec<Vec<usize>>) -> Self {
        zones.iter_mut().for_each(|hosts| hosts.retain(|&disks| disks > 0));
        Self { zones, advice: OnceLock::new() }
    }

    /// Equal hosts in one zone.
    pub fn uniform(hosts: usize, disks_a_host: usize) -> Self {
        Self::new(vec![vec![disks_a_host; hosts]])
    }

    /// How many hosts there are.
    pub fn hosts(&self) -> usize {
        self.disks_by_host().count()
    }

    pub(crate) fn disks_by_host(&self) -> impl Iterator<Item = usize> {
        self.zones.iter().flatten().copied()
    }

    /// How many disks there are.
    pub fn disks(&self) -> usize {
        self.disks_by_host().sum()
    }

    /// Deals a profile's shards out as placement does, as far as there are disks, and returns the site of each. A rack
    /// goes to a host that has none, as far as it fits. Any other shard goes to the emptiest zone, and there to the emptiest host.
    pub fn sites(&self, profile: &Profile) -> Vec<Site> {
        let hosts: Vec<(usize, usize)> = self
            .zones
            .iter()
            .enumerate()
            .flat_map(|(zone, hosts)| hosts.iter().map(move |&disks| (zone, disks)))
            .collect();
        let mut in_zone = vec![0; self.zones.len()];
        let mut on_host = vec![0; hosts.len()];
        let mut sites = vec![None; profile.n()];
        let size = profile.rack_size();
        for rack in sites.chunks_mut(size).filter(|_| size > 1) {
            let free = (0..hosts.len()).filter(|&host| on_host[host] == 0);
            let fitting = |host: usize| hosts[host].1.min(size);
            let Some(host) = free.min_by_key(|&host| (Reverse(fitting(host)), in_zone[hosts[host].0])) else { break };
            let zone = hosts[host].0;
            in_zone[zone] += fitting(host);
            on_host[host] += fitting(host);
            rack[..fitting(host)].fill(Some(Site { zone, host }));
        }
        for site in sites.iter_mut().filter(|site| site.is_none()) {
            let with_room = (0..hosts.len()).filter(|&host| on_host[host] < hosts[host].1);
            let Some(host) = with_room.min_by_key(|&host| (in_zone[hosts[host].0], on_host[host])) else { break };
            let zone = hosts[host].0;
            in_zone[zone] += 1;
            on_host[host] += 1;
            *site = Some(Site { zone, host });
        }
        sites.into_iter().flatten().collect()
    }

    /// How many of a stripe's shards each host has, beside its number of disks.
    pub(crate) fn shards_and_disks(&self, sites: &[Site]) -> impl Iterator<Item = (usize, usize)> {
        let shards_on = |host: usize| sites.iter().filter(|site| site.host == host).count();
        self.disks_by_host().enumerate().map(move |(host, disks)| (shards_on(host), disks))
    }

    /// For a stripe in this profile.
    pub fn most_shards(&self, profile: &Profile) -> MostShards {
        let mut sites = self.sites(profile);
        sites.sort_unstable();
        let most = |is_with: fn(&Site, &Site) -> bool| sites.chunk_by(is_with).map(<[Site]>::len).max().unwrap_or(0);
        MostShards { in_a_zone: most(|a, b| a.zone == b.zone), on_a_host: most(|a, b| a == b) }
    }

    /// How a profile fares without any one host.
    pub fn tolerance(&self, profile: &Profile) -> HostTolerance {
        let (n, k) = (profile.n(), profile.k());
        let largest_host = self.disks_by_host().max().unwrap_or(0);
        HostTolerance {
            survives: n.min(self.disks()) - self.most_shards(profile).on_a_host >= k,
            takes_puts: self.disks() - largest_host >= n.min(k + 1),
        }
    }
}

/// The fewest hosts on which a profile survives the loss of one. `None` if it survives no loss at all.
pub fn fewest_hosts(profile: &Profile) -> Option<usize> {
    let parity = profile.n() - profile.k();
    (parity > 0).then(|| profile.n().div_ceil(parity))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_that_cannot_do_without_a_host_is_told_from_one_that_can() {
        let tolerance = |zones: &[&[usize]], n, k| {
            let shape = ClusterShape::new(zones.iter().map(|hosts| hosts.to_vec()).collect());
            let HostTolerance { survives, takes_puts } = shape.tolerance(&format!("rs:n={n},k={k}").parse().unwrap());
            (survives, takes_puts)
        };
        assert_eq!(tolerance(&[&[4, 4, 4]], 6, 4), (true, true));
        assert_eq!(tolerance(&[&[2, 2, 2]], 6, 4), (true, false));
        assert_eq!(tolerance(&[&[6, 6]], 6, 4), (false, true));
        assert_eq!(tolerance(&[&[4, 1, 1]], 6, 4), (false, false));
        assert_eq!(tolerance(&[&[12]], 6, 4), (false, false));
        assert_eq!(tolerance(&[&[4], &[4, 4, 4]], 6, 4), (false, true), "the zones come first");
        assert_eq!(tolerance(&[], 6, 4), (false, false));
    }

    #[test]
    fn racks_go_whole_to_hosts_of_their_own_as_far_as_there_are_any() {
        let most = |zones: &[&[usize]]| {
            let shape = ClusterShape::new(zones.iter().map(|hosts| hosts.to_vec()).collect());
            shape.most_shards(&Profile::of_racks(4, 3).unwrap()).on_a_host
        };
        assert_eq!(
            [most(&[&[4; 12]]), most(&[&[8], &[4, 4, 4]]), most(&[&[4, 4, 4]]), most(&[&[1; 12]])],
            [3, 3, 4, 1]
        );
    }
}
