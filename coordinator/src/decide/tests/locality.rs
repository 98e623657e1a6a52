//! What a repair sends between hosts.

use rand::{SeedableRng, rngs::StdRng};
use regrow_proto::v1::{self, order::Method};

use super::{GIB, Recorded, beat, cluster, code, ids, silence};
use crate::{
    catalog::records::NodeRecord,
    decide::{members::Members, rebuild::Rebuild},
};

/// Three shards on each host of four disks, from the first host on.
fn three_a_host(profile: &str) -> Recorded {
    let code = code(profile);
    let nodes: Vec<u64> = (1..).filter(|node| node % 4 != 0).take(code.n()).collect();
    Recorded::on(code, &ids(&nodes))
}

fn shards_between_hosts(recorded: &Recorded, steps: &[Rebuild]) -> f64 {
    steps.iter().map(|step| step.traffic.between_hosts).sum::<u64>() as f64 / recorded.code.alpha() as f64
}

fn add_empty_disk(members: &mut Members, node: u64, host: &str, now_ms: u64) {
    let beat = v1::HeartbeatRequest { host: host.into(), cluster: 0, ..beat(node, "0", 0, GIB) };
    members.heartbeat(&beat, None, now_ms);
}

#[test]
fn a_dead_disks_shard_is_rebuilt_on_its_host_from_as_few_sums_as_can_be() {
    for (profile, between_hosts) in
        [("rs:n=9,k=5", 1.0), ("rs:n=12,k=8", 2.0), ("rack:hosts=4,per=3", 1.0), ("clay:n=12,k=8", 2.25)]
    {
        for seed in 0..12 {
            let mut recorded = three_a_host(profile);
            let mut members = cluster(&"aaaabbbbccccdddd"[..recorded.code.n() / 3 * 4]);
            let dead = recorded.holders()[seed % recorded.code.n()].0;
            silence(&mut members, &[dead], 4000);
            let steps = recorded.settle(&members.view(), &mut StdRng::seed_from_u64(seed as u64));
            assert_eq!((steps.len(), steps[0].newcomer().0), (1, dead.next_multiple_of(4)), "{profile}");
            assert_eq!(shards_between_hosts(&recorded, &steps), between_hosts, "{profile}: {steps:?}");
        }
    }
}

#[test]
fn its_own_host_is_taken_before_others_that_are_as_empty() {
    let mut members = cluster("aaabbbcccddd");
    silence(&mut members, &[1], 4000);
    for seed in 0..20 {
        let mut recorded = Recorded::on(code("rs:n=6,k=4"), &ids(&[1, 2, 4, 5, 7, 10]));
        assert_eq!(recorded.step(&members.view(), &mut StdRng::seed_from_u64(seed)).unwrap().newcomer().0, 3);
    }
}

#[test]
fn a_rack_code_that_lacks_another_shard_is_repaired_from_any_k() {
    let mut members = cluster("aaaabbbbccccdddd");
    silence(&mut members, &[1, 5], 4000);
    let mut recorded = three_a_host("rack:hosts=4,per=3");
    let steps = recorded.settle(&members.view(), &mut StdRng::seed_from_u64(0));
    assert_eq!(Vec::from_iter(steps.iter().map(|step| step.senders.len())), [8, 11]);
    assert_eq!(shards_between_hosts(&recorded, &steps), 3.0);
    // One reading of two near and six far shards, and one shard for the other host.
    assert_eq!(
        (steps[0].deferred, steps[0].reed_solomon.total, steps[0].reed_solomon.between_hosts),
        (1, 9 * 15_000, 7 * 15_000)
    );
}

#[test]
fn a_new_hosts_stripes_are_decoded_once_when_its_disks_have_arrived() {
    for profile in ["rs:n=12,k=8", "rack:hosts=4,per=3"] {
        let rng = &mut StdRng::seed_from_u64(0);
        let mut members = cluster("aaaabbbbccccdddd");
        let mut recorded = three_a_host(profile);
        silence(&mut members, &[1, 2, 3, 4], 4000);
        for node in 17..20 {
            add_empty_disk(&mut members, node, "e", 4000);
            let steps = recorded.settle(&members.view(), rng);
            let expected = Vec::from_iter((node == 19).then_some((Method::Reconstruct, 3)));
            assert_eq!(
                Vec::from_iter(steps.iter().map(|step| (step.method, step.targets.len()))),
                expected,
                "{profile}"
            );
        }
        assert!(recorded.holders()[..3].iter().all(|node| node.0 >= 17), "{profile}");
    }
}

