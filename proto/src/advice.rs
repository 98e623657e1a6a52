//! Which profiles suit a cluster, and what each costs and survives there.

use std::cmp::Ordering;

use regrow_codec::{
    Family, Profile, planner,
    route::{self, Source},
};

use crate::hosts::{ClusterShape, HostTolerance};

/// Wider stripes save little disk, and make every read and repair touch more nodes.
const MOST_SHARDS: usize = 16;
const MOST_DATA_SHARDS: usize = 12;
/// A rack code's repair does not grow with its width.
const MOST_SHARDS_IN_RACKS: usize = 24;
const MOST_SHARDS_WITH_SINGLE_PARITY: usize = 5;

type Test<'a> = &'a dyn Fn(&Fit) -> bool;

/// The profiles that warnings and refusals suggest. Each is absent if none does what it says.
#[derive(Clone, Debug)]
pub(crate) struct Advice {
    /// It survives any one host, and takes puts without it.
    tolerant: Option<Profile>,
    surviving: Option<Profile>,
    fitting: Option<Profile>,
}

/// What a profile costs and survives on one cluster.
#[derive(Clone, Debug)]
pub struct Fit {
    /// The profile.
    pub profile: Profile,
    /// Stored bytes per user byte.
    pub storage_overhead: f64,
    /// Bytes between hosts per lost byte, when one disk's shards are rebuilt on its host.
    pub cross_host_traffic: f64,
    /// Bytes between nodes per lost byte, in the same repair.
    pub repair_traffic: f64,
    /// How many whole hosts can be lost at once.
    pub survives_hosts: usize,
    /// How many more disks can be lost after that many hosts.
    pub survives_further_disks: usize,
    /// Enough disks are left for a put without any one host.
    pub takes_puts_without_host: bool,
    /// A stripe leaves a disk free on each host, so that a lost shard is rebuilt there at once.
    pub has_spare_disk: bool,
}

impl Fit {
    /// How many disks can be lost at once.
    pub fn survives_disks(&self) -> usize {
        self.profile.n() - self.profile.k()
    }

    /// Whether it survives the loss of a host, and of one more disk.
    pub fn survives_host_and_disk(&self) -> bool {
        (self.survives_hosts, self.survives_further_disks) >= (1, 1)
    }

    /// All that it is judged by, the weightiest first. Less is better.
    fn counts(&self) -> [f64; 9] {
        let lack = |amount: usize| -(amount as f64);
        [
            self.storage_overhead,
            lack(self.survives_hosts),
            lack(self.survives_host_and_disk().into()),
            lack(self.takes_puts_without_host.into()),
            self.cross_host_traffic,
            lack(self.survives_disks()),
            lack(self.has_spare_disk.into()),
            self.repair_traffic,
            self.profile.n() as f64,
        ]
    }

    pub(crate) fn order(&self, other: &Self) -> Ordering {
        self.counts().partial_cmp(&other.counts()).unwrap_or(Ordering::Equal)
    }

    /// Whether it is better on some count, and worse on none.
    pub fn beats(&self, other: &Self) -> bool {
        self.counts() != other.counts() && self.counts().iter().zip(other.counts()).all(|(&own, other)| own <= other)
    }
}

impl ClusterShape {
    /// `None` if there are fewer disks than the profile has shards.
    pub fn fit(&self, profile: &Profile) -> Option<Fit> {
        let sites = Some(self.sites(profile)).filter(|sites| sites.len() == profile.n())?;
        let figures = planner::figures(profile);
        let repair = |lost: usize| {
            let others = sites.iter().enumerate().filter(|&(shard, _)| shard != lost);
            let sources: Vec<Source> =
                others.map(|(shard, &site)| Source { shard, site, is_doubtful: false }).collect();
            route::cheapest(profile, lost, sites[lost], &sources).map(|route| route.traffic)
        };
        let traffic: route::Traffic = (0..profile.n()).map(repair).sum::<Option<_>>()?;
        let per_lost_byte = |packets: u64| packets as f64 / (profile.n() as u64 * figures.alpha) as f64;

        let mut by_host: Vec<usize> = self.shards_and_disks(&sites).map(|(shards, _)| shards).collect();
        by_host.sort_unstable_by(|a, b| b.cmp(a));
        let lost_with = |hosts: usize| by_host.iter().take(hosts).sum::<usize>();
        let survives_hosts = (1..by_host.len()).take_while(|&hosts| lost_with(hosts) <= figures.survives).count();
        Some(Fit {
            profile: profile.clone(),
            storage_overhead: figures.storage_overhead,
            cross_host_traffic: per_lost_byte(traffic.between_hosts),
            repair_traffic: per_lost_byte(traffic.total),
            survives_hosts,
            survives_further_disks: figures.survives - lost_with(survives_hosts),
            takes_puts_without_host: self.tolerance(profile).takes_puts,
            has_spare_disk: self.shards_and_disks(&sites).all(|(shards, disks)| shards < disks),
        })
    }

