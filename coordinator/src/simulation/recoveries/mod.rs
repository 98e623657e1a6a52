//! Seeded histories of puts, deletions and recoveries, each checked against a model.
//!
//! Nodes stay away for longer than deletions are remembered, and come back alone or together, before a recovery or
//! after it. Nodes and the catalog are set back to snapshots. No recovery may publish what was deleted, or lose what
//! was not, and one that follows only the loss of the catalog and a host must leave nothing undecided.
//!
//! One node is spared all faults, as no recovery can know more than the nodes that it reads.
//! Set `SEED` to run one seed.

mod model;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use regrow_proto::{
    codes,
    v1::{self, decide_request::Decision},
};
use tokio::time::sleep;

use self::model::{Model, Object, published, undecided};
use super::{
    Dice,
    disk::{Disk, Entries},
    nodes::{Snapshot, State},
    run_seeds,
    world::{BUCKET, World, policy},
};
use crate::{
    catalog::{keys, records::UploadRecord},
    error::Error,
};

const PROFILES: [&str; 4] = ["rs:n=3,k=1", "rs:n=2,k=1", "rs:n=4,k=2", "nmbr:n=6,k=4,d=5"];
const NODES: u64 = 9;
const HOSTS: u64 = 3;
const SPARED_NODE: u64 = 1;
const KEYS: usize = 12;
const STEPS: usize = 60;
const SECOND: Duration = Duration::from_secs(1);
const REMEMBER_DELETIONS: Duration = Duration::from_secs(40);

struct Run {
    world: World,
    model: Model,
    node_snapshots: BTreeMap<u64, Snapshot>,
    catalog_snapshot: Entries,
    /// How often a recovery has left an upload undecided that had in truth been deleted.
    kept_from_coming_back: usize,
}

/// What becomes of the catalog before a recovery.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Catalog {
    Intact,
    Lost,
    Snapshot,
}

fn nodes_of(host: u64) -> impl Iterator<Item = u64> {
    (1..=NODES).filter(move |&node| node % HOSTS == host && node != SPARED_NODE)
}

impl Run {
    fn disk(&self) -> &Disk {
        &self.world.network.disk
    }

    fn below(&self, bound: u64) -> u64 {
        self.world.dice.below(bound as usize) as u64
    }

    fn any_key(&self) -> String {
        self.world.dice.below(KEYS).to_string()
    }

    /// One node, or those of one host.
    fn some_nodes(&self) -> Vec<u64> {
        if self.below(2) == 0 { nodes_of(self.below(HOSTS)).collect() } else { vec![2 + self.below(NODES - 1)] }
    }

    fn start(&self, nodes: impl IntoIterator<Item = u64>) {
        for node in nodes.into_iter().filter(|&node| self.world.node(node, |node| node.state) == State::Stopped) {
            self.world.set_state(node, State::Serving);
        }
    }

    fn stop(&self, nodes: impl IntoIterator<Item = u64>) {
        nodes.into_iter().for_each(|node| self.world.set_state(node, State::Stopped));
    }

    /// What the catalog and the nodes have of an object, for a failure's message.
    fn describe(&self, object: Object) -> String {
        let upload: Option<UploadRecord> = self.disk().get(&keys::upload(object.id));
        let mut lines = vec![format!("{:?}", upload.map(|upload| (upload.state(), upload.in_doubt, upload.changed())))];
        for (id, node) in self.world.network.nodes.lock().iter() {
            let label = node.labels.get(&object.id).map(|label| (label.retired, label.amended));
            lines.push(format!("node {id}, {:?}: label {label:?}, {:?}", node.state, node.deletion_marks));
        }
        lines.join("\n")
    }

    async fn step(&mut self) {
        match self.below(20) {
            0..6 => self.put(self.any_key()).await,
            6..9 => self.delete(self.any_key()).await,
            9..11 => self.stop(self.some_nodes()),
            11 => self.start(self.some_nodes()),
            12 => sleep(2 * REMEMBER_DELETIONS).await,
            13 => self.take_snapshots(),
            14 => self.world.end_term().await,
            15..18 => self.recover_from_anything().await,
            18 => self.recover_from_the_loss_of_a_host().await,
            _ => self.decide().await,
        }
        self.world.dice.pause(2000).await;
        self.model.check(self.disk());
    }

