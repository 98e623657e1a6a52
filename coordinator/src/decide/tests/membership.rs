use regrow_proto::{id::NodeId, v1};

use super::{GIB, beat, members};
use crate::{
    catalog::records::{AbsenceRecord, NodeRecord, Stamp},
    decide::{
        judgement::{Change, Timeouts},
        member::{Liveness, Reason},
        members::Members,
    },
};

const TIMEOUTS: Timeouts = Timeouts { suspect_after_ms: 5000, lost_after_ms: 100_000 };
const FIRST: NodeId = NodeId(1);
const NOBODY: [u64; 0] = [];

/// Nodes 1, 2, … that beat and are pinged every second, unless a test says otherwise.
struct Watched {
    members: Members,
    now_ms: u64,
    beats: Vec<v1::HeartbeatRequest>,
    silent: Vec<u64>,
    /// Whether the first node reaches the second. The coordinator is 0.
    reaches: fn(u64, u64) -> bool,
    pings: usize,
}

impl Watched {
    fn new(count: u64) -> Self {
        let mut watched = Self {
            members: Members::new(Vec::new(), &[], TIMEOUTS, 0),
            now_ms: 0,
            beats: (1..=count).map(|node| v1::HeartbeatRequest { process: 1, ..beat(node, "", 0, GIB) }).collect(),
            silent: Vec::new(),
            reaches: |_, _| true,
            pings: 0,
        };
        watched.pass(1);
        watched
    }

    fn answer(&self, from: u64, to: u64) -> Result<(), String> {
        if (self.reaches)(from, to) { Ok(()) } else { Err("refused".into()) }
    }

    fn pass(&mut self, seconds: u64) -> Vec<Change> {
        let mut changes = Vec::new();
        for _ in 0..seconds {
            self.now_ms += 1000;
            changes.extend(self.members.tick(self.now_ms));
            for beat in self.beats.iter().filter(|beat| !self.silent.contains(&beat.node)) {
                let greeting = self.members.needs_greeting(beat).then(|| self.answer(0, beat.node));
                changes.extend(self.members.heartbeat(beat, greeting, self.now_ms));
            }
            for ping in self.members.due_pings(self.now_ms) {
                let failures =
                    ping.peers.iter().map(|peer| self.answer(ping.node, peer.node).err().unwrap_or_default());
                let answer = v1::PingResponse { process: 1, failures: failures.collect() };
                let outcome = self.answer(0, ping.node).map(|()| answer);
                self.members.pinged(&ping, outcome, self.now_ms);
                self.pings += 1;
            }
        }
        changes
    }

    fn those(&mut self, liveness: Liveness) -> Vec<u64> {
        self.members.view().members().filter(|member| member.liveness == liveness).map(|member| member.id().0).collect()
    }

    fn reason(&self) -> Option<Reason> {
        self.members.get(FIRST).unwrap().reason.clone()
    }

    /// Goes on with what this term would have stored.
    fn new_term(&mut self) {
        let records = self.members.view().members().map(|member| NodeRecord::clone(&member.record)).collect();
        self.members = Members::new(records, &self.members.absences(), TIMEOUTS, self.now_ms);
    }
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
    let mut members = members("a");
    let last = beat(1, "a", 0, GIB);
    members.farewell(&last, 0);
    members.heartbeat(&last, None, 0);
    assert!(!members.view().is_up(NodeId(1)));
    members.heartbeat(&v1::HeartbeatRequest { process: last.process + 1, ..last }, None, 0);
    assert!(members.view().is_up(NodeId(1)));
}

#[test]
fn a_silent_node_is_suspect_and_then_lost_on_time_and_each_change_is_told_once() {
    let mut watched = Watched::new(4);
    watched.silent = vec![1];
    assert_eq!(watched.pass(5), []);
    assert_eq!(watched.pass(1), [Change::Became(FIRST, Liveness::Suspect)]);
    assert_eq!(watched.pass(94), []);
    assert_eq!(watched.pass(1), [Change::Became(FIRST, Liveness::Lost), Change::RecordChanged(FIRST)]);
    let stamp = |serial| Stamp { term: 1, serial };
    for now in [stamp(1), stamp(2)] {
        let record = watched.members.record_to_store(FIRST, now).unwrap();
        assert_eq!((record.lost, record.lost_at), (true, Some(stamp(1))));
    }

    watched.new_term();
    assert_eq!(watched.those(Liveness::Lost), [1]);
    watched.pass(1);
    assert_eq!((watched.those(Liveness::Lost), watched.members.view().awaits_anyone()), (vec![1], false));
    watched.silent.clear();
    assert_eq!(watched.pass(1), [Change::Arrived(FIRST), Change::RecordChanged(FIRST)]);
    let record = watched.members.record_to_store(FIRST, stamp(3)).unwrap();
    assert_eq!((record.lost, record.lost_at), (false, None));
}