#[test]
fn disks_that_do_not_come_or_never_stop_coming_hold_up_no_repair_for_long() {
    for (every_ms, longest_ms) in [(u64::MAX, 10_000), (5000, 60_000)] {
        let mut members = cluster("aaabbbccc");
        silence(&mut members, &[1, 2, 3], 4000);
        let mut recorded = Recorded::on(code("rs:n=7,k=4"), &ids(&[1, 2, 3, 4, 5, 7, 8]));
        let is_rebuilt_after = |&waited_ms: &u64| {
            let now_ms = 4000 + waited_ms;
            for (node, host) in (4..=9).zip("bbbccc".chars()) {
                members.heartbeat(&v1::HeartbeatRequest { host: host.into(), ..beat(node, "0", 0, GIB) }, None, now_ms);
            }
            if waited_ms.is_multiple_of(every_ms) {
                add_empty_disk(&mut members, 100 + waited_ms, "e", now_ms);
            }
            members.tick(now_ms);
            recorded.step(&members.view(), &mut StdRng::seed_from_u64(0)).is_some()
        };
        assert_eq!((0..100_000).step_by(250).find(is_rebuilt_after), Some(longest_ms));
    }
}

#[test]
fn a_dead_hosts_shards_wait_for_each_other_although_its_disks_are_lost_one_by_one() {
    let mut members = cluster("aabbbccc");
    let mut recorded = Recorded::on(code("rs:n=6,k=3"), &ids(&[1, 2, 3, 4, 6, 7]));
    let first_step = (100..5000).step_by(100).find_map(|now_ms| {
        let beating = (1..=8).zip("aabbbccc".chars()).filter(|&(node, _)| node > 2 || (node == 2 && now_ms <= 300));
        for (node, host) in beating {
            members.heartbeat(&v1::HeartbeatRequest { host: host.into(), ..beat(node, "0", 0, GIB) }, None, now_ms);
        }
        members.tick(now_ms);
        recorded.step(&members.view(), &mut StdRng::seed_from_u64(0))
    });
    assert_eq!(first_step.map(|step| step.targets.len() + step.deferred), Some(2));
}

#[test]
fn a_dead_hosts_shards_wait_for_each_other_while_its_disks_are_forgotten_one_by_one() {
    let rng = &mut StdRng::seed_from_u64(0);
    for (forgotten, waits_ms) in [(3, 0), (1, 10_000)] {
        let layout = "aaaabbbbccccddddeeee";
        let mut members = cluster(layout);
        let mut recorded = three_a_host("rs:n=12,k=8");
        silence(&mut members, &[1, 2, 3, 4], 2000);
        for id in 1..=forgotten {
            assert_eq!(recorded.step(&members.view(), rng), None);
            members.update(&NodeRecord { id, forgotten: true, ..Default::default() });
        }
        assert_eq!(recorded.step(&members.view(), rng).map(|step| step.targets.len()), (waits_ms == 0).then_some(3));
        for (node, host) in (1..).zip(layout.chars()).skip(4) {
            members.heartbeat(
                &v1::HeartbeatRequest { host: host.into(), ..beat(node, "0", 0, GIB) },
                None,
                2000 + waits_ms,
            );
        }
        members.tick(2000 + waits_ms);
        recorded.settle(&members.view(), rng);
        assert!(recorded.holders()[0].0 > 4, "the wait has no end");
    }
}

#[test]
fn a_shard_does_not_wait_for_more_disks_when_only_suspect_nodes_have_the_others() {
    let mut members = cluster("aaaabbbbcccc");
    let mut recorded = three_a_host("rs:n=9,k=5");
    members.update(&NodeRecord { id: 5, forgotten: true, ..Default::default() });
    silence(&mut members, &[1, 2, 3, 4], 2000);
    add_empty_disk(&mut members, 13, "b", 2000);
    let step = recorded.step(&members.view(), &mut StdRng::seed_from_u64(0));
    assert_eq!(step.map(|step| step.targets[0].index), Some(3));
}

#[test]
fn the_newcomer_calls_only_those_that_send_to_it() {
    let mut members = cluster("aaaabbbbccccdddd");
    silence(&mut members, &[1], 4000);
    let step = three_a_host("rack:hosts=4,per=3").step(&members.view(), &mut StdRng::seed_from_u64(0)).unwrap();
    let gathered = step.senders.iter().filter(|sender| step.is_gathered(sender.node));
    let mut racks = Vec::from_iter(gathered.map(|sender| sender.index / 3));
    racks.sort_unstable();
    assert_eq!(racks, [1, 1, 2, 2, 3, 3]);
}