    /// The profiles that advice chooses among. The paper's binary codes are not there, as at these sizes the
    /// product-matrix codes beat them on every count.
    pub(crate) fn candidates(&self) -> Vec<Profile> {
        let mut candidates = Vec::new();
        for n in 2..=self.disks().min(MOST_SHARDS) {
            for k in 1..n.min(MOST_DATA_SHARDS + 1) {
                candidates.extend(Profile::new(Family::ReedSolomon, n, k, k));
                candidates.extend(planner::with_cheaper_repairs(n, k));
            }
        }
        for per in 2..=4 {
            let hosts = self.disks_by_host().filter(|&disks| disks >= per).count().min(MOST_SHARDS_IN_RACKS / per);
            candidates.extend((0..=hosts).flat_map(|hosts| Profile::of_racks(hosts, per)));
        }
        candidates
    }

    /// The sensible profiles, from the least disk to the most. No other beats any of them on every count.
    pub fn choices(&self) -> Vec<Fit> {
        let all: Vec<Fit> = self.candidates().iter().filter_map(|profile| self.fit(profile)).collect();
        let is_lone = self.hosts() == 1;
        let is_sound = |fit: &Fit| is_lone || fit.survives_hosts > 0;
        let protections: [Test; 3] =
            [&|fit| is_sound(fit) && fit.survives_disks() >= 2, &Fit::survives_host_and_disk, &|fit| {
                fit.survives_hosts >= 2
            }];
        let takes_puts = |fit: &Fit| fit.takes_puts_without_host;
        let has_spare = |fit: &Fit| fit.has_spare_disk;
        let is_cheap_to_repair = |fit: &Fit| (if is_lone { fit.repair_traffic } else { fit.cross_host_traffic }) <= 1.0;
        let wishes: [&[Test]; 4] =
            [&[], &[&takes_puts], &[&takes_puts, &has_spare], &[&takes_puts, &is_cheap_to_repair, &has_spare]];

        let is_single_parity = |fit: &&Fit| {
            is_sound(fit) && fit.survives_disks() == 1 && fit.profile.n() <= MOST_SHARDS_WITH_SINGLE_PARITY
        };
        let mut choices = Vec::from_iter(all.iter().filter(is_single_parity).min_by(|a, b| a.order(b)).cloned());
        for (protects, wishes) in protections.into_iter().flat_map(|protects| wishes.map(|wishes| (protects, wishes))) {
            let mut pool: Vec<&Fit> = all.iter().filter(|fit| protects(fit)).collect();
            for wish in wishes {
                if pool.iter().any(|fit| wish(fit)) {
                    pool.retain(|fit| wish(fit));
                }
            }
            choices.extend(pool.into_iter().min_by(|a, b| a.order(b)).cloned());
        }
        choices.retain(|choice| !all.iter().any(|other| other.beats(choice)));
        choices.sort_by(Fit::order);
        choices.dedup_by(|a, b| a.profile == b.profile);
        choices
    }

