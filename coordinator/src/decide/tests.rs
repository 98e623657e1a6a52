use std::collections::BTreeMap;

use rand::{SeedableRng, rngs::StdRng};
use regrow_proto::{
    codes,
    id::NodeId,
    v1::{self, order::Method},
};

use super::{
    balance::Balancer,
    member::Liveness,
    members::{Change, Members, Timeouts},
    stripe::{Case, Seen, Verdict},
};

const GIB: u64 = 1 << 30;

fn beat(node: u64, zone: &str, stored_bytes: u64, free_bytes: u64) -> v1::HeartbeatRequest {
    v1::HeartbeatRequest {
        node,
        cluster: 1,
        zone: zone.into(),
        peer_url: node.to_string(),
        stored_bytes,
        free_bytes,
        ..Default::default()
    }
}

/// Nodes 1, 2, … in these zones. Suspect after 1 second, lost after 3.
fn members(zones: &str) -> Members {
    let mut members = Members::new(Vec::new(), &[], Timeouts { suspect_after_ms: 1000, lost_after_ms: 3000 }, 0);
    for (node, zone) in (1..).zip(zones.chars()) {
        members.heartbeat(&beat(node, &zone.to_string(), 0, GIB), None, 0);
    }
    members
}

/// Lets time pass with all but some nodes beating.
fn silence(members: &mut Members, silent: &[u64], until_ms: u64) {
    for now_ms in (100..=until_ms).step_by(100) {
        for member in members.view().members().filter(|member| !silent.contains(&member.id().0)) {
            members.heartbeat(&beat(member.id().0, &member.record.zone, 0, GIB), None, now_ms);
        }
        members.tick(now_ms);
    }
}

/// The verdict on a stripe of the default profile on nodes 1 to 6.
fn decide(members: &mut Members, seen: &Seen) -> Verdict {
    let code = codes::from_profile(&Default::default()).unwrap();
    let stripe =
        v1::Stripe { data_len: 1000, nodes: (1..=6).collect(), digests: vec![vec![9; 16]; 6], ..Default::default() };
    Case {
        view: &members.view(),
        code: &code,
        stripe: &stripe,
        seen,
        shunned: &[],
        relocate: None,
        holds_up_commit: false,
    }
    .decide(&mut StdRng::seed_from_u64(0))
}

#[test]
fn a_shard_waits_for_a_suspect_node_and_is_rebuilt_by_the_cheapest_method_for_lost_ones() {
    let expected = [
        (&[1][..], 2000, None),
        (&[1], 4000, Some((Method::Regenerate, 1))),
        (&[1, 2], 4000, Some((Method::Reconstruct, 2))),
        (&[1, 2, 3], 4000, None),
    ];
    for (silent, until_ms, rebuild) in expected {
        let mut members = members("aaaaaaaaa");
        silence(&mut members, silent, until_ms);
        let verdict = decide(&mut members, &Seen::new());
        assert_eq!(verdict.waiting, rebuild.is_none());
        assert_eq!(verdict.rebuild.as_ref().map(|rebuild| (rebuild.method, rebuild.targets.len())), rebuild);
        assert!(verdict.rebuild.iter().flat_map(|rebuild| &rebuild.targets).all(|(_, node)| node.0 > 6));
    }
}

#[test]
fn a_spare_copy_goes_only_once_the_recorded_one_has_been_seen_and_is_adopted_if_that_is_gone() {
    let copy = vec![v1::Holding { index: 0, digest: vec![9; 16], serial: 5, ..Default::default() }];
    let mut members = members("aaaaaaa");
    let mut seen = Seen::from([(NodeId(7), copy.clone())]);
    assert_eq!(decide(&mut members, &seen).surplus, []);
    seen.insert(NodeId(1), copy);
    assert_eq!(decide(&mut members, &seen).surplus, [((0, NodeId(7)), 5)]);
    seen.insert(NodeId(1), Vec::new());
    let verdict = decide(&mut members, &seen);
    assert_eq!((verdict.surplus.len(), verdict.rebuild.unwrap().method), (0, Method::Adopt));
}

#[test]
fn stripes_spread_as_evenly_as_the_zones_allow() {
    let (view, rng) = (members("aaaaaabbbc").view(), &mut StdRng::seed_from_u64(0));
    for _ in 0..100 {
        let nodes = view.place(6, &[], 1, rng);
        let mut counts = ["a", "b", "c"].map(|zone| view.count_in(zone, &nodes));
        counts.sort_unstable();
        assert_eq!(counts, [1, 2, 3]);
    }
    assert_eq!(decide(&mut members("aaaabbb"), &Seen::new()).rebuild.unwrap().targets[0].1, NodeId(7));
    assert!(decide(&mut members("aaabbbb"), &Seen::new()).is_settled());
}

#[test]
fn placement_follows_free_space() {
    let mut members = members("");
    for (node, free_bytes) in [(1, GIB), (2, 3 * GIB), (3, 10)] {
        members.heartbeat(&beat(node, "", 0, free_bytes), None, 0);
    }
    let (view, rng, mut chosen) = (members.view(), &mut StdRng::seed_from_u64(0), BTreeMap::<u64, u32>::new());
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
        std::iter::from_fn(|| balancer.propose(&view, &[NodeId(1), NodeId(2)], 10)).count()
    };
    assert_eq!((moves(0), moves(200)), (20, 0));
}

#[test]
fn a_coordinator_that_was_frozen_does_not_blame_the_nodes() {
    let mut members = members("a");
    assert_eq!(members.tick(60_000), []);
    let changes: Vec<_> = (601..=612).flat_map(|tenths| members.tick(tenths * 100)).collect();
    assert_eq!(changes, [Change::Became(NodeId(1), Liveness::Suspect)]);
}

#[test]
fn a_node_that_has_taken_its_leave_is_suspect_until_it_starts_again() {
    let (mut members, last) = (members("a"), beat(1, "a", 0, GIB));
    members.farewell(&last, 0);
    members.heartbeat(&last, None, 0);
    assert!(!members.view().is_up(NodeId(1)));
    members.heartbeat(&v1::HeartbeatRequest { incarnation: last.incarnation + 1, ..last }, None, 0);
    assert!(members.view().is_up(NodeId(1)));
}
