//! The whole leader on virtual time, under seeded faults.
//!
//! Nodes crash, return, are wiped, damage shards and are drained; messages are lost or arrive late;
//! the coordinator crashes in the middle of writes. Damage stays within n−k. When it stops, the
//! cluster must converge on exactly the shards of the objects that were acknowledged, and a new
//! catalog must be recoverable from them. Set `SEED` to run one seed.

mod disk;
mod nodes;
pub(crate) mod world;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};
use regrow_proto::{
    codes,
    id::{NodeId, StripeId, UploadId},
    v1,
};
use tokio::time::{Instant, sleep};

use self::world::{BUCKET, World};
use crate::{
    catalog::{keys, records::UploadRecord},
    error::Error,
};

const PROFILES: [&str; 4] = ["nmbr:n=6,k=4,d=5", "nmbr:n=6,k=2,d=3", "nmsr:n=6,k=3,d=4", "rs:n=5,k=3"];
/// Of virtual time.
const CONVERGE_WITHIN: Duration = Duration::from_secs(280);
/// Or this for each key if that is more, as the coordinator rests between surveys in proportion to their length.
const CONVERGE_WITHIN_A_KEY: Duration = Duration::from_millis(500);

/// The one source of chance.
#[derive(Clone)]
pub(crate) struct Dice {
    rng: Arc<Mutex<StdRng>>,
    stormy: Arc<AtomicBool>,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self { rng: Arc::new(Mutex::new(StdRng::seed_from_u64(seed))), stormy: Arc::default() }
    }

    fn below(&self, bound: usize) -> usize {
        self.rng.lock().random_range(0..bound)
    }

    /// Whether something goes wrong, which it does only during the storm.
    fn mishap(&self, chance: f64) -> bool {
        self.stormy.load(Ordering::Relaxed) && self.rng.lock().random_bool(chance)
    }

    async fn pause(&self, up_to_ms: usize) {
        sleep(Duration::from_millis(self.below(up_to_ms + 1) as u64)).await;
    }
}

struct Run {
    world: World,
    /// The acknowledged objects, each with its upload and its number of stripes.
    objects: BTreeMap<String, (UploadId, u32)>,
    keys: usize,
    zones: usize,
    k: usize,
    draining: BTreeSet<u64>,
}

impl Run {
    fn add_node(&self, address: Option<String>) {
        self.world.add_node(format!("zone{}", self.world.dice.below(self.zones)), address);
    }

    fn stripes(&self) -> impl Iterator<Item = (StripeId, v1::Stripe)> {
        let ids =
            self.objects.values().flat_map(|&(upload, stripes)| (0..stripes).map(move |index| upload.stripe(0, index)));
        ids.map(|id| {
            (id, self.world.network.disk.get(&keys::stripe(id)).expect("an acknowledged stripe has its record"))
        })
    }

    /// Whether every stripe would keep k recorded, intact shards without this node's.
    fn can_spare(&self, spared: u64) -> bool {
        let nodes = self.world.network.nodes.lock();
        self.stripes().all(|(id, stripe)| {
            let kept = |(index, node): &(u32, &u64)| {
                **node != spared && nodes.get(node).is_some_and(|node| node.has(id, *index))
            };
            (0..).zip(&stripe.nodes).filter(kept).count() >= self.k
        })
    }

    async fn put(&mut self, key: String) {
        let stripes = 1 + self.world.dice.below(3) as u32;
        match self.world.put(&key, stripes).await {
            Ok(upload) => drop(self.objects.insert(key, (upload, stripes))),
            Err(Error::Refused(_) | Error::NotEnoughNodes { .. } | Error::NoSuchUpload) => {}
            Err(error) => panic!("a put failed: {error}"),
        }
    }

