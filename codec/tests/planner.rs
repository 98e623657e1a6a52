//! The planner against the paper's two numeric tables, and its advice against its own figures.

use std::{collections::BTreeSet, ops::Range};

use regrow_codec::{
    Code, Family, Profile,
    planner::{self, Figures},
};

/// Checks a figure against its printed form, which is rounded or cut off, in decimal units.
#[track_caller]
fn assert_prints_as(value: f64, printed: &str) {
    let (digits, unit) = printed.split_at(printed.find(char::is_alphabetic).unwrap_or(printed.len()));
    let thousands = ["", "KB", "MB", "GB", "TB"].iter().position(|&known| known == unit).unwrap() as i32;
    let decimals = digits.split_once('.').map_or(0, |(_, decimals)| decimals.len()) as i32;
    let scaled = value / 1000_f64.powi(thousands) * 10_f64.powi(decimals);
    let expected: f64 = digits.replace('.', "").parse().unwrap();
    assert!([scaled.round(), scaled.floor()].contains(&expected), "{value} is not {printed}");
}

/// Each row: the profile, α, β, then q, B and the rate of the paper's code, of PM and of EPM.
/// The paper prints 2.8GB for the second row's EPM code; its own formula gives 2.08GB.
const TABLES: [&str; 8] = [
    "nmbr:n=30,k=20,d=20,b=200000 250MB 12.5MB 2 2.5GB 0.33 32 2.625GB 0.35 2 0.525GB 0.07",
    "nmbr:n=26,k=22,d=24,b=368500 841.7MB 35.07MB 2 10.03GB 0.4583 32 10.41GB 0.4759 2 2.08GB 0.095",
    "nmbr:n=260,k=220,d=240,b=3684780 8.416GB 35.06MB 2 1.002TB 0.4583 512 1.006TB 0.4601 2 0.11TB 0.05",
    "nmbr:n=2600,k=2200,d=2400,b=36854400 84.18GB 35.07MB 2 100.32TB 0.4583 4096 100.36TB 0.4585 2 8.36TB 0.038",
    "nmsr:n=20,k=10,d=18,b=2000 45KB 5KB 2 405.225KB 0.45025 256 450KB 0.5 2 56.25KB 0.0625",
    "nmsr:n=100,k=40,d=78,b=48000 7.02MB 0.18MB 2 0.27GB 0.39 4096 0.28GB 0.4 2 0.02GB 0.033",
    "nmsr:n=100,k=40,d=78,b=240000 175.5MB 4.5MB 2 6.84GB 0.39 4096 7.02GB 0.4 2 0.585GB 0.033",
    "nmsr:n=1000,k=400,d=798,b=76000 1800KB 4.5KB 2 0.718GB 0.39 524288 0.72GB 0.4 2 37.9MB 0.02",
];

#[test]
fn the_papers_tables_are_reproduced() {
    for row in TABLES {
        let cells: Vec<_> = row.split(' ').collect();
        let profile = cells[0].parse().unwrap();
        let schemes = [planner::figures(&profile)].into_iter().chain(planner::comparisons(&profile));
        for (figures, printed) in schemes.zip(cells[3..].chunks(3)) {
            assert_prints_as(figures.alpha as f64 / 8.0, cells[1]);
            assert_prints_as(figures.beta as f64 / 8.0, cells[2]);
            assert_eq!(figures.field_order, printed[0].parse().ok(), "{row}");
            assert_prints_as(figures.message_symbols as f64 / 8.0, printed[1]);
            assert_prints_as(figures.rate, printed[2]);
        }
    }
}

#[test]
fn the_default_profile_beside_the_others() {
    let profile = Default::default();
    let costs = |f: &Figures| (f.survives, f.storage_overhead, f.repair_traffic, f.repair_share, f.helper_disk_reads);
    let own = planner::figures(&profile);
    let others = planner::comparisons(&profile);
    assert_eq!((costs(&own), own.cut_set_bound), ((2, 2.4, 1.0, 0.4, 5.0), 224));
    assert_eq!(Vec::from_iter(others.iter().map(|f| &f.name[..])), ["PM-MBR", "EPM-MBR", "Reed-Solomon", "3 copies"]);
    assert_eq!([costs(&others[2]), costs(&others[3])], [(2, 1.5, 4.0, 1.0, 4.0), (2, 3.0, 1.0, 1.0, 1.0)]);
}

