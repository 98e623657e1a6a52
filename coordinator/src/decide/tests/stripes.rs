use rand::{SeedableRng, rngs::StdRng};
use regrow_proto::{
    codes,
    id::NodeId,
    v1::{self, order::Method},
};

use super::{beat, members, silence};
use crate::{
    catalog::records::NodeRecord,
    decide::{
        members::Members,
        rebuild::Rebuild,
        stripe::{Case, Move, Seen, ShardLocation, SurplusCopy, Verdict},
    },
};

const DIGEST: [u8; 16] = [9; 16];
const SERIAL: u64 = 5;
const SUSPECT_MS: u64 = 2000;
const LOST_MS: u64 = 4000;

/// A stripe with shard 0 on node 1, shard 1 on node 2, and so on.
struct Situation {
    members: Members,
    code: regrow_codec::Code,
    stripe: v1::Stripe,
    seen: Seen,
    shunned: Vec<NodeId>,
    relocate: Option<Move>,
    blocks_commit: bool,
}

fn location(index: usize, node: u64) -> ShardLocation {
    ShardLocation { index, node: NodeId(node) }
}

fn copy_of(index: u32) -> v1::Holding {
    v1::Holding { index, digest: DIGEST.into(), serial: SERIAL, ..Default::default() }
}

impl Situation {
    /// In the default profile, with one node for each of these zones' letters.
    fn new(zones: &str) -> Self {
        Self::in_profile("nmbr:n=6,k=4,d=5", zones)
    }

    fn in_profile(profile: &str, zones: &str) -> Self {
        let code = codes::from_profile(&profile.parse().unwrap()).unwrap();
        let nodes = (1..=code.n() as u64).collect();
        Self {
            members: members(zones),
            stripe: v1::Stripe { data_len: 1000, nodes, digests: vec![DIGEST.into(); code.n()], ..Default::default() },
            code,
            seen: Seen::new(),
            shunned: Vec::new(),
            relocate: None,
            blocks_commit: false,
        }
    }

    fn silent(mut self, nodes: &[u64], for_ms: u64) -> Self {
        silence(&mut self.members, nodes, for_ms);
        self
    }

    fn seen(mut self, node: u64, holdings: &[v1::Holding]) -> Self {
        self.seen.insert(NodeId(node), holdings.to_vec());
        self
    }

    fn shunning(self, nodes: &[u64]) -> Self {
        Self { shunned: nodes.iter().copied().map(NodeId).collect(), ..self }
    }

    fn draining(mut self, id: u64) -> Self {
        self.members.update(&NodeRecord { id, draining: true, ..Default::default() });
        self
    }

    fn decide_with(&mut self, seed: u64) -> Verdict {
        let Self { members, code, stripe, seen, shunned, relocate, blocks_commit } = self;
        Case {
            view: &members.view(),
            code,
            stripe,
            seen,
            shunned,
            relocate: *relocate,
            blocks_commit: *blocks_commit,
            successors: 64,
        }
        .decide(&mut StdRng::seed_from_u64(seed))
    }

    fn decide(mut self) -> Verdict {
        self.decide_with(0)
    }

    /// The method, and the index and node of each target.
    fn step(self) -> Option<(Method, Vec<(usize, u64)>)> {
        let Rebuild { method, targets, .. } = self.decide().rebuild?;
        Some((method, targets.into_iter().map(|location| (location.index, location.node.0)).collect()))
    }
}

fn is_settled(verdict: &Verdict) -> bool {
    verdict.rebuild.is_none() && verdict.surplus.is_empty() && !verdict.waiting
}

#[test]
fn a_shard_waits_for_a_suspect_node_and_is_rebuilt_by_the_cheapest_method_for_lost_ones() {
    let expected = [
        (&[1][..], SUSPECT_MS, None),
        (&[1], LOST_MS, Some((Method::Regenerate, 1))),
        (&[1, 2], LOST_MS, Some((Method::Reconstruct, 2))),
        (&[1, 2, 3], LOST_MS, None),
    ];
    for (silent, for_ms, rebuild) in expected {
        let verdict = Situation::new("aaaaaaaaa").silent(silent, for_ms).decide();
        assert_eq!((verdict.waiting, is_settled(&verdict)), (rebuild.is_none(), false));
        assert_eq!(verdict.rebuild.as_ref().map(|rebuild| (rebuild.method, rebuild.targets.len())), rebuild);
        assert!(verdict.rebuild.iter().flat_map(|rebuild| &rebuild.targets).all(|location| location.node.0 > 6));
    }
}