#[test]
fn a_node_that_is_up_has_its_shards_checked_only_when_it_gives_cause() {
    let mut watched = Watched::new(2);
    assert_eq!(watched.pass(3), []);
    watched.beats[0].incarnation += 1;
    assert_eq!(watched.pass(3), [Change::Arrived(FIRST)]);
    watched.beats[0].index_had_hole = true;
    assert_eq!(watched.pass(3), [Change::FoundHole(FIRST)]);
    watched.beats[0].index_had_hole = false;
    assert_eq!(watched.pass(3), [Change::Arrived(FIRST)]);
    watched.beats[0].free_bytes = 0;
    assert_eq!(watched.pass(3), []);
    for free_bytes in [1 << 20, GIB] {
        watched.beats[0].free_bytes = free_bytes;
        assert_eq!(watched.pass(3), [Change::HasRoom]);
    }
    watched.beats[0].trouble = "its disk hangs".into();
    watched.beats[0].incarnation += 1;
    assert_eq!(watched.pass(3), [Change::Became(FIRST, Liveness::Suspect)]);
    assert!(watched.members.get(FIRST).unwrap().is_ailing() && !watched.members.get(NodeId(2)).unwrap().is_ailing());
}

#[test]
fn only_an_empty_directory_at_a_nodes_address_makes_that_node_lost() {
    for (cluster, lost, arrival) in
        [(0, vec![1], Change::ArrivedEmpty(NodeId(3))), (1, vec![], Change::Arrived(NodeId(3)))]
    {
        let mut watched = Watched::new(2);
        let newcomer = v1::HeartbeatRequest { cluster, peer_url: "1".into(), ..beat(3, "", 0, GIB) };
        assert_eq!(watched.members.heartbeat(&newcomer, Some(Ok(())), watched.now_ms).last(), Some(&arrival));
        assert_eq!(watched.those(Liveness::Lost), lost);
    }
}

#[test]
fn an_empty_disk_displaces_only_the_node_that_had_its_path_also_if_the_term_ends_meanwhile() {
    let on_disk = |node, disk: &str| v1::HeartbeatRequest {
        peer_url: "server".into(),
        disk: disk.into(),
        ..beat(node, "", 0, GIB)
    };
    let beats = [on_disk(1, "/a"), on_disk(2, "/b"), on_disk(3, "/a")];
    let records: Vec<_> = beats.iter().flat_map(|beat| members("").changed_record(beat)).collect();
    let timeouts = Timeouts { suspect_after_ms: 1000, lost_after_ms: 3000 };
    for (recorded, cluster) in [(2, 0), (3, 1)] {
        let mut members = Members::new(records[..recorded].to_vec(), &[], timeouts, 0);
        members.heartbeat(&v1::HeartbeatRequest { cluster, ..beats[2].clone() }, Some(Ok(())), 0);
        let states = [1, 2, 3].map(|node| members.view().liveness(NodeId(node)));
        assert_eq!(states, [Liveness::Lost, Liveness::Suspect, Liveness::Up], "{recorded} were recorded");
        assert_eq!(members.view().auto().code.n(), 2, "a path counts once");
    }
}

#[test]
fn a_node_is_greeted_when_it_is_another_process_at_another_address_or_back_from_silence() {
    let mut watched = Watched::new(1);
    let known = watched.beats[0].clone();
    assert!(!watched.members.needs_greeting(&known));
    assert!(watched.members.needs_greeting(&v1::HeartbeatRequest { process: 2, ..known.clone() }));
    assert!(watched.members.needs_greeting(&v1::HeartbeatRequest { peer_url: "moved".into(), ..known.clone() }));
    assert_eq!(watched.members.farewell(&v1::HeartbeatRequest { process: 2, ..known.clone() }, watched.now_ms), []);
    watched.silent = vec![1];
    watched.pass(6);
    assert!(watched.members.needs_greeting(&known));
    assert_eq!(watched.members.farewell(&known, watched.now_ms), []);
    assert_eq!(watched.reason(), Some(Reason::Silent));
}

