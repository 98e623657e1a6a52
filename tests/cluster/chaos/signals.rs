//! The workload under SIGKILL and SIGSTOP of nodes and the coordinator. `CHAOS_KILLS` sets its length.

use std::time::Duration;

use futures::future::join_all;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use rustix::process::Signal;

use super::Workload;
use crate::harness::{Daemon, Setup, seed};

/// Long enough for some absences to count as losses.
const LONGEST_ABSENCE_MS: u64 = 2500;

/// Takes a daemon away after one pause, and brings it back after another.
async fn strike(daemon: &mut Daemon, kill: bool, [before, absence]: [Duration; 2]) {
    tokio::time::sleep(before).await;
    if kill {
        daemon.kill().await;
        tokio::time::sleep(absence).await;
        daemon.start().await;
    } else {
        daemon.signal(Signal::STOP);
        tokio::time::sleep(absence).await;
        daemon.signal(Signal::CONT);
    }
}

#[tokio::test]
async fn no_acknowledged_write_is_lost_and_no_read_is_stale_while_daemons_are_killed_and_frozen() {
    let wanted: usize =
        std::env::var("CHAOS_KILLS").map_or(10, |kills| kills.parse().expect("CHAOS_KILLS is a number"));
    let setup = Setup::new(4).with("suspect_after", "750ms").with("lost_after", "1500ms");
    let mut cluster = setup.with("grace", "4s").with("audit_every", "5s").start().await;
    cluster.add_nodes(4, |_, node| node.set("spill_above", "4KiB")).await;
    let mut rng = StdRng::seed_from_u64(seed());
    // Of the nodes, and of the coordinator.
    let (mut kills, mut freezes) = ([0; 2], [0; 2]);

    let workload = Workload::start(&cluster.client).await;
    while kills.iter().sum::<usize>() < wanted {
        workload.until_progress().await;
        let nodes = cluster.nodes.iter_mut().choose_multiple(&mut rng, 2).into_iter().map(|node| (0, node));
        let coordinator = (kills[1] == 0 || rng.random_bool(0.4)).then_some((1, &mut cluster.coordinator));
        let strikes = nodes.chain(coordinator).map(|(role, daemon)| {
            let kill = rng.random_bool(0.75);
            *if kill { &mut kills[role] } else { &mut freezes[role] } += 1;
            let pauses = [500, LONGEST_ABSENCE_MS].map(|most| Duration::from_millis(rng.random_range(0..most)));
            strike(daemon, kill, pauses)
        });
        join_all(strikes.collect::<Vec<_>>()).await;
    }
    workload.until_progress().await;
    let counts = workload.finish().await;
    cluster.until_tidy().await;
    println!("kills of [nodes, the coordinator]: {kills:?}, freezes: {freezes:?}, {counts:?}");
    assert!(counts.objects > 0, "nothing was left to check");
}