    async fn put(&mut self, key: String) {
        let replaced = self.world.current(&key).await;
        let put = if self.below(2) == 0 { self.world.put_small(&key).await } else { self.world.put(&key, 1).await };
        // Too few nodes may be up.
        let Ok(id) = put else { return };
        let upload: UploadRecord = self.disk().get(&keys::upload(id)).unwrap();
        self.model.ended.extend(replaced);
        self.model.live.insert(key, Object { id, k: codes::from_description(&upload.code).unwrap().k() });
    }

    async fn delete(&mut self, key: String) {
        let Some(id) = self.world.current(&key).await else { return };
        self.world.delete(&key).await.unwrap();
        self.model.ended.insert(id);
        self.model.live.retain(|_, object| object.id != id);
    }

    fn take_snapshots(&mut self) {
        self.catalog_snapshot = self.world.network.disk.entries.lock().clone();
        for node in self.some_nodes() {
            self.node_snapshots.insert(node, self.world.node(node, |node| node.snapshot()));
        }
    }

    /// Settles one undecided key, as an operator who knows the truth would.
    async fn decide(&mut self) {
        let all = undecided(self.disk());
        let Some(key) = all.values().next() else { return };
        match self.model.live.get(key).filter(|object| all.contains_key(&object.id)) {
            Some(object) => {
                let replaced = self.world.current(key).await;
                assert_eq!(self.world.decide(Decision::Publish, key).await.published, 1);
                assert_eq!(self.world.current(key).await, Some(object.id));
                self.model.ended.extend(replaced);
            }
            None => assert!(self.world.decide(Decision::Discard, key).await.discarded > 0),
        }
    }

    async fn recover_from_anything(&mut self) {
        // Nobody sets a disk back, or exchanges the nodes that run, within moments of a deletion.
        sleep(20 * SECOND).await;
        self.start(self.some_nodes());
        if self.below(2) == 0 {
            self.stop(self.some_nodes());
        }
        if self.below(2) == 0 {
            for (&node, snapshot) in &self.node_snapshots {
                self.world.node(node, |node| node.restart_from(snapshot.clone()));
            }
        }
        self.recover([Catalog::Intact, Catalog::Lost, Catalog::Snapshot][self.below(3) as usize]).await;
    }

    /// The ordinary case, which takes no operator.
    async fn recover_from_the_loss_of_a_host(&mut self) {
        self.put_in_order().await;
        for _ in 0..3 {
            self.put(self.any_key()).await;
            self.delete(self.any_key()).await;
        }
        self.stop(nodes_of(self.below(HOSTS)));
        let objects = published(self.disk());
        let read = self.recover(if self.below(2) == 0 { Catalog::Lost } else { Catalog::Snapshot }).await;
        let restored = published(self.disk());
        for (key, object) in self.model.live.iter().filter(|(key, object)| objects.get(*key) == Some(&object.id)) {
            if object.is_recoverable_from(&self.world.network.nodes.lock(), &read) {
                assert_eq!(restored.get(key), Some(&object.id), "{key} was not restored:\n{}", self.describe(*object));
            }
        }
    }

    /// Starts all nodes, and does what `status` asks for until they have caught up.
    async fn put_in_order(&mut self) {
        self.start(1..=NODES);
        self.until("all nodes are up", |node| node.state == "up").await;
        self.recover(Catalog::Intact).await;
        while !undecided(self.disk()).is_empty() {
            self.decide().await;
        }
        sleep(20 * SECOND).await;
        self.until("all nodes have caught up", |node| node.caught_up).await;
    }

    async fn until(&self, what: &str, holds: impl Fn(&v1::NodeStatus) -> bool) {
        for _ in 0..300 {
            let nodes = self.world.status().await.nodes;
            if nodes.len() as u64 == NODES && nodes.iter().all(&holds) {
                return;
            }
            sleep(SECOND).await;
        }
        panic!("never: {what}\n{:#?}", self.world.status().await);
    }