    async fn step(&mut self) {
        let (world, dice) = (&self.world, &self.world.dice);
        let key = dice.below(self.keys).to_string();
        let ids: Vec<u64> =
            world.network.nodes.lock().iter().filter(|(_, node)| !node.destroyed).map(|(id, _)| *id).collect();
        let id = ids[dice.below(ids.len())];
        let change = |change: &dyn Fn(&mut nodes::Node)| change(world.network.nodes.lock().get_mut(&id).unwrap());
        match dice.below(20) {
            0..6 => self.put(key).await,
            6..8 if self.objects.remove(&key).is_some() => {
                let request = v1::DeleteRequest { bucket: BUCKET.into(), key, condition: None };
                let deleted = world.ask(async |leader| leader.delete(request.clone()).await).await;
                assert!(matches!(deleted, Ok(_) | Err(Error::NoSuchObject(..))), "{deleted:?}");
            }
            8..11 => {
                change(&|node| node.running = false);
                let (network, dice) = (world.network.clone(), dice.clone());
                tokio::spawn(async move {
                    dice.pause(30_000).await;
                    let mut nodes = network.nodes.lock();
                    let node = nodes.get_mut(&id).unwrap();
                    (node.running, node.beat.incarnation) = (!node.destroyed, node.beat.incarnation + 1);
                });
            }
            11..13 if self.can_spare(id) => {
                change(&|node| (node.running, node.destroyed) = (false, true));
                let address = world.network.nodes.lock()[&id].beat.peer_url.clone();
                self.add_node(dice.mishap(0.5).then_some(address));
            }
            13..15 if self.can_spare(id) => change(&|node| {
                let victim = dice.below(node.shards.len().max(1));
                if let Some((&(stripe, index), shard)) = node.shards.iter_mut().nth(victim) {
                    shard.damaged = true;
                    node.beat.suspicions.push(v1::Suspicion { stripe: stripe.to_vec(), index, damaged: true });
                }
            }),
            15 => {
                let request = v1::DrainRequest { node: NodeId(id).to_string(), cancel: false };
                if world.ask(async |leader| leader.drain(request.clone()).await).await.is_ok()
                    && self.draining.insert(id)
                {
                    self.add_node(None);
                }
            }
            16 => drop(world.office.leader().inspect(|leader| leader.ended.cancel())),
            17 => self.add_node(None),
            18 => {
                let request = v1::WidenRequest { bucket: BUCKET.into(), key, n: 7, after: String::new() };
                let _refused_if_missing_or_too_few_nodes =
                    world.ask(async |leader| leader.widen(request.clone()).await).await;
            }
            _ => {}
        }
    }

    /// What is not yet as it should be, if anything.
    fn disorder(&self, status: &v1::ClusterStatus) -> Option<String> {
        let (nodes, disk) = (self.world.network.nodes.lock(), &self.world.network.disk);
        if let Some((id, _)) = nodes.iter().find(|(_, node)| !node.destroyed && node.beat.cluster == 0) {
            return Some(format!("node {id} has yet to join"));
        }
        let mut wanted = BTreeSet::new();
        for (id, stripe) in self.stripes() {
            let upload: UploadRecord = disk.get(&keys::upload(id.upload)).unwrap();
            let holders: BTreeSet<_> = stripe.nodes.iter().filter(|node| !self.draining.contains(node)).collect();
            let whole = holders.len() == codes::from_description(&upload.code).unwrap().n();
            for (index, node) in (0..).zip(&stripe.nodes) {
                let sound =
                    |node: &nodes::Node| node.has(id, index) && (id.index > 0 || node.labels.contains_key(&id.upload));
                if !whole || !nodes.get(node).is_some_and(sound) {
                    return Some(format!("shard {index} of {id} is not in order: {stripe:?}"));
                }
                wanted.insert((*node, id, index));
            }
        }
        let held = nodes
            .iter()
            .filter(|(_, node)| !node.destroyed)
            .flat_map(|(id, node)| node.shards.keys().map(|key| (*id, key.0, key.1)));
        if let Some(extra) = held.collect::<BTreeSet<_>>().difference(&wanted).next() {
            return Some(format!("a shard is left over: {extra:?}"));
        }
        let entries = disk.entries.lock();
        let objects =
            entries.range(keys::under(keys::OBJECTS)).map(|(_, value)| regrow_daemon::record::decode(value).unwrap());
        let current: Vec<_> = objects.map(|summary: v1::Summary| summary.upload).collect();
        assert_eq!(
            current,
            self.objects.values().map(|(upload, _)| upload.to_vec()).collect::<Vec<_>>(),
            "the catalog's objects"
        );
        let records: usize = self.objects.values().map(|(_, stripes)| 1 + *stripes as usize).sum();
        if entries.range(keys::under(keys::UPLOADS)).count() != records {
            return Some("the catalog has garbage".into());
        }
        (!status.is_healthy() || status.repair.as_ref().unwrap().pending > 0)
            .then(|| "the status is not at rest".into())
    }