#[test]
fn several_shards_are_regenerated_one_by_one_only_while_that_moves_no_more() {
    let method = |profile: &str, lost: &[u64]| {
        Situation::in_profile(profile, "aaaaaaaaaaaaaa").silent(lost, LOST_MS).step().unwrap()
    };
    let regenerate = Method::Regenerate;
    let reconstruct = Method::Reconstruct;
    // Regenerating a shard moves 6 symbols. Reconstructing moves 12, and 3 for each further shard.
    for (lost, expected) in
        [(&[1, 2][..], (regenerate, 1)), (&[1, 2, 3], (regenerate, 1)), (&[1, 2, 3, 4], (reconstruct, 4))]
    {
        let (method, targets) = method("pm-msr:n=10,k=4,d=6", lost);
        assert_eq!((method, targets.len()), expected, "without {lost:?}");
    }
}

#[test]
fn a_spare_copy_goes_only_once_the_recorded_one_has_been_seen_and_is_adopted_if_that_is_gone() {
    let with_spare = || Situation::new("aaaaaaa").seen(7, &[copy_of(0)]);
    assert_eq!(with_spare().decide().surplus, []);
    assert_eq!(with_spare().seen(2, &[copy_of(1)]).decide().surplus, [], "another shard was seen");
    let replaced = with_spare().seen(1, &[copy_of(0)]).decide();
    assert!(replaced.surplus == [SurplusCopy { location: location(0, 7), serial: SERIAL }] && !is_settled(&replaced));

    let wanting = [
        vec![],
        vec![copy_of(1)],
        vec![v1::Holding { damaged: true, ..copy_of(0) }],
        vec![v1::Holding { unreadable: true, ..copy_of(0) }],
        vec![v1::Holding { digest: vec![8; 16], ..copy_of(0) }],
    ];
    for recorded in wanting {
        assert_eq!(with_spare().seen(1, &recorded).decide().surplus, []);
        assert_eq!(with_spare().seen(1, &recorded).step(), Some((Method::Adopt, vec![(0, 7)])));
    }
    assert_eq!(with_spare().silent(&[1], SUSPECT_MS).step(), Some((Method::Adopt, vec![(0, 7)])));
    assert_eq!(with_spare().seen(1, &[copy_of(0)]).silent(&[7], SUSPECT_MS).decide().surplus, []);
}

#[test]
fn a_copy_is_not_adopted_if_it_is_unsound_or_its_node_has_another_shard_of_the_stripe() {
    let lacking = || Situation::new("aaaaaaa").seen(1, &[]);
    let regrown_at_home = Some((Method::Regenerate, vec![(0, 1)]));
    assert_eq!(lacking().seen(7, &[v1::Holding { damaged: true, ..copy_of(0) }]).step(), regrown_at_home);
    assert_eq!(lacking().seen(2, &[copy_of(1), copy_of(0)]).step(), regrown_at_home);
}

#[test]
fn an_unsound_copy_is_not_freed_while_its_stripe_is_short() {
    for unsound in [v1::Holding { damaged: true, ..copy_of(0) }, v1::Holding { unreadable: true, ..copy_of(0) }] {
        let replaced = || Situation::new("aaaaaaa").seen(1, &[copy_of(0)]).seen(7, std::slice::from_ref(&unsound));
        assert_eq!(replaced().decide().surplus.len(), 1);
        assert_eq!(replaced().silent(&[2], SUSPECT_MS).decide().surplus, []);
    }
    let sound = Situation::new("aaaaaaa").seen(1, &[copy_of(0)]).seen(7, &[copy_of(0)]);
    assert_eq!(sound.silent(&[2], SUSPECT_MS).decide().surplus.len(), 1);
}

#[test]
fn a_commit_does_not_wait_for_suspect_nodes_unless_it_has_its_quorum_without_them() {
    let awaited =
        |suspect: &[u64]| Situation { blocks_commit: true, ..Situation::new("aaaaaaaa") }.silent(suspect, SUSPECT_MS);
    assert_eq!(awaited(&[1]).step(), None);
    assert_eq!(
        awaited(&[1, 2]).step().map(|(method, targets)| (method, targets.len())),
        Some((Method::Reconstruct, 2))
    );
    assert_eq!(Situation::new("aaaaaaaa").silent(&[1, 2], SUSPECT_MS).step(), None);
}

#[test]
fn nodes_that_have_failed_a_stripe_are_used_only_if_there_are_no_others() {
    let lacking = |zones| Situation::new(zones).seen(1, &[]);
    assert_eq!(lacking("aaaaaaa").shunning(&[1]).step(), Some((Method::Regenerate, vec![(0, 7)])));
    assert_eq!(lacking("aaaaaa").shunning(&[1]).step(), Some((Method::Regenerate, vec![(0, 1)])));
    assert_eq!(lacking("aaaaaaaa").shunning(&[1, 7]).step(), Some((Method::Regenerate, vec![(0, 8)])));
    assert_eq!(Situation::new("aaaaaaa").silent(&[1], LOST_MS).shunning(&[7]).step().unwrap().1, [(0, 7)]);

    let mut one_bad_helper = lacking("aaaaaa").shunning(&[2]);
    let rebuild = one_bad_helper.decide_with(0).rebuild.unwrap();
    assert_eq!(rebuild.method, Method::Reconstruct);
    assert_eq!(rebuild.participants().map(|node| node.0).collect::<Vec<_>>(), [3, 4, 5, 6, 1]);
    assert_eq!(lacking("aaaaaa").shunning(&[2, 3]).step().unwrap().0, Method::Regenerate);
}

