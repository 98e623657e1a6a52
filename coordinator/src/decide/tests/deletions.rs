use regrow_proto::{
    id::{NodeId, UploadId},
    v1::DeletionMarks,
};

use super::members;
use crate::{
    catalog::records::Stamp,
    decide::deletions::{Debt, Deletions, Labels},
};

const ONE: NodeId = NodeId(1);
const TWO: NodeId = NodeId(2);

fn at(serial: u64) -> Stamp {
    Stamp { term: 1, serial }
}

fn deletion(serial: u64) -> Debt {
    Debt { upload: UploadId::new(0, serial), stamp: at(serial) }
}

fn stored(serial: u64) -> DeletionMarks {
    DeletionMarks { caught_up: Some(at(serial).into()), ..DeletionMarks::default() }
}

fn audited() -> Deletions {
    let mut deletions = Deletions::after(Stamp::default());
    for node in [ONE, TWO] {
        deletions.note_audited(node, at(1), Labels::AllKnown);
    }
    deletions
}

fn given(deletions: &mut Deletions, node: NodeId) -> Option<u64> {
    deletions.marks_for(node).caught_up.map(|mark| mark.revision)
}

#[test]
fn a_mark_passes_a_deletion_only_once_that_is_announced_and_stored() {
    let mut deletions = audited();
    deletions.begin(deletion(10), 0);
    assert_eq!([ONE, TWO].map(|node| given(&mut deletions, node)), [Some(9), Some(9)]);
    deletions.announce(deletion(10), &[ONE], 0);
    assert_eq!([ONE, TWO].map(|node| given(&mut deletions, node)), [Some(9), Some(10)]);
    deletions.settle(ONE, deletion(10));
    assert_eq!(given(&mut deletions, ONE), Some(10));
}

#[test]
fn a_deletion_that_is_never_announced_is_owed_to_every_node() {
    let mut deletions = audited();
    deletions.begin(deletion(10), 0);
    deletions.advance(&members("aa").view(), 60_000);
    assert_eq!([ONE, TWO].map(|node| deletions.overdue(node, 60_000, 9)), [[deletion(10)], [deletion(10)]]);
}

#[test]
fn a_node_that_has_missed_more_than_is_kept_track_of_needs_an_audit_that_begins_afterwards() {
    let mut deletions = audited();
    (10..10_000).for_each(|serial| deletions.owe(ONE, deletion(serial), 0));
    for debt in deletions.overdue(ONE, 60_000, usize::MAX) {
        deletions.settle(ONE, debt);
    }
    assert!(deletions.take_need_for_audit(ONE, at(20_000)));
    deletions.note_audited(ONE, at(15_000), Labels::AllKnown);
    assert_eq!(given(&mut deletions, ONE), None);
    deletions.note_audited(ONE, at(20_001), Labels::AllKnown);
    assert_eq!(given(&mut deletions, ONE), Some(9999));
}

#[test]
fn a_node_whose_mark_has_fallen_is_given_none() {
    let mut deletions = audited();
    deletions.hear(ONE, Some(&stored(10)), at(11));
    deletions.hear(ONE, Some(&stored(5)), at(12));
    assert_eq!(given(&mut deletions, ONE), None);
    assert!(deletions.take_need_for_audit(ONE, at(13)));
}

#[test]
fn the_horizon_waits_for_a_node_that_is_up_unless_it_cannot_catch_up() {
    for (labels, marks, horizon) in [
        (Labels::AllKnown, Some(stored(5)), 5),
        (Labels::SomeUnknown, Some(stored(5)), 10),
        (Labels::AllKnown, None, 10),
    ] {
        let mut deletions = audited();
        deletions.note_audited(TWO, at(2), labels);
        deletions.hear(ONE, Some(&stored(10)), at(11));
        deletions.hear(TWO, marks.as_ref(), at(12));
        deletions.advance(&members("aa").view(), 0);
        assert_eq!(deletions.horizon(), at(horizon));
    }
}

#[test]
fn the_horizon_moves_on_if_no_node_can_store_a_mark() {
    let mut deletions = audited();
    deletions.note(at(10));
    deletions.advance(&members("aa").view(), 0);
    assert_eq!(deletions.horizon(), at(10));
}