#[test]
fn the_coordinator_believes_three_failed_pings_and_one_that_is_answered() {
    let mut watched = Watched::new(4);
    watched.pass(20);
    assert_eq!(watched.pings, 4 * 5, "one every five seconds");
    watched.reaches = |from, to| (from, to) != (0, 1);
    assert_eq!(watched.pass(7), []);
    assert_eq!(watched.members.view().laggards(), [FIRST]);
    assert_eq!(watched.pass(1), [Change::Became(FIRST, Liveness::Suspect)]);
    watched.reaches = |_, _| true;
    assert_eq!(watched.pass(2), [Change::Returned(FIRST)]);
}

#[test]
fn a_node_is_cut_off_only_on_the_word_of_two_peers_that_reach_others() {
    let not_up_when = |reaches: fn(u64, u64) -> bool| {
        let mut watched = Watched::new(12);
        watched.reaches = reaches;
        watched.pass(40);
        let suspect = watched.those(Liveness::Suspect);
        assert_eq!(watched.pass(20), [], "it has settled");
        watched.reaches = |_, _| true;
        watched.pass(8);
        assert_eq!(watched.those(Liveness::Suspect), NOBODY, "it ends with its cause");
        suspect
    };
    assert_eq!(not_up_when(|from, to| (from, to) != (4, 5)), NOBODY);
    assert_eq!(not_up_when(|from, to| !matches!((from, to), (3 | 4, 5))), [5]);
    assert_eq!(not_up_when(|from, _| !matches!(from, 3 | 4)), NOBODY, "two that reach nobody");
    let a_rack_on_its_own = |from, to| from == 0 || (4..=6).contains(&from) == (4..=6).contains(&to);
    assert_eq!(not_up_when(a_rack_on_its_own), [4, 5, 6]);
}

#[test]
fn peers_are_not_believed_at_once_nor_about_a_node_that_is_going_silent() {
    let mut watched = Watched::new(6);
    watched.reaches = |from, to| from == 0 || to != 1;
    assert_eq!(watched.pass(7), []);
    assert_eq!(watched.pass(1), [Change::Became(FIRST, Liveness::Suspect)]);

    let mut watched = Watched::new(6);
    watched.pass(3);
    watched.reaches = |from, to| from == 0 || to != 1;
    watched.silent = vec![1];
    assert_eq!(watched.pass(5), []);
}

#[test]
fn a_node_that_reaches_no_peer_is_known_for_it() {
    let mut watched = Watched::new(6);
    watched.reaches = |from, _| from != 1;
    let isolated =
        |watched: &mut Watched| watched.members.view().members().filter(|member| member.reaches_no_peer()).count();
    watched.pass(6);
    assert_eq!(isolated(&mut watched), 0);
    watched.pass(2);
    assert_eq!((isolated(&mut watched), isolated(&mut Watched::new(1))), (1, 0));
}

#[test]
fn a_node_lags_if_its_disk_or_its_heartbeat_is_slow_unless_most_do() {
    let mut watched = Watched::new(4);
    watched.beats[0].disk_wait_ms = 2000;
    watched.silent = vec![2];
    watched.pass(2);
    assert_eq!(watched.members.view().laggards(), []);
    watched.beats[0].disk_wait_ms = 2001;
    watched.pass(2);
    let view = watched.members.view();
    assert!(view.laggards() == [FIRST, NodeId(2)] && view.lags(FIRST) && !view.lags(NodeId(3)));
    watched.silent.clear();
    watched.beats[..3].iter_mut().for_each(|beat| beat.disk_wait_ms = 9000);
    watched.pass(2);
    assert_eq!(watched.members.view().laggards(), []);
}

#[test]
fn restarts_use_up_lost_after_unless_the_node_serves_for_a_minute_in_between() {
    for (between_s, lost_at_restart) in [(30, Some(5)), (59, Some(3)), (62, None)] {
        let mut watched = Watched::new(4);
        let is_lost_after_restart = |_: &u64| {
            watched.pass(between_s - 1);
            watched.beats[0].process += 1;
            watched.pass(1);
            watched.those(Liveness::Lost) == [1]
        };
        assert_eq!((1..10).find(is_lost_after_restart), lost_at_restart, "every {between_s} s");
        if lost_at_restart.is_some() {
            assert_eq!(watched.pass(59), []);
            assert_eq!(watched.pass(1), [Change::Arrived(FIRST), Change::RecordChanged(FIRST)]);
        }
        watched.pass(60);
        assert_eq!(watched.members.absences(), []);
    }
}

