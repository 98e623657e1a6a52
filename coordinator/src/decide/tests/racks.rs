//! Keeping racks on their hosts.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use regrow_proto::{hosts::ClusterShape, id::NodeId, v1};

use super::{GIB, Recorded, beat, by_host, cluster, code, ids, shards_by, silence};
use crate::{
    catalog::records::NodeRecord,
    decide::{balance::Balancer, members::Members, racks::Layout, spread::Spread, view::View},
};

const RACKS: &str = "rack:hosts=4,per=3";
const ON_FOUR_HOSTS: [u64; 12] = [1, 2, 3, 5, 6, 7, 9, 10, 11, 13, 14, 15];

fn in_racks(nodes: &[NodeId]) -> Layout {
    Layout::new(nodes.iter().copied().map(Some), 3)
}

/// The hosts of each rack's shards.
fn hosts(view: &View, nodes: &[Option<NodeId>]) -> Vec<String> {
    let host = |node: &Option<NodeId>| node.map_or("-".into(), |node| view.get(node).unwrap().host().host);
    let mut racks: Vec<String> = nodes.chunks(3).map(|rack| rack.iter().map(host).collect()).collect();
    racks.sort();
    racks
}

/// Settles a stripe, and returns its racks' hosts and the number of steps.
fn settle(members: &mut Members, recorded: &mut Recorded, seed: u64) -> (String, usize) {
    let view = members.view();
    let steps = recorded.settle(&view, &mut StdRng::seed_from_u64(seed)).len();
    (hosts(&view, &in_racks(&recorded.holders()).nodes).join(" "), steps)
}

#[test]
fn a_new_stripe_has_its_racks_on_hosts_of_their_own_in_as_many_zones_as_there_are() {
    let rng = &mut StdRng::seed_from_u64(0);
    for (layout, zones) in [
        ("aaaabbbbccccdddd", &[12][..]),
        ("aaabbbcccdddeeeffgg", &[12]),
        ("aaaaaaaa bbbcccddd", &[3, 9]),
        ("aaabbbccc dddeee fff", &[3, 3, 6]),
    ] {
        let view = cluster(layout).view();
        for _ in 0..30 {
            let nodes: Vec<NodeId> = view.place_racks(12, 3, &[], 1, rng).into_iter().flatten().collect();
            assert!(view.are_racks_whole(&in_racks(&nodes)), "{layout}: {nodes:?}");
            assert_eq!(shards_by(&view, &nodes, |host| host.zone), zones, "{layout}");
            assert_eq!(view.spread_of(&in_racks(&nodes), 8, 1), Spread::Even, "{layout}");
        }
    }
}

#[test]
fn a_put_without_some_disks_keeps_the_racks_apart_and_the_whole_ones_first() {
    for (silent, expected) in [(&[10, 11, 12][..], "--- aaa bbb ccc"), (&[1, 4], "-aa -bb ccc ddd")] {
        let mut members = cluster("aaabbbcccddd");
        silence(&mut members, silent, 2000);
        let view = members.view();
        let nodes = view.place_racks(12, 3, &[], 1, &mut StdRng::seed_from_u64(0));
        let sorted = |rack: String| {
            let mut letters: Vec<char> = rack.chars().collect();
            letters.sort_unstable();
            String::from_iter(letters)
        };
        let mut racks: Vec<String> = hosts(&view, &nodes).into_iter().map(sorted).collect();
        racks.sort();
        assert_eq!(racks.join(" "), expected);
        assert!(!nodes[..6].contains(&None));
    }
}

#[test]
fn what_was_put_while_a_host_was_down_is_misplaced_until_its_rack_has_gone_there() {
    for seed in 0..10 {
        let mut members = cluster("aaaabbbbccccdddd");
        silence(&mut members, &[13, 14, 15, 16], 2000);
        let nodes: Vec<_> =
            members.view().place_racks(12, 3, &[], 1, &mut StdRng::seed_from_u64(seed)).into_iter().flatten().collect();
        assert_eq!(by_host(&members.view(), &nodes), [4, 4, 4]);
        let mut members = cluster("aaaabbbbccccdddd");
        assert!(members.view().spread_of(&in_racks(&nodes), 8, 1).is_misplaced());
        assert_eq!(settle(&mut members, &mut Recorded::on(code(RACKS), &nodes), seed), ("aaa bbb ccc ddd".into(), 3));
    }
}

#[test]
fn a_drain_moves_a_shard_within_its_host_or_else_its_whole_rack() {
    for (draining, expected) in
        [(&[1][..], ("aaa bbb ccc ddd", 1)), (&[1, 4], ("bbb ccc ddd eee", 3)), (&[1, 2, 3, 4], ("bbb ccc ddd eee", 3))]
    {
        let mut members = cluster("aaaabbbbccccddddeeeeff");
        draining.iter().for_each(|&id| members.update(&NodeRecord { id, draining: true, ..Default::default() }));
        let (racks, steps) = settle(&mut members, &mut Recorded::on(code(RACKS), &ids(&ON_FOUR_HOSTS)), 0);
        assert_eq!((&*racks, steps), expected);
    }
}

#[test]
fn a_new_zone_gets_one_whole_rack() {
    for seed in 0..10 {
        let mut members = cluster("aaaabbbbcccc dddd eeee");
        let (racks, steps) = settle(&mut members, &mut Recorded::on(code(RACKS), &ids(&ON_FOUR_HOSTS)), seed);
        assert!(racks.ends_with("ddd eee") && steps == 3, "{racks} after {steps}");
    }
}

