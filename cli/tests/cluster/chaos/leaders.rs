//! Faults for clusters with two coordinators.

use rustix::process::Signal;

use super::Workload;
use crate::harness::{replicated::Replicated, until};

/// How often such a run repeats its faults.
pub fn rounds() -> usize {
    std::env::var("CHAOS_KILLS").map_or(3, |kills| kills.parse().expect("CHAOS_KILLS is a number"))
}

/// Kills one leader and freezes the next, and brings each back once the other has served.
pub async fn kill_and_freeze_leaders<Database>(cluster: &mut Replicated<Database>, workload: &Workload) {
    workload.until_progress().await;
    let (leader, _) = cluster.leader_and_standby().await;
    leader.kill().await;
    workload.until_progress().await;
    leader.start().await;

    // It is resumed only after the other has served, which is past its lease.
    let (leader, standby) = cluster.leader_and_standby().await;
    let terms = |log: String| log.matches("leading").count();
    let before = terms(standby.log());
    leader.signal(Signal::STOP);
    until("the standby leads", async || (terms(standby.log()) > before).then_some(()).ok_or(standby.log())).await;
    workload.until_progress().await;
    leader.signal(Signal::CONT);
}
