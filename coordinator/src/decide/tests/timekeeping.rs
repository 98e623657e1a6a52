use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use regrow_proto::expiry::DAY_MS;

use crate::{
    catalog::records::TimeRecord,
    decide::{
        clocks::Readings,
        member::HostName,
        timekeeping::{Disagreement, Timekeeper},
    },
};

const START_MS: u64 = 20_000 * DAY_MS;
const STEP_MS: u64 = 600_000;
const HOUR_MS: u64 = 3_600_000;

/// A cluster whose clocks are each off by so many days. The coordinator runs on the first host.
struct Cluster {
    timekeeper: Timekeeper,
    real_ms: u64,
    skews: Vec<i64>,
}

impl Cluster {
    fn founded_with(skews: &[i64]) -> Self {
        let clock_ms = skewed(START_MS, skews[0]);
        let timekeeper = Timekeeper::resume(TimeRecord::starting_at(clock_ms), clock_ms);
        let mut cluster = Self { timekeeper, real_ms: START_MS, skews: skews.into() };
        cluster.pass_hours(1);
        cluster
    }

    fn observe(&mut self, elapsed_ms: u64) {
        self.real_ms += elapsed_ms;
        let name = HostName { zone: String::new(), host: "h".into() };
        let hosts: Vec<_> = self.skews.iter().map(|&skew| (&name, skewed(self.real_ms, skew))).collect();
        self.timekeeper.observe(elapsed_ms, &Readings { coordinator_ms: hosts[0].1, host_count: hosts.len(), hosts });
    }

    fn pass_hours(&mut self, hours: u64) {
        (0..hours * HOUR_MS / STEP_MS).for_each(|_| self.observe(STEP_MS));
    }

    fn set_clocks(&mut self, skews: &[i64]) {
        self.skews = skews.into();
        self.observe(0);
    }

    fn restart(&mut self, off_hours: u64, skews: &[i64]) {
        self.real_ms += off_hours * HOUR_MS;
        self.timekeeper = Timekeeper::resume(self.timekeeper.record(), skewed(self.real_ms, skews[0]));
        self.set_clocks(skews);
    }

    /// Returns the date that an object gets which is put an hour from now, and lets another hour pass.
    fn put(&mut self) -> u64 {
        self.pass_hours(1);
        let date_ms = self.timekeeper.date_ms();
        self.pass_hours(1);
        date_ms
    }

    /// The age that expiry gives an object, in whole days; `None` while it is held back.
    fn age(&self, date_ms: u64) -> Option<u64> {
        Some(self.timekeeper.expiry_ms()?.saturating_sub(self.timekeeper.ages_from_ms(date_ms)) / DAY_MS)
    }
}

fn skewed(time_ms: u64, days: i64) -> u64 {
    time_ms.strict_add_signed(days * DAY_MS as i64)
}

#[test]
fn most_hosts_overrule_the_coordinators_clock() {
    for skew in [400, -400] {
        let mut cluster = Cluster::founded_with(&[0, 0, 0]);
        let earlier = cluster.put();
        cluster.restart(0, &[skew, 0, 0]);
        cluster.pass_hours(72);
        assert_eq!((cluster.timekeeper.date_ms(), cluster.age(earlier)), (cluster.real_ms, Some(3)));
        assert!(matches!(cluster.timekeeper.disagreement(), Some(Disagreement::Outvoted(clocks)) if clocks.len() == 2));
    }
}

#[test]
fn nothing_expires_without_a_majority_and_what_was_put_meanwhile_ages_from_then() {
    for wrong in [[400, 0], [-400, 0], [0, 400], [0, -400]] {
        let mut cluster = Cluster::founded_with(&[0, 0]);
        let earlier = cluster.put();
        cluster.set_clocks(&wrong);
        let meanwhile = cluster.put();
        cluster.pass_hours(72);
        assert_eq!(cluster.age(earlier), None);
        assert!(matches!(cluster.timekeeper.disagreement(), Some(Disagreement::NoMajority(_))));
        cluster.restart(0, &[0, 0]);
        assert_eq!((cluster.age(earlier), cluster.timekeeper.disagreement()), (Some(3), None), "{wrong:?}");
        assert!(cluster.age(meanwhile) <= Some(3), "{wrong:?}");
    }
}

