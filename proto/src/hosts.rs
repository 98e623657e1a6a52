//! What the loss of a host does to a profile, given how many disks each host has.

use regrow_codec::Profile;

/// Advice names no profile of more shards than this.
const MOST_ADVISED_SHARDS: usize = 12;

/// The number of disks on each host of each zone.
#[derive(Clone, Debug)]
pub struct ClusterShape(Vec<Vec<usize>>);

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
        Self(zones)
    }

    /// Equal hosts in one zone.
    pub fn uniform(hosts: usize, disks_a_host: usize) -> Self {
        Self::new(vec![vec![disks_a_host; hosts]])
    }

    /// How many hosts there are.
    pub fn hosts(&self) -> usize {
        self.disks_by_host().count()
    }

    fn disks_by_host(&self) -> impl Iterator<Item = usize> {
        self.0.iter().flatten().copied()
    }

    fn disks(&self) -> usize {
        self.disks_by_host().sum()
    }

    /// Deals `n` shards out as placement does: each to the emptiest zone, and there to the emptiest host.
    pub fn most_shards(&self, n: usize) -> MostShards {
        let disks: Vec<(usize, usize)> =
            self.0.iter().enumerate().flat_map(|(zone, hosts)| hosts.iter().map(move |&disks| (zone, disks))).collect();
        let mut in_zone = vec![0; self.0.len()];
        let mut on_host = vec![0; disks.len()];
        for _ in 0..n {
            let with_a_free_disk = (0..disks.len()).filter(|&host| on_host[host] < disks[host].1);
            let Some(host) = with_a_free_disk.min_by_key(|&host| (in_zone[disks[host].0], on_host[host])) else {
                break;
            };
            in_zone[disks[host].0] += 1;
            on_host[host] += 1;
        }
        let most = |counts: Vec<usize>| counts.into_iter().max().unwrap_or(0);
        MostShards { in_a_zone: most(in_zone), on_a_host: most(on_host) }
    }

    /// For a code of `n` shards, of which any `k` are enough.
    pub fn tolerance(&self, n: usize, k: usize) -> HostTolerance {
        let largest_host = self.disks_by_host().max().unwrap_or(0);
        HostTolerance {
            survives: n.min(self.disks()) - self.most_shards(n).on_a_host >= k,
            takes_puts: self.disks() - largest_host >= n.min(k + 1),
        }
    }

    /// The Reed-Solomon profile of the least disk among those that pass the test. One that also outlasts any two
    /// disks comes first, and a narrow one before a wide one.
    fn cheapest(&self, is_enough: impl Fn(HostTolerance) -> bool) -> Option<Profile> {
        let shapes = (2..=self.disks().min(MOST_ADVISED_SHARDS)).flat_map(|n| (1..n).map(move |k| (n, k)));
        let cost = |&(n, k): &(usize, usize)| (n - k < 2, 1_000_000 * n / k, n);
        let (n, k) = shapes.filter(|&(n, k)| is_enough(self.tolerance(n, k))).min_by_key(cost)?;
        format!("rs:n={n},k={k}").parse().ok()
    }

    /// A profile that survives any one host and takes puts without it, if there is one.
    pub fn tolerant_profile(&self) -> Option<Profile> {
        self.cheapest(|tolerance| tolerance.survives && tolerance.takes_puts)
    }

    /// What the loss of a host would do to a profile, and what would do better. `None` if it would do no harm.
    pub fn warning(&self, profile: &Profile) -> Option<String> {
        if self.hosts() == 1 {
            return Some("all nodes are on one host, and no profile survives the loss of that: add hosts".into());
        }
        let tolerance = self.tolerance(profile.n(), profile.k());
        let harm = match tolerance {
            HostTolerance { survives: true, takes_puts: true } => return None,
            HostTolerance { survives: true, .. } => "takes no puts while a host is down",
            HostTolerance { takes_puts: true, .. } => "does not survive the loss of a host",
            HostTolerance { .. } => "neither survives the loss of a host nor takes puts while one is down",
        };
        let survivor = || self.cheapest(|tolerance| tolerance.survives).filter(|_| !tolerance.survives);
        let remedy = match (self.tolerant_profile(), survivor()) {
            (Some(better), _) => format!("{better} survives a host, and takes puts without it"),
            (None, Some(better)) => format!("{better} survives a host, but puts without one need more hosts or disks"),
            (None, None) => "No profile does better: add hosts or disks".into(),
        };
        Some(format!("on these {} hosts, {profile} {harm}. {remedy}", self.hosts()))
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
            let HostTolerance { survives, takes_puts } = shape.tolerance(n, k);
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
    fn advice_names_a_profile_that_needs_no_warning_itself() {
        for (hosts, disks, advised) in
            [(3, 1, "rs:n=3,k=1"), (3, 2, "rs:n=5,k=3"), (3, 4, "rs:n=6,k=4"), (2, 4, "rs:n=4,k=2")]
        {
            let shape = ClusterShape::uniform(hosts, disks);
            let profile = shape.tolerant_profile().unwrap();
            assert_eq!((&*profile.to_string(), shape.warning(&profile)), (advised, None));
        }
        let warning = |hosts, disks| ClusterShape::uniform(hosts, disks).warning(&Profile::default()).unwrap();
        assert!(warning(3, 2).contains("takes no puts while a host is down. rs:n=5,k=3 survives"));
        assert!(warning(2, 1).contains("rs:n=2,k=1 survives a host, but puts without one need more"));
        assert!(warning(1, 8).contains("all nodes are on one host"));
    }
}
