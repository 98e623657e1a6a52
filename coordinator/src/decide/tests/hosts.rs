use rand::{Rng, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use regrow_proto::{id::NodeId, v1};

use super::{GIB, Recorded, beat, by_host, cluster, code, ids, layout, shards_by, silence};
use crate::decide::{
    members::{Members, is_mass_failure},
    spread::Spread,
    stripe::Move,
    view::View,
};

#[test]
fn new_stripes_spread_over_the_zones_and_then_over_the_hosts() {
    let rng = &mut StdRng::seed_from_u64(0);
    for (layout, n, expected) in [
        ("aaaabbbbcccc", 6, &[2, 2, 2][..]),
        ("aaaabbbbcccc", 3, &[1, 1, 1]),
        ("aaaaaabbc", 6, &[1, 2, 3]),
        ("aaaa bbbccc", 3, &[1, 1, 1]),
        ("aaaa bbccdd", 6, &[1, 1, 1, 3]),
        ("aaa aaa", 4, &[2, 2]),
    ] {
        let view = cluster(layout).view();
        for _ in 0..50 {
            assert_eq!(by_host(&view, &view.place(n, &[], 1, rng)), expected, "{layout}");
        }
    }
}

/// Takes the steps that repair would, and returns the nodes that the stripe ends on.
fn settle(view: &View, nodes: Vec<NodeId>, k: usize, rng: &mut StdRng) -> Vec<NodeId> {
    let mut recorded = Recorded::on(code(&format!("rs:n={},k={k}", nodes.len())), &nodes);
    recorded.settle(view, rng);
    recorded.holders()
}

#[test]
fn any_stripe_ends_as_well_spread_as_a_new_one_and_as_the_shape_foretells() {
    for seed in 0..300 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let zone = |rng: &mut StdRng| -> String {
            ('a'..='d')
                .take(rng.random_range(1..=4))
                .map(|host| host.to_string().repeat(rng.random_range(2..=5)))
                .collect()
        };
        let layout = (0..rng.random_range(1..=3)).map(|_| zone(rng)).collect::<Vec<_>>().join(" ");
        let view = cluster(&layout).view();
        let n = rng.random_range(2..=view.member_count().min(12));
        let anywhere = view.members().map(|member| member.id()).choose_multiple(rng, n);
        let settled = settle(&view, anywhere, 1, rng);
        let new = view.place(n, &[], 1, rng);
        assert_eq!(view.spread_of(&super::layout(&new), 1, 1), Spread::Even, "seed {seed}: {layout}");
        assert_eq!(by_host(&view, &settled), by_host(&view, &new), "seed {seed}: {layout}");
        let by_zone = shards_by(&view, &settled, |host| host.zone);
        let most = view.shape().most_shards(&format!("rs:n={n},k=1").parse().unwrap());
        let found = (by_zone.last().copied(), by_host(&view, &settled).last().copied());
        assert_eq!(found, (Some(most.in_a_zone), Some(most.on_a_host)), "seed {seed}: {layout}");
    }
}

#[test]
fn a_lost_shard_regrows_on_the_host_that_has_the_fewest() {
    let mut members = cluster("aaaabbbbcccc");
    silence(&mut members, &[1], 4000);
    for seed in 0..20 {
        let view = members.view();
        let settled = settle(&view, ids(&[1, 2, 5, 6, 9, 10]), 4, &mut StdRng::seed_from_u64(seed));
        assert!(matches!(settled[0].0, 3 | 4) && settled[1..] == ids(&[2, 5, 6, 9, 10]), "{settled:?}");
    }
}

#[test]
fn a_stripe_is_misplaced_while_a_host_that_would_relieve_it_is_full_or_away() {
    let spread = |members: &mut Members, nodes: &[u64]| members.view().spread_of(&layout(&ids(nodes)), 4, 1);
    let on_two_hosts = [1, 2, 3, 4, 5, 6];
    assert!(matches!(spread(&mut cluster("aaabbbccc"), &on_two_hosts), Spread::Improvable(_)));
    assert_eq!(spread(&mut cluster("aaabbbCCC"), &on_two_hosts), Spread::Blocked);
    assert_eq!(spread(&mut cluster("aaa bbb CCC"), &on_two_hosts), Spread::Blocked);
    assert_eq!(spread(&mut cluster("aaabbb"), &on_two_hosts), Spread::Even);
    assert_eq!(spread(&mut cluster("aabbccDD"), &on_two_hosts), Spread::Even, "it survives any host as it is");
    for (silent_ms, expected) in [(2000, Spread::Blocked), (4000, Spread::Even)] {
        let mut members = cluster("aaabbbccc");
        silence(&mut members, &[7, 8, 9], silent_ms);
        assert_eq!(spread(&mut members, &on_two_hosts), expected);
    }
}

#[test]
fn rebalancing_crowds_no_host() {
    let view = cluster("aaabbb").view();
    let allows = |from, to| {
        view.moves_with(&layout(&ids(&[1, 2, 4])), Move { from: NodeId(from), to: NodeId(to) }, 1, |_| ()).is_some()
    };
    assert!(allows(1, 3) && allows(1, 5) && allows(4, 5) && !allows(4, 3));
}

#[test]
fn many_suspect_nodes_means_two_hosts_and_over_a_third_of_them() {
    let is_many = |layout: &str, silent: &[u64]| {
        let mut members = cluster(layout);
        silence(&mut members, silent, 1500);
        is_mass_failure(members.view().members())
    };
    assert!(!is_many("aaaaaabc", &[1, 2, 3, 4, 5, 6]), "one large host");
    assert!(!is_many("aaabbbccc", &[1, 2, 4, 5]), "some disks of two hosts");
    assert!(!is_many("abcdef", &[1, 2]) && is_many("abcdef", &[1, 2, 3]));
    assert!(is_many("aaaaaabc", &[7, 8]));
    assert!(is_many("aaaaaaaa", &[1, 2, 3]) && !is_many("aaaaaaaaa", &[1, 2, 3]) && !is_many("aaa", &[1, 2]));
}

#[test]
fn room_counts_only_as_far_as_stripes_stay_spread() {
    let code = code("rs:n=6,k=4");
    let fits = |layout: &str| cluster(layout).view().user_bytes_that_fit(&code) / (GIB - (1 << 20));
    assert_eq!(["aaabbbccc", "aaabbbccC", "aaabbbCCC", "aabbccDD", "aaaaaa", "aaaaa"].map(fits), [6, 4, 0, 4, 4, 0]);
}

#[test]
fn a_node_without_a_zone_is_in_that_of_its_host() {
    let mut members = cluster("aa bb c c");
    for (node, host) in [(7, "a"), (8, "c")] {
        members.heartbeat(&v1::HeartbeatRequest { host: host.into(), ..beat(node, "", 0, GIB) }, None, 0);
    }
    let view = members.view();
    assert_eq!(by_host(&view, &ids(&[1, 2, 7])), [3]);
    assert_eq!(by_host(&view, &ids(&[5, 6, 8])), [1, 1, 1]);
}