#[test]
fn a_new_term_goes_on_with_each_clock_but_first_lets_the_node_call() {
    let mut watched = Watched::new(4);
    watched.silent = vec![1];
    for _ in 0..25 {
        watched.new_term();
        assert!(watched.members.view().awaits_anyone());
        watched.pass(4);
        assert_eq!(watched.members.absences().len(), 1, "nodes that call are charged nothing");
    }
    assert_eq!(watched.those(Liveness::Lost), NOBODY);
    for _ in 0..10 {
        watched.new_term();
        watched.pass(4);
    }
    assert_eq!(watched.those(Liveness::Lost), [1]);

    let overdue = AbsenceRecord { node: 1, absent_ms: 200_000, setbacks: 1, cut_off: false };
    let resume = || Members::new(vec![NodeRecord { id: 1, ..Default::default() }], &[overdue], TIMEOUTS, 0);
    let mut members = resume();
    assert_eq!(members.tick(2500), []);
    assert_eq!(members.tick(2600)[0], Change::Became(FIRST, Liveness::Lost));
    for (serving_ms, still_running) in [(59_000, 1), (60_000, 0)] {
        let mut members = resume();
        members.heartbeat(&v1::HeartbeatRequest { serving_ms, ..beat(1, "", 0, GIB) }, Some(Ok(())), 100);
        assert_eq!((members.view().is_up(FIRST), members.absences().len()), (true, still_running));
    }
}

#[test]
fn clocks_run_slowly_while_many_nodes_are_suspect() {
    for (nodes, silent, absent_ms) in [(2, 1, 26_000), (9, 3, 26_000), (8, 3, 2000)] {
        let mut watched = Watched::new(nodes);
        watched.silent = (1..=silent).collect();
        watched.pass(26);
        assert_eq!(watched.members.absences()[0].absent_ms, absent_ms, "{silent} of {nodes}");
    }
}

#[test]
fn an_operator_drains_and_forgets_nodes() {
    let mut members = members("aa");
    members.update(&NodeRecord { id: 1, draining: true, ..Default::default() });
    members.heartbeat(&beat(1, "b", 0, GIB), None, 0);
    members.count_fault(FIRST);
    assert!(
        members
            .get(FIRST)
            .is_some_and(|member| member.record.draining && member.record.zone == "b" && member.faults == 1)
    );
    assert_eq!(members.view().open().count(), 1);
    for id in [1, 2] {
        assert!(!members.is_empty() && !members.is_forgotten(NodeId(id)));
        members.update(&NodeRecord { id, forgotten: true, ..Default::default() });
        assert!(members.is_forgotten(NodeId(id)) && members.view().liveness(NodeId(id)) == Liveness::Lost);
    }
    assert!(members.is_empty());
}

#[test]
fn a_node_that_does_not_answer_its_greeting_is_not_up_and_its_record_follows_its_heartbeats() {
    let mut members = members("");
    let first = v1::HeartbeatRequest { name: "one".into(), client_url: "outside".into(), ..beat(1, "", 0, GIB) };
    assert_eq!(members.heartbeat(&first, Some(Err("refused".into())), 0), []);
    let member = members.get(FIRST).unwrap();
    assert_eq!(
        (member.liveness, member.name(), &*member.record.client_url),
        (Liveness::Suspect, "one".into(), "outside")
    );
}

#[test]
fn being_cut_off_outlasts_a_term_and_not_a_restart() {
    let mut watched = Watched::new(6);
    watched.reaches = |from, to| from == 0 || to != 1;
    watched.pass(10);
    watched.new_term();
    watched.pass(1);
    assert_eq!(watched.those(Liveness::Suspect), [1]);
    watched.pass(5);
    watched.beats[0].process += 1;
    assert_eq!(watched.pass(3), [Change::Arrived(FIRST)], "what its peers said of the old process is forgotten");
}

#[test]
fn each_node_pings_the_next_three() {
    for (nodes, last_nodes_peers) in [(2, &[1][..]), (3, &[1, 2]), (6, &[1, 2, 3])] {
        let mut members = members(&"a".repeat(nodes));
        let pings = members.due_pings(0);
        assert_eq!(pings[nodes - 1].peers.iter().map(|peer| peer.node).collect::<Vec<_>>(), last_nodes_peers);
        assert_eq!((pings.len(), members.due_pings(60_000).len()), (nodes, 0), "one at a time for each node");
    }
}

#[test]
fn setbacks_add_up_across_terms_unless_many_nodes_shared_them() {
    let setbacks_of_the_first = |silent: u64| {
        let mut watched = Watched::new(8);
        for _ in 0..3 {
            watched.silent = (1..=silent).collect();
            watched.pass(8);
            watched.silent.clear();
            watched.pass(10);
            watched.new_term();
            watched.pass(1);
        }
        watched.members.absences().first().map_or(0, |absence| absence.setbacks)
    };
    assert_eq!((setbacks_of_the_first(1), setbacks_of_the_first(4)), (3, 0));
}