    async fn converge(&self) {
        let give_up = Instant::now() + CONVERGE_WITHIN.max(CONVERGE_WITHIN_A_KEY * self.keys as u32);
        loop {
            let destroyed: Vec<u64> =
                self.world.network.nodes.lock().iter().filter(|(_, node)| node.destroyed).map(|(id, _)| *id).collect();
            let status = self.world.status().await;
            for id in destroyed.into_iter().filter(|&id| {
                status.nodes.iter().any(|node| node.id == NodeId(id).to_string() && node.recorded_shards == 0)
            }) {
                let _refused_while_needed = self.world.forget(id).await;
            }
            let Some(disorder) = self.disorder(&self.world.status().await) else { return };
            assert!(Instant::now() < give_up, "the cluster did not converge: {disorder}\n{status:#?}");
            sleep(Duration::from_secs(5)).await;
        }
    }

    async fn lose_the_catalog(&mut self) {
        let leader = self.world.office.leader().unwrap();
        leader.ended.cancel();
        leader.finished().await;
        self.world.network.disk.entries.lock().clear();
        sleep(Duration::from_secs(5)).await;
        let leader = self.world.office.leader().unwrap();
        let refusal = leader.check_ready();
        assert!(matches!(refusal, Err(Error::NeedsRecovery(_))), "{refusal:?} with {:?}", leader.cluster.lock());
        leader.recover(v1::RecoverRequest::default()).await.unwrap();
        // Which nodes were draining is known to the catalog alone.
        self.draining.clear();
    }
}

async fn simulate(seed: u64, nodes: usize, keys: usize, steps: usize) {
    let dice = Dice::new(seed);
    let code = codes::from_profile(&PROFILES[dice.below(PROFILES.len())].parse().unwrap()).unwrap();
    let (zones, k) = (1 + dice.below(4), code.k());
    let mut run = Run {
        world: World::start(code, dice.clone(), None),
        objects: BTreeMap::new(),
        keys,
        zones,
        k,
        draining: BTreeSet::new(),
    };
    (0..nodes + dice.below(4)).for_each(|_| run.add_node(None));
    sleep(Duration::from_secs(3)).await;
    let bucket = v1::CreateBucketRequest { bucket: BUCKET.into(), profile: String::new() };
    run.world.ask(async |leader| leader.create_bucket(bucket.clone()).await).await.unwrap();
    for key in 0..keys / 2 {
        run.put(key.to_string()).await;
    }

    dice.stormy.store(true, Ordering::Relaxed);
    for _ in 0..steps {
        run.step().await;
        dice.pause(3000).await;
    }
    dice.stormy.store(false, Ordering::Relaxed);
    let calm = Instant::now();
    run.converge().await;
    println!("SEED={seed}: {} objects in order {:.0?} after the storm", run.objects.len(), calm.elapsed());
    if seed.is_multiple_of(4) {
        run.lose_the_catalog().await;
        run.converge().await;
    }
}

fn run_seeds(seeds: std::ops::Range<u64>, nodes: usize, keys: usize, steps: usize) {
    let chosen = std::env::var("SEED").ok().map(|seed| seed.parse::<u64>().expect("SEED is a number"));
    for seed in chosen.map_or(seeds, |seed| seed..seed + 1) {
        let outcome = std::panic::catch_unwind(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
            nodes::VIOLATION.set(None);
            runtime.unwrap().block_on(simulate(seed, nodes, keys, steps));
            assert_eq!(nodes::VIOLATION.take(), None);
        });
        assert!(outcome.is_ok(), "SEED={seed} failed");
    }
}

#[test]
fn the_cluster_converges_after_every_storm() {
    run_seeds(0..16, 7, 12, 50);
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
#[ignore = "takes a few minutes"]
fn a_thousand_nodes_converge() {
    run_seeds(0..1, 1000, 4000, 400);
}