#[test]
fn rebalancing_fills_a_new_host_with_whole_racks_and_the_stripe_is_not_misplaced_meanwhile() {
    let mut members = cluster("aaaabbbbccccddddeeee");
    for (node, host) in (1..=16).zip("aaaabbbbccccdddd".chars()) {
        members.heartbeat(&v1::HeartbeatRequest { host: host.into(), ..beat(node, "0", GIB / 2, GIB / 2) }, None, 0);
    }
    members.tick(1);
    let view = members.view();
    let mut recorded = Recorded::on(code(RACKS), &ids(&ON_FOUR_HOSTS));
    let mut balancer = Balancer::new(&view, 0);
    let layout = in_racks(&recorded.holders());
    recorded.relocate = balancer.propose(&view, &layout, 1 << 20);
    let mut steps = 0;
    while recorded.step(&view, &mut StdRng::seed_from_u64(0)).is_some() {
        assert!(!view.spread_of(&in_racks(&recorded.holders()), 8, 1).is_misplaced());
        steps += 1;
    }
    assert!(steps == 3 && hosts(&view, &in_racks(&recorded.holders()).nodes)[3] == "eee", "{:?}", recorded.stripe);

    let racks = 1 + std::iter::from_fn(|| balancer.propose(&view, &layout, 1 << 20)).count() as u64;
    assert!(3 * (racks << 20) <= 4 * GIB * 2 / 5, "{racks} racks would overfill it");
}

#[test]
fn advice_expects_the_shards_on_each_host_that_placement_puts_there() {
    for (hosts, disks) in [(1, 12), (2, 6), (3, 4), (4, 3), (5, 4), (6, 2), (8, 2), (12, 1), (12, 2)] {
        let view = cluster(&String::from_iter(('a'..).take(hosts).flat_map(|host| vec![host; disks]))).view();
        let placed =
            Vec::from_iter(view.place_racks(12, 3, &[], 1, &mut StdRng::seed_from_u64(0)).into_iter().flatten());
        let mut sites = ClusterShape::uniform(hosts, disks).sites(&RACKS.parse().unwrap());
        sites.sort_unstable();
        let mut expected = Vec::from_iter(sites.chunk_by(PartialEq::eq).map(<[_]>::len));
        expected.sort_unstable();
        assert_eq!(by_host(&view, &placed), expected, "{hosts} hosts of {disks} disks");
    }
}

#[test]
fn where_racks_cannot_be_whole_a_set_of_nodes_is_divided_in_one_way() {
    let rng = &mut StdRng::seed_from_u64(0);
    for layout in ["abcdefghijkl", "aaaaaaaaaaaa"] {
        let view = cluster(layout).view();
        for _ in 0..20 {
            let nodes: Vec<NodeId> = view.place_racks(12, 3, &[], 1, rng).into_iter().flatten().collect();
            assert!(
                nodes.chunks(3).all(|rack| rack.iter().all(|node| node.0.div_ceil(3) == rack[0].0.div_ceil(3))),
                "{nodes:?}"
            );
        }
    }
}

#[test]
fn rebalancing_moves_one_shard_of_a_rack_that_no_host_could_hold() {
    let mut members = cluster("abcdefghijklm");
    for (node, host) in (1..=12).zip('a'..) {
        members.heartbeat(&v1::HeartbeatRequest { host: host.into(), ..beat(node, "0", GIB / 2, GIB / 2) }, None, 0);
    }
    members.tick(1);
    let view = members.view();
    let mut recorded = Recorded::on(code(RACKS), &ids(&Vec::from_iter(1..=12)));
    recorded.relocate = Balancer::new(&view, 0).propose(&view, &in_racks(&recorded.holders()), 1 << 20);
    assert_eq!(recorded.settle(&view, &mut StdRng::seed_from_u64(0)).len(), 1);
    assert!(recorded.holders().contains(&NodeId(13)));
}

#[test]
fn any_stripe_comes_to_rest_with_whole_racks_if_there_are_hosts_for_them_and_stays_readable_without_a_host() {
    for seed in 0..400 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let disks: Vec<usize> = (0..rng.random_range(3..=7)).map(|_| rng.random_range(1..=6)).collect();
        let host = |(name, &disks): (char, &usize)| {
            name.to_string().repeat(disks) + if rng.random_bool(0.2) { " " } else { "" }
        };
        let layout: String = ('a'..).zip(&disks).map(host).collect();
        let view = cluster(&layout).view();
        let mut nodes: Vec<NodeId> = view.members().map(|member| member.id()).collect();
        if nodes.len() < 12 {
            continue;
        }
        nodes.shuffle(rng);
        let mut recorded = Recorded::on(code(RACKS), &nodes[..12]);
        let most = |recorded: &Recorded| by_host(&view, &recorded.holders()).pop().unwrap();
        let most_at_first = most(&recorded).max(4);
        let is_in_one_zone = view.topology().zones().count() == 1;
        let roomy_hosts = disks.iter().filter(|&&disks| disks >= 4).count();
        for step in 0.. {
            let spread = view.spread_of(&in_racks(&recorded.holders()), 8, 1);
            let has_moved = recorded.step(&view, rng).is_some();
            assert!(has_moved == spread.has_move() && step < 50, "seed {seed}: {layout}");
            assert!(most(&recorded) <= most_at_first || roomy_hosts < 4 || !is_in_one_zone, "seed {seed}: {layout}");
            if !has_moved {
                break;
            }
        }
        if roomy_hosts >= 4 && !disks.contains(&3) {
            assert!(view.are_racks_whole(&in_racks(&recorded.holders())), "seed {seed}: {layout}");
        }
    }
}
