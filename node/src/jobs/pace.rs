//! How background work leaves the disk to clients and repair. A rest is in proportion to the work, so a slow or busy
//! disk is left more time.

use std::time::Duration;

use regrow_store::Urgency;

use crate::Node;

const LONGEST_REST: Duration = Duration::from_secs(2);
/// Work that goes round all the time takes one part in this many of the processor and the disk.
const PATROL_PART: u32 = 500;
const LONGEST_PATROL_REST: Duration = Duration::from_secs(300);

/// Whether the node has moved any shard for a client or for repair since a job's last step.
#[derive(Clone, Copy)]
pub(super) enum Load {
    Idle,
    Busy,
}

/// Has the node's traffic at the end of a job's last step.
#[derive(Default)]
pub(super) struct LoadGauge(u64);

impl LoadGauge {
    pub fn read(&mut self, node: &Node) -> Load {
        let traffic = node.counters.traffic();
        if std::mem::replace(&mut self.0, traffic) == traffic { Load::Idle } else { Load::Busy }
    }
}

pub(super) fn rest_after(work: Duration, urgency: Urgency, load: Load) -> Duration {
    let rest = match (load, urgency) {
        (Load::Idle, _) => work / 8,
        (Load::Busy, Urgency::Pressing) => work / 4,
        (Load::Busy, Urgency::Routine) => work * 4,
    };
    rest.min(LONGEST_REST)
}

pub(super) fn rest_after_patrolling(work: Duration) -> Duration {
    (work * PATROL_PART).min(LONGEST_PATROL_REST)
}

#[test]
fn work_always_rests_and_yields_most_when_it_is_not_behind() {
    let work = Duration::from_millis(80);
    let idle = rest_after(work, Urgency::Pressing, Load::Idle);
    let pressing = rest_after(work, Urgency::Pressing, Load::Busy);
    let routine = rest_after(work, Urgency::Routine, Load::Busy);
    assert!(Duration::ZERO < idle && idle < pressing && pressing < work && work < routine);
    assert_eq!(rest_after(Duration::from_secs(60), Urgency::Routine, Load::Busy), LONGEST_REST);
}
