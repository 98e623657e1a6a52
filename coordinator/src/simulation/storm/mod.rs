//! Storms of seeded faults.
//!
//! Nodes crash, loop, hang, fail for a while, are cut off in one direction, are wiped, damage shards
//! and are drained; puts are slow; messages are lost or arrive late; the coordinator crashes in the
//! middle of writes. Damage to objects stays within n−k. Whenever `status` says `healthy`, that must
//! be true. When the storm stops, the cluster must converge on exactly the shards of the objects
//! that were acknowledged, and a new catalog must be recoverable from them. Set `SEED` to run one seed.

mod faults;
mod truth;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering,
    time::Duration,
};

use regrow_proto::{
    codes,
    id::{NodeId, UploadId},
    v1,
};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use super::{
    Dice,
    world::{BUCKET, Staged, World, policy},
};
use crate::error::Error;

const PROFILES: [&str; 9] = [
    "nmbr:n=6,k=4,d=5",
    "nmbr:n=6,k=2,d=3",
    "nmsr:n=6,k=3,d=4",
    "rs:n=5,k=3",
    "pm-mbr:n=6,k=4,d=5,form=transfer",
    "clay:n=6,k=4",
    "rs:n=3,k=1",
    "rack:hosts=3,per=2",
    "rack:hosts=6,per=1",
];
/// Of virtual time.
const CONVERGE_WITHIN: Duration = Duration::from_secs(280);
/// Or this for each key if that is more, as the coordinator rests between surveys in proportion to their length.
const CONVERGE_WITHIN_A_KEY: Duration = Duration::from_millis(500);

struct Run {
    world: World,
    /// The acknowledged objects, each with its upload and its number of stripes.
    objects: BTreeMap<String, (UploadId, u32)>,
    slow_put: Option<SlowPut>,
    keys: usize,
    zones: usize,
    /// In each zone. With 0, each node is a host of its own.
    hosts: usize,
    k: usize,
    draining: BTreeSet<u64>,
    /// The faults of nodes that end by themselves, some only after the storm.
    afflictions: JoinSet<()>,
    /// Times that `status` said `healthy` during the storm, and was checked.
    claims: usize,
}

/// A put that has stored its shards, and commits some steps later.
struct SlowPut {
    key: String,
    stripes: u32,
    staged: Staged,
}

impl Run {
    fn add_node(&self, address: Option<String>) {
        let dice = &self.world.dice;
        let id = self.world.add_node(format!("zone{}", dice.below(self.zones)), address);
        if self.hosts > 0 {
            self.world.node(id, |node| node.beat.host = format!("host{}", dice.below(self.hosts)));
        }
    }

    /// Lets time pass, and checks each claim of health meanwhile.
    async fn rest(&mut self, time: Duration) {
        let end = Instant::now() + time;
        while Instant::now() < end {
            self.claims += usize::from(self.check_claim_of_health());
            sleep(Duration::from_secs(1).min(end - Instant::now())).await;
        }
    }

    async fn converge(&mut self) {
        let give_up = Instant::now() + CONVERGE_WITHIN.max(CONVERGE_WITHIN_A_KEY * self.keys as u32);
        loop {
            let destroyed: Vec<u64> = self
                .world
                .network
                .nodes
                .lock()
                .iter()
                .filter(|(_, node)| node.is_destroyed())
                .map(|(id, _)| *id)
                .collect();
            let status = self.world.status().await;
            for id in destroyed.into_iter().filter(|&id| {
                status.nodes.iter().any(|node| node.id == NodeId(id).to_string() && node.recorded_shards == 0)
            }) {
                let _refused_while_needed = self.world.forget(id).await;
            }
            let Some(disorder) = self.disorder(&self.world.status().await) else { return };
            assert!(Instant::now() < give_up, "the cluster did not converge: {disorder}\n{status:#?}");
            self.rest(Duration::from_secs(5)).await;
        }
    }

    async fn lose_the_catalog(&mut self) {
        // The cluster can be in order between two crashes of a loop, and recovery rightly refuses during the next.
        std::mem::take(&mut self.afflictions).join_all().await;
        self.converge().await;
        let leader = self.world.tamper(|entries| entries.clear()).await;
        let refusal = leader.roster().check_ready();
        assert!(matches!(refusal, Err(Error::NeedsRecovery(_))), "{refusal:?} with {:?}", leader.term().cluster());
        let report = leader.catalog_recovery().recover(v1::RecoverRequest::default()).await.unwrap();
        assert_eq!((report.objects, report.undecided), (self.objects.len() as u64, 0), "{report:?}");
        // Which nodes were draining is known to the catalog alone.
        self.draining.clear();
    }
}

/// Returns how many claims of health it has checked during the storm.
async fn simulate(seed: u64, nodes: usize, keys: usize, steps: usize) -> usize {
    let dice = Dice::new(seed);
    let code = codes::from_profile(&PROFILES[dice.below(PROFILES.len())].parse().unwrap()).unwrap();
    let mut run = Run {
        k: code.k(),
        zones: 1 + dice.below(4),
        hosts: dice.below(4),
        world: World::start(policy(code), dice.clone(), None),
        objects: BTreeMap::new(),
        slow_put: None,
        keys,
        draining: BTreeSet::new(),
        afflictions: JoinSet::new(),
        claims: 0,
    };
    (0..nodes + dice.below(4)).for_each(|_| run.add_node(None));
    sleep(Duration::from_secs(3)).await;
    run.world.create_bucket(BUCKET).await;
    for key in 0..keys / 2 {
        run.put(key.to_string()).await;
    }

    dice.stormy.store(true, Ordering::Relaxed);
    for _ in 0..steps {
        run.step().await;
        // Now and then, long enough for every fault to be noticed.
        let rest_ms = if dice.below(16) == 0 { 40_000 } else { dice.below(3000) };
        run.rest(Duration::from_millis(rest_ms as u64)).await;
    }
    run.finish_slow_put().await;
    dice.stormy.store(false, Ordering::Relaxed);
    let claims = run.claims;
    let calm = Instant::now();
    run.converge().await;
    println!("SEED={seed}: {} objects in order {:.0?} after the storm", run.objects.len(), calm.elapsed());
    if seed.is_multiple_of(4) {
        run.lose_the_catalog().await;
        run.converge().await;
    }
    claims
}

fn run_seeds(seeds: std::ops::Range<u64>, nodes: usize, keys: usize, steps: usize) -> usize {
    super::run_seeds(seeds, |seed| simulate(seed, nodes, keys, steps)).into_iter().sum()
}

#[test]
fn the_cluster_converges_after_every_storm() {
    let claims = run_seeds(0..16, 7, 12, 50);
    println!("{claims} claims of health were checked during the storms");
    assert!(claims > 0 || std::env::var_os("SEED").is_some(), "no storm left a claim of health to check");
}

#[test]
#[ignore = "takes a minute or two"]
fn the_cluster_converges_after_hundreds_of_storms() {
    std::thread::scope(|threads| {
        threads.spawn(|| run_seeds(16..128, 7, 12, 50));
        run_seeds(128..240, 7, 12, 50);
    });
}

#[test]
#[ignore = "takes ten minutes"]
fn a_thousand_nodes_converge() {
    run_seeds(0..1, 1000, 4000, 400);
}
