use std::collections::{BTreeMap, BTreeSet};

use rand::{SeedableRng, rngs::StdRng};
use regrow_proto::id::NodeId;

use super::{GIB, beat, ids, layout, members, shards_by};
use crate::decide::{
    balance::Balancer,
    placement::{Choice, PlacementGroup, StickyPlacement},
    stripe::Move,
};

#[test]
fn stripes_spread_as_evenly_as_the_zones_allow() {
    let view = members("aaaaaabbbc").view();
    let rng = &mut StdRng::seed_from_u64(0);
    for _ in 0..100 {
        let nodes = view.place(6, &[], 1, rng);
        assert_eq!(shards_by(&view, &nodes, |host| host.zone), [1, 2, 3]);
    }
}

#[test]
fn sticky_placement_keeps_to_one_set_of_nodes_for_a_while_and_in_time_uses_all() {
    let view = members("aaaabbbbcccc").view();
    let rng = &mut StdRng::seed_from_u64(0);
    let mut sticky_placement = StickyPlacement::default();
    let placements: Vec<_> = (0..1600).map(|_| sticky_placement.place(&view, 3, &[], 1, rng)).collect();
    let sets: Vec<BTreeSet<NodeId>> = placements.iter().map(|nodes| nodes.iter().copied().collect()).collect();
    assert!((90..=100).contains(&sets.chunk_by(|a, b| a == b).count()));
    assert!(placements.iter().all(|nodes| shards_by(&view, nodes, |host| host.zone) == [1; 3]));
    let read_from: BTreeSet<NodeId> = placements.iter().map(|nodes| nodes[0]).collect();
    assert_eq!(read_from.len(), 12);
}

#[test]
fn placement_follows_free_space() {
    let mut members = members("");
    for (node, free_bytes) in [(1, GIB), (2, 3 * GIB), (3, 10)] {
        members.heartbeat(&beat(node, "", 0, free_bytes), None, 0);
    }
    let view = members.view();
    let rng = &mut StdRng::seed_from_u64(0);
    let mut chosen = BTreeMap::<u64, u32>::new();
    (0..4000).for_each(|_| *chosen.entry(view.place(1, &[], 100, rng)[0].0).or_default() += 1);
    assert!((900..1100).contains(&chosen[&1]) && !chosen.contains_key(&3), "{chosen:?}");
}

#[test]
fn a_new_node_is_filled_up_to_its_share_and_no_further() {
    let mut members = members("");
    for (node, stored) in [(1, 300), (2, 300), (3, 0)] {
        members.heartbeat(&beat(node, "", stored, 1000 - stored), None, 0);
    }
    let view = members.view();
    let moves = |slack| {
        let mut balancer = Balancer::new(&view, slack);
        std::iter::from_fn(|| balancer.propose(&view, &layout(&ids(&[1, 2])), 10)).count()
    };
    assert_eq!((moves(0), moves(200)), (20, 0));
}

#[test]
fn one_census_sets_only_so_much_moving_and_fills_no_node_beyond_its_share() {
    let moves = |stored: [u64; 3], shard_len: u64| {
        let mut members = members("");
        for (node, stored) in (1..).zip(stored) {
            members.heartbeat(&beat(node, "", stored, 100 * GIB - stored), None, 0);
        }
        let view = members.view();
        let mut balancer = Balancer::new(&view, 0);
        std::iter::from_fn(|| balancer.propose(&view, &layout(&ids(&[1, 2])), shard_len)).take(10_000).count()
    };
    assert_eq!(moves([30 * GIB, 30 * GIB, 0], GIB / 8), 8);
    assert_eq!(moves([30 * GIB, 30 * GIB, 0], 1), 4096);
    assert_eq!(moves([30 * GIB, 30 * GIB, 0], 0), 0);
    assert_eq!(moves([300, 300, 0], 70), 2, "a third would overfill it");
}

#[test]
fn a_move_neither_makes_the_zones_less_even_nor_puts_two_shards_on_one_node() {
    let view = members("aaabbb").view();
    let allows = |holders: &[u64], from: u64, to: u64, shard_len: u64| {
        view.moves_with(&layout(&ids(holders)), Move { from: NodeId(from), to: NodeId(to) }, shard_len, |_| ())
            .is_some()
    };
    assert!(allows(&[1, 2, 4], 1, 3, 1) && allows(&[1, 2, 4], 1, 5, 1));
    assert!(!allows(&[1, 2, 4], 4, 3, 1) && !allows(&[1, 4], 1, 5, 1));
    assert!(!allows(&[1, 2, 4], 1, 2, 1), "it has a shard of the stripe already");
    assert!(!allows(&[1, 2, 4], 1, 3, GIB), "it has no room");
}

#[test]
fn any_number_of_stripes_share_a_limited_number_of_sets_of_nodes_and_load_them_evenly() {
    let view = members(&"abc".repeat(10)).view();
    let rng = &mut StdRng::seed_from_u64(0);
    let mut sets = BTreeSet::new();
    let mut shards = BTreeMap::<NodeId, u32>::new();
    for _ in 0..10_000 {
        let nodes = view.place(6, &[], 1, rng);
        nodes.iter().for_each(|&node| *shards.entry(node).or_default() += 1);
        sets.insert(BTreeSet::from_iter(nodes));
    }
    assert!((900..=1024).contains(&sets.len()), "{} sets", sets.len());
    assert!(shards.len() == 30 && shards.values().all(|count| (1600..2400).contains(count)), "{shards:?}");
}

#[test]
fn a_group_has_one_successor_unless_there_are_few_groups() {
    let view = members(&"a".repeat(30)).view();
    let rng = &mut StdRng::seed_from_u64(0);
    let mut newcomers = |groups_in_use: usize| {
        let mut holders: Vec<_> = (1..=5).map(NodeId).collect();
        let choose = |_| {
            holders.rotate_left(1);
            let group = PlacementGroup::for_group_of(holders.iter().copied(), view.successors_for(groups_in_use), rng);
            view.choose(&holders, Choice { avoid: &[], shard_len: 1, group }).unwrap()
        };
        (0..1000).map(choose).collect::<BTreeSet<_>>().len()
    };
    assert_eq!((newcomers(1000), newcomers(1)), (1, 25));
}

#[test]
fn a_node_has_room_for_a_code_only_as_far_as_others_can_match_it() {
    const FULL_SHARD_LEN: u64 = 2 << 20;
    let code = regrow_proto::codes::from_profile(&"rs:n=3,k=2".parse().unwrap()).unwrap();
    for (rooms, expected) in [(&[10, 10][..], 0), (&[10, 10, 10], 30), (&[900, 10, 20], 30), (&[900, 10, 10, 20], 60)] {
        let mut members = members("");
        for (node, &room) in (1..).zip(rooms) {
            members.heartbeat(&beat(node, "", 0, FULL_SHARD_LEN + room), None, 0);
        }
        assert_eq!(members.view().room_for(&code), expected, "{rooms:?}");
    }
}
