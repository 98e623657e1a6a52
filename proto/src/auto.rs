//! The profile `auto`: the code that suits a cluster's hosts and disks. docs/profiles.md has its table.

use std::{fmt, str::FromStr};

use regrow_codec::{Family, Profile, planner};

use crate::{advice::Fit, hosts::ClusterShape};

/// How the profile is spelled.
pub const AUTO: &str = "auto";
/// Up to this many disks each get a whole copy. So many copies on different hosts outlast a host and a disk.
pub const MOST_COPIES: usize = 3;
const MOST_SHARDS_ON_A_LONE_HOST: usize = 12;
const MOST_SHARDS_A_HOST: usize = 4;
const MOST_RACKS: usize = 6;
/// A host with this many disks keeps one out of each stripe, so that a dead disk is rebuilt there at once.
const DISKS_FOR_A_SPARE: usize = 3;

/// A profile as people name it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ProfileSpec {
    /// Whichever suits the cluster when an object is stored.
    Auto,
    /// This one.
    Fixed(Profile),
}

impl FromStr for ProfileSpec {
    type Err = regrow_codec::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.trim().eq_ignore_ascii_case(AUTO) { Ok(Self::Auto) } else { text.parse().map(Self::Fixed) }
    }
}

impl fmt::Display for ProfileSpec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => formatter.write_str(AUTO),
            Self::Fixed(profile) => profile.fmt(formatter),
        }
    }
}

/// The losses that `auto` is meant to outlast, and whether a profile does on some cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Protection {
    one_disk: bool,
    two_disks: bool,
    host: bool,
    host_and_disk: bool,
}

impl Protection {
    /// Whether there is a loss that the other outlasts and this does not.
    pub fn is_less_than(self, other: Self) -> bool {
        let each = |all: Self| [all.one_disk, all.two_disks, all.host, all.host_and_disk];
        each(self).into_iter().zip(each(other)).any(|(own, other)| other && !own)
    }
}

impl ClusterShape {
    /// What `auto` stores new objects in.
    pub fn auto_profile(&self) -> Profile {
        let disks = self.disks();
        if disks <= MOST_COPIES {
            return reed_solomon(disks.max(1), 1);
        }
        let is_uniform = self.disks_by_host().min() == self.disks_by_host().max();
        let usual = is_uniform.then(|| for_equal_hosts(self.hosts(), disks / self.hosts()));
        // Zones of unequal size can crowd a stripe onto one host.
        usual.filter(|usual| !self.promises_kept(usual).contains(&false)).unwrap_or_else(|| self.roomiest_profile())
    }

    /// What the loss of a host or a disk would do although `auto` has chosen this profile. `None` if it would do no harm.
    pub fn auto_warning(&self, profile: &Profile) -> Option<String> {
        let tolerance = self.tolerance(profile);
        let warning = match self.hosts() {
            _ if profile.n() == 1 => "there is one disk, so there is no redundancy: its loss destroys every object",
            1 => return self.warning(profile),
            _ if !tolerance.survives => {
                "with these hosts and disks, objects do not survive the loss of a host: add more"
            }
            _ if !tolerance.takes_puts => "with these hosts and disks, puts are refused while a host is down: add more",
            _ => return None,
        };
        Some(warning.into())
    }

    /// A profile with more shards than there are disks has none, as its stripes can never be whole.
    pub fn protection(&self, profile: &Profile) -> Protection {
        if profile.n() > self.disks() {
            return Protection::default();
        }
        let (parity, on_a_host) = (profile.n() - profile.k(), self.most_shards(profile).on_a_host);
        Protection {
            one_disk: parity >= 1,
            two_disks: parity >= 2,
            host: parity >= on_a_host,
            host_and_disk: parity > on_a_host,
        }
    }

    /// Whether a profile does each thing that `auto` promises on this many hosts, the weightiest first.
    fn promises_kept(&self, profile: &Profile) -> [bool; 4] {
        let protection = self.protection(profile);
        let hosts = self.hosts();
        [
            protection.two_disks,
            protection.host || hosts < 2,
            self.tolerance(profile).takes_puts || hosts < 3,
            protection.host_and_disk || hosts < 3,
        ]
    }

    /// For hosts that differ: the profile that keeps the promises with the most usable space.
    fn roomiest_profile(&self) -> Profile {
        let wants_spares = self.disks_by_host().all(|disks| disks >= DISKS_FOR_A_SPARE);
        let merit = |profile: &Profile| {
            let has_spares = self.shards_and_disks(&self.sites(profile)).all(|(shards, disks)| shards < disks);
            (self.promises_kept(profile), has_spares || !wants_spares, self.usable_percent(profile))
        };
        let is_plain = |profile: &Profile| matches!(profile.family(), Family::ReedSolomon | Family::Rack);
        let judged: Vec<_> = self.candidates().into_iter().filter(is_plain).map(|one| (merit(&one), one)).collect();
        let best = judged.iter().map(|(merit, _)| *merit).max();
        let fits = judged.iter().filter(|(merit, _)| Some(*merit) == best).filter_map(|(_, one)| self.fit(one));
        fits.min_by(Fit::order).map_or_else(|| reed_solomon(MOST_COPIES, 1), |fit| fit.profile)
    }