    /// Recovers, and checks the outcome. Returns the nodes that were read.
    async fn recover(&mut self, catalog: Catalog) -> BTreeSet<u64> {
        let before = published(self.disk());
        if catalog == Catalog::Snapshot {
            // The orders that are on their way must not be checked against the snapshot.
            self.world.change_between_terms(Entries::clear).await;
            sleep(SECOND / 10).await;
        }
        let change = |entries: &mut Entries| match catalog {
            Catalog::Intact => {}
            Catalog::Lost => entries.clear(),
            Catalog::Snapshot => entries.clone_from(&self.catalog_snapshot),
        };
        let leader = self.world.tamper(change).await;
        let report = loop {
            match leader.catalog_recovery().recover(v1::RecoverRequest::default()).await {
                // A node that keeps restarting has to be lost or steady first.
                Err(Error::Refused(_)) => sleep(SECOND).await,
                outcome => break outcome.unwrap(),
            }
        };
        let read: BTreeSet<u64> = leader.roster().view().up().map(|member| member.id().0).collect();
        println!("{catalog:?} catalog, nodes {read:?}: {} objects, {} undecided", report.objects, report.undecided);

        self.model.check(self.disk());
        let (objects, undecided) = (published(self.disk()), undecided(self.disk()));
        assert_eq!((report.objects, report.undecided), (objects.len() as u64, undecided.len() as u64));
        for (key, object) in &self.model.live {
            let is_published = objects.get(key) == Some(&object.id);
            let was_published = catalog == Catalog::Intact && before.get(key) == Some(&object.id);
            assert!(is_published || !was_published, "{key} has left an intact catalog");
            let is_recoverable = object.is_recoverable_from(&self.world.network.nodes.lock(), &read);
            assert!(
                is_published || undecided.contains_key(&object.id) || !is_recoverable,
                "{key} was left out:\n{}",
                self.describe(*object)
            );
        }
        self.kept_from_coming_back += undecided.keys().filter(|id| self.model.ended.contains(id)).count();
        read
    }

    /// Checks that `--discard-unclaimed` publishes nothing, and spares what is undecided.
    async fn discard_unclaimed(&mut self) {
        self.start(1..=NODES);
        self.until("all nodes are up", |node| node.state == "up").await;
        let (objects, undecided_before) = (published(self.disk()), undecided(self.disk()));
        let request = v1::RecoverRequest { discard_unclaimed: true };
        self.world.ask(async |leader| leader.catalog_recovery().recover(request).await).await.unwrap();
        assert!(published(self.disk()).iter().all(|(key, id)| objects.get(key) == Some(id)));
        let is_live = |id| self.model.live.values().any(|object| object.id == id);
        let undecided = undecided(self.disk());
        assert!(undecided_before.into_keys().filter(|&id| is_live(id)).all(|id| undecided.contains_key(&id)));
        // What snapshots have left of a live object may be too little, and then it goes.
        let all = (1..=NODES).collect();
        self.model.live.retain(|_, object| object.is_recoverable_from(&self.world.network.nodes.lock(), &all));
        self.model.check(self.disk());
    }
}

/// Returns how often it has kept a deleted object from coming back.
async fn simulate(seed: u64) -> usize {
    let profile = PROFILES[seed as usize % PROFILES.len()];
    println!("SEED={seed}: {profile}");
    let mut policy = policy(codes::from_profile(&profile.parse().unwrap()).unwrap());
    policy.remember_deletions = REMEMBER_DELETIONS;
    let world = World::start(policy, Dice::new(seed), None);
    (1..=NODES).for_each(|node| _ = world.add_node(format!("host{}", node % HOSTS), None));
    sleep(3 * SECOND).await;
    world.create_bucket(BUCKET).await;
    let mut run = Run {
        world,
        model: Model::default(),
        node_snapshots: BTreeMap::new(),
        catalog_snapshot: Entries::new(),
        kept_from_coming_back: 0,
    };
    for key in 0..KEYS {
        run.put(key.to_string()).await;
    }
    run.take_snapshots();
    for _ in 0..STEPS {
        run.step().await;
    }
    run.discard_unclaimed().await;
    run.put_in_order().await;
    let objects = published(run.disk());
    assert!(run.model.live.iter().all(|(key, object)| objects.get(key) == Some(&object.id)));
    run.kept_from_coming_back
}

#[test]
fn every_recovery_agrees_with_what_was_put_and_deleted() {
    let kept: usize = run_seeds(0..4, simulate).into_iter().sum();
    assert!(kept > 0 || std::env::var_os("SEED").is_some(), "no deleted object came close to coming back");
}

#[test]
#[ignore = "takes a minute or two"]
fn many_more_recoveries_agree_with_what_was_put_and_deleted() {
    run_seeds(4..64, simulate);
}