#[test]
fn a_stop_counts_at_once_if_most_hosts_agree_and_on_a_lone_host_after_a_day() {
    let mut several = Cluster::founded_with(&[0, 0, 0]);
    let object = several.put();
    several.restart(40 * 24, &[0, 0, 0]);
    assert_eq!((several.age(object), several.timekeeper.disagreement()), (Some(40), None));

    let mut lone = Cluster::founded_with(&[0]);
    let object = lone.put();
    lone.restart(40 * 24, &[0]);
    lone.pass_hours(12);
    lone.restart(0, &[0]);
    lone.pass_hours(10);
    assert_eq!(lone.age(object), Some(0));
    assert!(
        matches!(lone.timekeeper.disagreement(), Some(Disagreement::OnProbation { left_ms, .. }) if *left_ms == 2 * HOUR_MS)
    );
    lone.pass_hours(2);
    assert_eq!((lone.age(object), lone.timekeeper.disagreement()), (Some(41), None));
}

#[test]
fn a_lone_host_that_is_off_every_night_stays_within_days_of_the_real_time() {
    let mut cluster = Cluster::founded_with(&[0]);
    let object = cluster.put();
    for _ in 0..60 {
        cluster.restart(16, &[0]);
        cluster.pass_hours(8);
    }
    assert!((Some(54)..=Some(60)).contains(&cluster.age(object)), "{:?}", cluster.age(object));
}

#[test]
fn a_lone_clock_that_is_wrong_for_some_hours_ages_nothing_and_leaves_no_trace_on_earlier_objects() {
    for (skew, restarts) in [(400, false), (400, true), (-400, false), (-400, true)] {
        let mut cluster = Cluster::founded_with(&[0]);
        let change = |cluster: &mut Cluster, skew| {
            if restarts { cluster.restart(0, &[skew]) } else { cluster.set_clocks(&[skew]) }
        };
        let earlier = cluster.put();
        cluster.pass_hours(5 * 24);
        change(&mut cluster, skew);
        let meanwhile = cluster.put();
        assert_eq!(cluster.timekeeper.date_ms(), skewed(cluster.real_ms, skew));
        assert!(cluster.age(earlier) <= Some(5) && cluster.timekeeper.disagreement().is_some());
        change(&mut cluster, 0);
        cluster.pass_hours(48);
        assert_eq!((cluster.age(earlier), cluster.timekeeper.disagreement()), (Some(7), None), "{skew}, {restarts}");
        assert_eq!(cluster.age(meanwhile), Some(if skew < 0 { 2 } else { 0 }), "{skew}, {restarts}");
    }
}

#[test]
fn objects_from_before_a_lone_clock_was_corrected_are_only_as_old_as_the_time_that_has_elapsed() {
    let mut cluster = Cluster::founded_with(&[-10_000]);
    let first = cluster.put();
    cluster.set_clocks(&[-400]);
    let second = cluster.put();
    cluster.set_clocks(&[0]);
    cluster.restart(0, &[0]);
    cluster.pass_hours(72);
    assert_eq!((cluster.age(first), cluster.age(second), cluster.timekeeper.disagreement()), (Some(3), Some(3), None));
}

#[test]
fn hosts_that_all_boot_behind_do_not_backdate_what_is_put_until_they_are_corrected() {
    let mut cluster = Cluster::founded_with(&[0, 0, 0]);
    cluster.restart(0, &[-10_000; 3]);
    let object = cluster.put();
    cluster.set_clocks(&[0, 0, 0]);
    cluster.pass_hours(48);
    assert_eq!(cluster.age(object), Some(2));
}

#[test]
fn any_number_of_jumps_is_remembered_in_a_bounded_record_that_errs_towards_keeping() {
    let mut cluster = Cluster::founded_with(&[0]);
    let mut objects = Vec::new();
    for days in 1..400 {
        cluster.set_clocks(&[-20 * days]);
        objects.push(cluster.put());
        cluster.set_clocks(&[0]);
    }
    assert!(cluster.timekeeper.record().backdated.len() <= 257);
    let run_days = (cluster.real_ms - START_MS) / DAY_MS;
    assert!(objects.into_iter().all(|object| cluster.age(object) <= Some(run_days)));
}

#[test]
fn clocks_that_stay_behind_for_days_do_not_age_what_is_put_meanwhile() {
    for (hosts, restarts) in [(1, false), (1, true), (3, false), (3, true)] {
        let mut cluster = Cluster::founded_with(&vec![0; hosts]);
        cluster.restart(0, &vec![-400; hosts]);
        let on_the_first_day = cluster.put();
        cluster.pass_hours(72);
        cluster.restart(5, &vec![-400; hosts]);
        cluster.pass_hours(24);
        let later = cluster.put();
        if restarts {
            cluster.restart(0, &vec![0; hosts])
        } else {
            cluster.set_clocks(&vec![0; hosts])
        }
        cluster.pass_hours(48);
        let ages = [on_the_first_day, later].map(|date| cluster.age(date));
        assert!(matches!(ages, [Some(5..=6), Some(1..=2)]), "{hosts}, {restarts}: {ages:?}");
    }
}