#[test]
fn a_rebuild_needs_only_as_many_of_its_sources_as_its_method_reads() {
    let sources = |lost: &[u64]| {
        let rebuild =
            Situation::in_profile("pm-msr:n=9,k=3,d=4", "aaaaaaaaaaaa").silent(lost, LOST_MS).decide().rebuild.unwrap();
        (rebuild.method, rebuild.senders.len(), rebuild.spares.len())
    };
    assert_eq!([sources(&[1]), sources(&[1, 2, 3])], [(Method::Regenerate, 4, 4), (Method::Reconstruct, 3, 3)]);
}

#[test]
fn a_shard_is_not_rebuilt_on_a_node_without_room_for_it() {
    let mut situation = Situation::new("aaaaaaa").silent(&[1], LOST_MS);
    situation.members.heartbeat(&beat(7, "a", 0, 100), None, LOST_MS);
    situation.members.tick(LOST_MS);
    assert!(situation.decide().waiting);
}

#[test]
fn a_node_that_lacks_its_own_shard_is_not_given_another_of_the_stripe() {
    let step = Situation::new("aaaaaa").silent(&[1], LOST_MS).seen(2, &[]).step();
    assert_eq!(step, Some((Method::Reconstruct, vec![(1, 2)])));
}

#[test]
fn widening_comes_after_repair_and_needs_one_helper_more() {
    let widened = |zones| {
        let mut situation = Situation::in_profile("nmbr:n=6,k=2,d=3", zones);
        situation.stripe.nodes.truncate(4);
        situation.stripe.digests.truncate(4);
        situation
    };
    let mut whole = widened("aaaaa");
    let rebuild = whole.decide_with(0).rebuild.unwrap();
    assert_eq!(
        (rebuild.method, &rebuild.targets[..], rebuild.senders.len()),
        (Method::Widen, &[location(4, 5)][..], 4)
    );
    assert_eq!(widened("aaaaa").seen(1, &[]).step(), Some((Method::Regenerate, vec![(0, 1)])));
    assert_eq!(widened("aaaaa").silent(&[1], SUSPECT_MS).step(), None);
    // Nothing can vouch for a copy of a shard that has no digest yet.
    let unvouched = v1::Holding { digest: Vec::new(), ..copy_of(4) };
    assert_eq!(widened("aaaaa").seen(5, &[unvouched]).step().unwrap().0, Method::Widen);
}

#[test]
fn shards_move_off_a_draining_node_out_of_a_crowded_zone_and_to_even_out_nodes() {
    assert_eq!(Situation::new("aaaaaaa").draining(3).step(), Some((Method::Copy, vec![(2, 7)])));
    assert!(Situation::new("aaaaaa").draining(3).decide().waiting);
    let mut between_zones = Situation::new("aaabbbab").draining(4);
    assert!((0..20).all(|seed| between_zones.decide_with(seed).rebuild.unwrap().targets == [location(3, 8)]));

    let spread = Situation::new("aaaabbb").decide().rebuild.unwrap();
    assert!(spread.senders[0].node.0 <= 4 && spread.newcomer() == NodeId(7));
    assert!(is_settled(&Situation::new("aaabbbb").decide()));
    assert!(is_settled(&Situation::new("aaaabba").decide()));
    assert!(Situation::new("aaaabbb").silent(&[1], SUSPECT_MS).decide().rebuild.is_none());

    let relocating =
        |to: u64| Situation { relocate: Some(Move { from: NodeId(2), to: NodeId(to) }), ..Situation::new("aaaaaaa") };
    assert_eq!(relocating(7).step(), Some((Method::Copy, vec![(1, 7)])));
    assert_eq!(relocating(3).step(), None);
}

#[test]
fn clay_reconstructs_unless_all_the_other_shards_can_help() {
    let method = |lost: &[u64], shunned: &[u64]| {
        Situation::in_profile("clay:n=6,k=4", "aaaaaaaa").silent(lost, LOST_MS).shunning(shunned).step().unwrap().0
    };
    assert_eq!(method(&[1], &[]), Method::Regenerate);
    assert_eq!([method(&[1, 2], &[]), method(&[1], &[2])], [Method::Reconstruct; 2]);
}

#[test]
fn a_widened_transfer_code_is_repaired_by_the_helpers_that_only_copy() {
    let mut situation = Situation::in_profile("pm-mbr:n=8,k=4,d=5,form=transfer", "aaaaaaaaa").silent(&[6], LOST_MS);
    for seed in 0..20 {
        let rebuild = situation.decide_with(seed).rebuild.unwrap();
        assert!(rebuild.senders.iter().all(|location| location.index < 5), "{rebuild:?}");
    }
}