    /// The share of equal disks that users' bytes can fill, before stripes would have to crowd onto the larger hosts.
    fn usable_percent(&self, profile: &Profile) -> u64 {
        const STEPS: usize = 1000;
        let (n, on_a_host) = (profile.n(), self.most_shards(profile).on_a_host);
        // With each disk holding STEPS shards.
        let all_fit = |stripes: usize| {
            let room = |disks: usize| (disks * STEPS).min(disks.min(on_a_host) * stripes);
            self.disks_by_host().map(room).sum::<usize>() >= n * stripes
        };
        let (mut fitting, mut too_many) = (0, self.disks() * STEPS / n + 1);
        while fitting + 1 < too_many {
            let middle = fitting.midpoint(too_many);
            if all_fit(middle) { fitting = middle } else { too_many = middle }
        }
        let filled = (fitting * n) as f64 / (self.disks() * STEPS) as f64;
        (100.0 * filled / planner::figures(profile).storage_overhead).round() as u64
    }
}

fn reed_solomon(n: usize, k: usize) -> Profile {
    Profile::new(Family::ReedSolomon, n, k, k).expect("the table has only profiles that exist")
}

/// For more than [`MOST_COPIES`] disks in all.
fn for_equal_hosts(hosts: usize, disks: usize) -> Profile {
    let per_host = if disks < DISKS_FOR_A_SPARE { disks } else { (disks - 1).min(MOST_SHARDS_A_HOST) };
    let profile = match (hosts, disks) {
        (1, _) => {
            let n = (disks - 1).clamp(4, MOST_SHARDS_ON_A_LONE_HOST);
            Ok(reed_solomon(n, n - 2))
        }
        (2, _) => Ok(reed_solomon(2 * per_host, per_host)),
        (3, _) => Ok(reed_solomon(3 * per_host, 2 * per_host - 1)),
        (4 | 5, 1) => Profile::new(Family::Clay, hosts, hosts - 2, hosts - 1),
        (_, 1) => Ok(Profile::default()),
        _ => Profile::of_racks(hosts.min(MOST_RACKS), per_host),
    };
    profile.expect("the table has only profiles that exist")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codes;

    /// As `codes::from_profile`, but without the cache that another test watches.
    fn check_is_usable(profile: &Profile) {
        profile.check_cluster_limits().unwrap();
        let code = regrow_codec::Code::new(profile).unwrap();
        codes::geometry(&code, codes::stripe_len(&code)).unwrap();
    }

    #[test]
    fn equal_hosts_get_the_profiles_of_the_table() {
        for (hosts, disks, profile) in [
            (0, 0, "rs:n=1,k=1"),
            (1, 1, "rs:n=1,k=1"),
            (2, 1, "rs:n=2,k=1"),
            (1, 3, "rs:n=3,k=1"),
            (3, 1, "rs:n=3,k=1"),
            (1, 4, "rs:n=4,k=2"),
            (1, 8, "rs:n=7,k=5"),
            (1, 60, "rs:n=12,k=10"),
            (2, 2, "rs:n=4,k=2"),
            (2, 4, "rs:n=6,k=3"),
            (4, 1, "clay:n=4,k=2"),
            (5, 1, "clay:n=5,k=3"),
            (9, 1, "nmbr:n=6,k=4,d=5"),
            (3, 2, "rs:n=6,k=3"),
            (3, 3, "rs:n=6,k=3"),
            (3, 4, "rs:n=9,k=5"),
            (3, 12, "rs:n=12,k=7"),
            (4, 2, "rack:hosts=4,per=2"),
            (4, 4, "rack:hosts=4,per=3"),
            (20, 12, "rack:hosts=6,per=4"),
        ] {
            let chosen = ClusterShape::uniform(hosts, disks).auto_profile();
            assert_eq!(chosen.to_string(), profile, "{hosts} hosts of {disks}");
            check_is_usable(&chosen);
        }
    }

    #[test]
    fn any_hosts_get_a_profile_that_keeps_every_promise() {
        let counts = [0, 1, 2, 4, 7];
        let mixes = (0..counts.len().pow(4)).map(|mix| [1, 5, 25, 125].map(|place| counts[mix / place % 5]));
        for hosts in mixes.filter(|hosts| hosts.is_sorted() && hosts.iter().sum::<usize>() > MOST_COPIES) {
            for zones in [vec![hosts.to_vec()], vec![hosts[..3].to_vec(), hosts[3..].to_vec()]] {
                let shape = ClusterShape::new(zones);
                let profile = shape.auto_profile();
                assert_eq!(shape.promises_kept(&profile), [true; 4], "{profile} on {shape:?}");
                check_is_usable(&profile);
            }
        }
    }

    #[test]
    fn a_small_host_does_not_cost_the_large_ones_their_space() {
        let shape = ClusterShape::new(vec![vec![4, 4, 4, 1]]);
        assert!(shape.usable_percent(&shape.auto_profile()) >= 55, "{}", shape.auto_profile());
    }

    #[test]
    fn an_older_profile_is_protected_less_only_if_some_loss_tells_them_apart() {
        let is_less = |older: &str, hosts, disks| {
            let shape = ClusterShape::uniform(hosts, disks);
            shape.protection(&older.parse().unwrap()).is_less_than(shape.protection(&shape.auto_profile()))
        };
        assert!(is_less("rs:n=1,k=1", 1, 2) && is_less("rs:n=4,k=2", 3, 4) && is_less("rack:hosts=4,per=2", 3, 2));
        assert!(!is_less("rs:n=4,k=2", 4, 4) && !is_less("rs:n=9,k=5", 4, 4) && !is_less("rs:n=3,k=1", 4, 4));
    }
}