    /// The best profile of the least disk among those that pass the test. One that outlasts any two disks comes first.
    fn cheapest(&self, is_enough: impl Fn(HostTolerance) -> bool) -> Option<Profile> {
        let cost = |profile: &Profile| (profile.n() - profile.k() < 2, planner::figures(profile).storage_overhead);
        let enough = self.candidates().into_iter().filter(|profile| is_enough(self.tolerance(profile)));
        let costs: Vec<_> = enough.map(|profile| (cost(&profile), profile)).collect();
        let least = costs.iter().map(|(cost, _)| *cost).min_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal))?;
        let fits = costs.iter().filter(|(cost, _)| *cost == least).filter_map(|(_, profile)| self.fit(profile));
        fits.min_by(Fit::order).map(|fit| fit.profile)
    }

    fn advice(&self) -> &Advice {
        self.advice.get_or_init(|| Advice {
            tolerant: self.cheapest(|tolerance| tolerance.survives && tolerance.takes_puts),
            surviving: self.cheapest(|tolerance| tolerance.survives),
            fitting: self.cheapest(|_| true),
        })
    }

    /// A profile that survives any one host and takes puts without it, if there is one.
    pub fn tolerant_profile(&self) -> Option<Profile> {
        self.advice().tolerant.clone()
    }

    fn advised_profile(&self) -> Option<Profile> {
        let Advice { tolerant, surviving, fitting } = self.advice();
        [tolerant, surviving, fitting].into_iter().find_map(Clone::clone)
    }

    /// What to tell someone whose cluster has too few nodes for a profile.
    pub fn advice_for_too_few_nodes(&self) -> String {
        match self.advised_profile() {
            Some(profile) => format!("add nodes, or use a profile that fits {} nodes, such as {profile}", self.disks()),
            None => "add nodes, as every profile with redundancy needs at least two".into(),
        }
    }

    /// What the loss of a host would do to a profile, and what would do better. `None` if it would do no harm.
    pub fn warning(&self, profile: &Profile) -> Option<String> {
        if self.hosts() == 1 {
            return Some("all nodes are on one host, and no profile survives the loss of that: add hosts".into());
        }
        let tolerance = self.tolerance(profile);
        let harm = match tolerance {
            HostTolerance { survives: true, takes_puts: true } => return None,
            HostTolerance { survives: true, .. } => "takes no puts while a host is down",
            HostTolerance { takes_puts: true, .. } => "does not survive the loss of a host",
            HostTolerance { .. } => "neither survives the loss of a host nor takes puts while one is down",
        };
        let remedy = if let Some(better) = self.tolerant_profile() {
            format!("{better} survives a host, and takes puts without it")
        } else if let Some(better) = self.advice().surviving.as_ref().filter(|_| !tolerance.survives) {
            format!("{better} survives a host, but puts without one need more hosts or disks")
        } else {
            "No profile does better: add hosts or disks".into()
        };
        Some(format!("on these {} hosts, {profile} {harm}. {remedy}", self.hosts()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_names_a_profile_that_needs_no_warning_itself() {
        for (hosts, disks, advised) in
            [(3, 1, "rs:n=3,k=1"), (3, 2, "rs:n=5,k=3"), (3, 4, "clay:n=9,k=6"), (2, 4, "clay:n=6,k=3")]
        {
            let shape = ClusterShape::uniform(hosts, disks);
            let profile = shape.tolerant_profile().unwrap();
            assert_eq!((&*profile.to_string(), shape.warning(&profile)), (advised, None));
        }
        let warning = |hosts, disks| ClusterShape::uniform(hosts, disks).warning(&Profile::default()).unwrap();
        assert!(warning(3, 2).contains("takes no puts while a host is down. rs:n=5,k=3 survives"));
        assert!(warning(2, 1).contains("rs:n=2,k=1 survives a host, but puts without one need more"));
        assert!(warning(1, 8).contains("all nodes are on one host"));
        assert!(ClusterShape::uniform(1, 4).advice_for_too_few_nodes().ends_with("4 nodes, such as clay:n=4,k=2"));
    }

    #[test]
    fn a_profile_is_listed_for_its_disk_although_it_takes_no_puts_without_a_host() {
        let choices = ClusterShape::uniform(2, 2).choices();
        assert!(choices.iter().any(|fit| (fit.profile.n(), fit.profile.k()) == (4, 2)), "{choices:?}");
    }

    /// Any family and any d for narrow stripes, and some that are wider than any candidate.
    fn rivals(disks: usize) -> Vec<Profile> {
        let sizes = (2..=disks.min(8)).flat_map(|n| (1..n).flat_map(move |k| (k..n).map(move |d| (n, k, d))));
        let of_families = |(n, k, d)| {
            ["nmbr", "nmsr", "pm-mbr", "pm-msr", "rs", "clay"].map(|family| format!("{family}:n={n},k={k},d={d}"))
        };
        let racks = (3..=12).flat_map(|hosts| (1..=5).map(move |per| format!("rack:hosts={hosts},per={per}")));
        let wide = (9..=18).map(|n| format!("pm-mbr:n={n},k={},d={},form=transfer", n - 2, n - 1));
        sizes.flat_map(of_families).chain(racks).chain(wide).filter_map(|spec| spec.parse().ok()).collect()
    }

    #[test]
    fn no_profile_beats_an_advised_one_on_every_count() {
        let uniform = [
            (1, 2),
            (1, 3),
            (1, 4),
            (1, 8),
            (2, 1),
            (2, 3),
            (3, 1),
            (3, 2),
            (3, 4),
            (4, 1),
            (4, 4),
            (6, 1),
            (6, 2),
            (12, 4),
        ];
        let uneven = ClusterShape::new(vec![vec![4, 2], vec![3, 1]]);
        for shape in uniform.map(|(hosts, disks)| ClusterShape::uniform(hosts, disks)).into_iter().chain([uneven]) {
            let rivals: Vec<Fit> = [rivals(shape.disks()), shape.candidates()]
                .concat()
                .iter()
                .filter_map(|rival| shape.fit(rival))
                .collect();
            let advised = shape.fit(&shape.advised_profile().unwrap());
            for fit in shape.choices().into_iter().chain(advised) {
                let better = rivals.iter().find(|rival| rival.beats(&fit));
                assert!(better.is_none(), "on {shape:?}, {better:?} beats {fit:?}");
            }
        }
    }
}