/// Counts the pages that some ranges of a shard lie in, in blocks of 512 bytes that each have a checksum.
fn pages(ranges: &[Range<usize>], packet_len: usize, shard_start: usize) -> usize {
    let stored_at = |blocks: usize| shard_start + blocks * 516;
    let pages = ranges.iter().flat_map(|packets| {
        let start = stored_at(packets.start * packet_len / 512);
        start / 4096..stored_at((packets.end * packet_len).div_ceil(512)).div_ceil(4096)
    });
    BTreeSet::from_iter(pages).len()
}

#[test]
fn disk_reads_are_what_the_plans_read() {
    for spec in [
        "nmbr:n=6,k=4,d=5",
        "nmsr:n=7,k=3,d=5",
        "pm-msr:n=12,k=6,d=10",
        "rs:n=6,k=4",
        "pm-mbr:n=6,k=4,d=5,form=transfer",
        "pm-mbr:n=8,k=4,d=5,form=transfer",
        "clay:n=6,k=4",
        "clay:n=9,k=6",
        "clay:n=12,k=8",
        "clay:n=14,k=10",
    ] {
        let code = Code::new(&spec.parse().unwrap()).unwrap();
        let figures = planner::figures(&code.profile());
        let geometry = code.geometry(4 << 20);
        let plans: Vec<_> = (0..code.n()).map(|lost| code.helper_from(usize::from(lost == 0), lost).unwrap()).collect();
        let per_lost_byte = |bytes: usize| (code.d() * bytes) as f64 / (code.n() * geometry.shard_len) as f64;

        let packets: usize = plans.iter().flat_map(|plan| plan.needs(0)).map(Range::len).sum();
        assert!((figures.mean_helper_disk_reads - per_lost_byte(packets * geometry.packet_len)).abs() < 1e-9, "{spec}");
        let at_each_start = |plan| (0..4096).step_by(64).map(move |start| pages(plan, geometry.packet_len, start));
        let cold = per_lost_byte(plans.iter().flat_map(|plan| at_each_start(plan.needs(0))).sum::<usize>() * 64);
        assert!((figures.cold_disk_reads / cold - 1.0).abs() < 0.03, "{spec}: {figures:?}, and not {cold}");
    }
}

#[test]
fn a_rack_code_has_the_figures_of_its_repair_from_all_other_shards() {
    for (hosts, per, disk, read) in [(4, 2, "1.71", 3.0), (4, 3, "1.57", 5.0), (6, 2, "1.54", 3.0), (6, 4, "1.35", 7.0)]
    {
        let figures = planner::figures(&Profile::of_racks(hosts, per).unwrap());
        assert_prints_as(figures.storage_overhead, disk);
        assert_eq!((figures.survives, figures.repair_traffic), (per + 1, read));
        assert!(
            (figures.mean_helper_disk_reads - read).abs() < 1e-9 && figures.cold_disk_reads < 1.1 * read,
            "{figures:?}"
        );
    }
}

#[test]
fn choices_fit_the_cluster_and_their_claims_hold() {
    for (nodes, survive) in
        (2..30).flat_map(|nodes| (1..nodes.min(9)).map(move |survive| (nodes, survive))).chain([(1000, 300)])
    {
        let choices = planner::choices(nodes, survive).unwrap();
        assert_eq!(choices.last().unwrap().profile.k(), 1);
        // What repairs move in all, as every node is replaced once.
        let traffic = |figures: &Figures| figures.storage_overhead * figures.repair_traffic;
        for choice in &choices {
            assert!(choice.profile.n() <= nodes && choice.figures.survives == survive, "{choice:?}");
            assert!(choices[0].figures.storage_overhead <= choice.figures.storage_overhead, "{choice:?}");
            if choice.profile.family() == Family::PmMbr {
                assert!(
                    choices.iter().all(|other| traffic(&choice.figures) <= traffic(&other.figures) + 1e-9),
                    "{choice:?}"
                );
            }
        }
        assert_eq!(choices[0].profile.family(), Family::ReedSolomon);
    }
    for (nodes, survive) in [(3, 3), (3, 0), (usize::MAX, usize::MAX - 1), (5000, 2000)] {
        assert!(planner::choices(nodes, survive).is_err());
    }
}