#[test]
fn a_restart_calls_for_an_audit_unless_the_store_is_as_the_last_process_left_it() {
    let at = |volume, offset| Some(v1::LogPlace { volume, offset });
    let resumed = |previous_process, log_end| Some(v1::Resumption { previous_process, log_end });
    let cases = [
        ("as it was left", resumed(1, at(2, 50)), 2, Change::Returned(FIRST)),
        ("with later entries", resumed(1, at(3, 0)), 2, Change::Returned(FIRST)),
        ("with a shorter log", resumed(1, at(2, 49)), 2, Change::Arrived(FIRST)),
        ("without its last volume", resumed(1, at(1, 99)), 2, Change::Arrived(FIRST)),
        ("from another process", resumed(7, at(3, 0)), 2, Change::Arrived(FIRST)),
        ("damaged", None, 2, Change::Arrived(FIRST)),
        ("with more suspicions than it can name", resumed(1, at(2, 50)), 3, Change::Arrived(FIRST)),
    ];
    for (case, resumed, incarnation, expected) in cases {
        for was_missed in [false, true] {
            let mut watched = Watched::new(2);
            // The second of these has overtaken the first.
            for log_end in [at(2, 50), at(2, 10)] {
                watched.beats[0].log_end = log_end;
                watched.pass(1);
            }
            if was_missed {
                watched.silent = vec![1];
                assert_eq!(watched.pass(8), [Change::Became(FIRST, Liveness::Suspect)]);
                watched.silent.clear();
            }
            watched.beats[0] = v1::HeartbeatRequest {
                process: 2,
                incarnation,
                resumed,
                log_end: at(9, 0),
                ..watched.beats[0].clone()
            };
            assert_eq!(watched.pass(2), [expected], "{case}");
        }
    }
}

#[test]
fn a_process_that_comes_back_with_a_shorter_log_calls_for_an_audit() {
    let mut watched = Watched::new(2);
    watched.beats[0].log_end = Some(v1::LogPlace { volume: 1, offset: 50 });
    watched.pass(1);
    for (offset, expected) in [(50, Change::Returned(FIRST)), (49, Change::Arrived(FIRST))] {
        watched.silent = vec![1];
        watched.pass(8);
        watched.silent.clear();
        watched.beats[0].log_end = Some(v1::LogPlace { volume: 1, offset });
        assert_eq!(watched.pass(2), [expected]);
    }
}

fn converting(watched: &Watched, process: u64) -> v1::HeartbeatRequest {
    let store = v1::StoreState::Converting.into();
    v1::HeartbeatRequest { process, store, trouble: "it is converting".into(), ..watched.beats[0].clone() }
}

#[test]
fn a_node_that_converts_its_store_is_not_lost_unless_its_disk_hangs_or_it_keeps_restarting() {
    let mut watched = Watched::new(4);
    for process in 2..7 {
        watched.beats[0] = converting(&watched, process);
        watched.pass(500);
        assert_eq!(
            (watched.those(Liveness::Suspect), watched.reason()),
            (vec![1], Some(Reason::Opening("it is converting".into())))
        );
    }
    watched.beats[0].set_store(v1::StoreState::Closed);
    watched.pass(110);
    assert_eq!(watched.those(Liveness::Lost), [1]);

    let mut watched = Watched::new(4);
    for process in 2..14 {
        watched.beats[0] = converting(&watched, process);
        watched.pass(500);
    }
    assert_eq!(watched.those(Liveness::Lost), [1]);
}

#[test]
fn a_new_term_waits_for_the_mark_of_a_node_that_converts_its_store_as_long_as_for_a_silent_one() {
    let mut watched = Watched::new(4);
    watched.beats[0] = converting(&watched, 2);
    watched.new_term();
    watched.pass(90);
    assert!(watched.members.view().awaits_anyone());
    watched.pass(20);
    assert!(!watched.members.view().awaits_anyone());
    watched.beats[0] = v1::HeartbeatRequest { process: 2, ..beat(1, "", 0, GIB) };
    assert_eq!(watched.pass(1), [Change::Arrived(FIRST)]);
}

#[test]
fn nodes_that_convert_their_stores_do_not_slow_the_repair_of_one_that_is_dead() {
    let mut watched = Watched::new(5);
    for beat in &mut watched.beats[..2] {
        beat.set_store(v1::StoreState::Converting);
    }
    watched.new_term();
    watched.silent = vec![5];
    watched.pass(110);
    assert_eq!(watched.those(Liveness::Lost), [5]);
    assert!(watched.members.view().awaits_anyone(), "it does without the marks of too many");
}