/// Whatever the clocks do, short of being ahead or being behind from the cluster's first start.
#[test]
fn no_object_is_older_than_it_really_is_however_often_all_clocks_are_behind_and_for_how_long() {
    const SKEWS: [i64; 4] = [0, -30, -400, -10_000];
    const HOURS: [u64; 3] = [2, 30, 24 * 12];
    for seed in 0..200 {
        let mut rng = StdRng::seed_from_u64(seed);
        let hosts = *[1, 3].choose(&mut rng).unwrap();
        let mut cluster = Cluster::founded_with(&vec![0; hosts]);
        let mut objects = Vec::new();
        for _ in 0..4 {
            let skews = vec![*SKEWS.choose(&mut rng).unwrap(); hosts];
            for _ in 0..rng.random_range(1..3) {
                // After a much longer stop, a clock that is behind is still ahead of the record, and so looks right.
                cluster.restart(*[0, 1, 15, 6 * 24].choose(&mut rng).unwrap(), &skews);
                objects.push((cluster.real_ms, cluster.put()));
                cluster.pass_hours(*HOURS.choose(&mut rng).unwrap());
                objects.push((cluster.real_ms, cluster.put()));
            }
            if rng.random() {
                cluster.restart(0, &vec![0; hosts])
            } else {
                cluster.set_clocks(&vec![0; hosts])
            }
            cluster.pass_hours(50);
            for &(put_ms, date_ms) in &objects {
                let real_age = (cluster.real_ms - put_ms) / DAY_MS;
                assert!(cluster.age(date_ms) <= Some(real_age), "seed {seed}: {:?} > {real_age}", cluster.age(date_ms));
            }
        }
    }
}

#[test]
fn dates_that_were_corrected_to_a_record_that_was_set_back_are_corrected_again_with_it() {
    let mut cluster = Cluster::founded_with(&[0]);
    cluster.restart(0, &[-400]);
    cluster.pass_hours(72);
    cluster.restart(0, &[-10_000]);
    let object = cluster.put();
    cluster.restart(0, &[-400]);
    cluster.pass_hours(2);
    cluster.restart(0, &[0]);
    cluster.pass_hours(72);
    assert_eq!(cluster.age(object), Some(3));
}

#[test]
fn a_stop_long_after_fast_clocks_were_corrected_costs_objects_no_more_age_than_its_length() {
    let mut cluster = Cluster::founded_with(&[2; 3]);
    cluster.set_clocks(&[0; 3]);
    cluster.pass_hours(48);
    let object = cluster.put();
    cluster.pass_hours(300 * 24);
    cluster.restart(2 * 24, &[0; 3]);
    assert_eq!(cluster.age(object), Some(300));
}

#[test]
fn a_set_back_that_is_undone_in_steps_ages_no_object() {
    for hosts in [1, 3] {
        let mut cluster = Cluster::founded_with(&vec![0; hosts]);
        cluster.restart(0, &vec![-400; hosts]);
        cluster.pass_hours(48);
        let object = cluster.put();
        for (skew, real_age) in [(-350, 2), (-250, 4), (0, 6)] {
            cluster.restart(0, &vec![skew; hosts]);
            cluster.pass_hours(48);
            assert_eq!(cluster.age(object), Some(real_age), "{hosts}, {skew}");
        }
    }
}

#[test]
fn hosts_that_agree_on_a_time_that_the_record_was_set_back_to_do_not_confirm_it() {
    let mut cluster = Cluster::founded_with(&[0; 3]);
    cluster.restart(0, &[-400; 3]);
    cluster.pass_hours(72);
    assert!(!cluster.timekeeper.is_date_confirmed());
    cluster.set_clocks(&[0; 3]);
    assert!(cluster.timekeeper.is_date_confirmed());
}

#[test]
fn a_restart_does_not_confirm_the_dates_of_a_lone_clock() {
    let mut cluster = Cluster::founded_with(&[-400]);
    let object = cluster.put();
    cluster.restart(1, &[-400]);
    cluster.pass_hours(1);
    cluster.set_clocks(&[0]);
    cluster.pass_hours(48);
    assert_eq!(cluster.age(object), Some(2));
}

#[test]
fn the_time_for_which_hosts_were_off_does_not_age_what_is_put_after_they_boot_behind() {
    let mut cluster = Cluster::founded_with(&[0, 0, 0]);
    cluster.restart(40 * 24, &[-10_000; 3]);
    let object = cluster.put();
    cluster.set_clocks(&[0, 0, 0]);
    cluster.pass_hours(48);
    assert_eq!(cluster.age(object), Some(2));
}
