//! A simulated cluster: the real leader, its nodes' heartbeats, and a client.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use regrow_catalog::backend::CatalogService;
use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::{NodeId, UploadId},
    v1::{self, decide_request::Decision},
};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Dice,
    disk::Entries,
    network::Network,
    nodes::{Node, State, digest},
};
use crate::{
    Policy,
    error::{Error, Result},
    leader::Leader,
    service::Office,
    term::{Clock, Environment, WallClock},
};

pub const BUCKET: &str = "b";
const SMALL_LEN: u32 = 1000;

pub struct World {
    pub network: Network,
    pub office: Office,
    pub dice: Dice,
    /// The real time of day. Setting it lets time pass that no steady clock counts.
    pub clock: Arc<Mutex<Clock>>,
    /// How far the coordinator's clock is ahead of that.
    pub clock_skew_ms: Arc<AtomicI64>,
}

/// An upload whose shards are stored, and which its writer holds.
pub struct Staged {
    pub id: UploadId,
    pub commit: v1::CommitRequest,
    _holding: AbortOnDropHandle<()>,
}

pub fn policy(code: Code) -> Policy {
    Policy {
        default_profile: crate::CodeChoice::Fixed(code),
        copies_up_to: 64 << 10,
        suspect_after: Duration::from_secs(4),
        lost_after: Duration::from_secs(12),
        grace: Duration::from_secs(8),
        upload_expiry: Duration::from_secs(20),
        remember_deletions: Duration::from_secs(3600),
        audit_every: Duration::from_secs(45),
        repair_limit: None,
        rebalance_slack: 4 << 20,
    }
}

impl World {
    /// Starts a coordinator on `store`, or on the simulated disk.
    pub fn start(policy: Policy, dice: Dice, store: Option<Arc<dyn CatalogService>>) -> Self {
        let network = Network::new(&dice);
        let store = store.unwrap_or_else(|| Arc::new(network.disk.clone()));
        let clock = Arc::new(Mutex::new(Clock::starting_at(1_700_000_000_000)));
        let clock_skew_ms = Arc::<AtomicI64>::default();
        let world = Self {
            network: network.clone(),
            office: Office::vacant(),
            dice: dice.clone(),
            clock: clock.clone(),
            clock_skew_ms: clock_skew_ms.clone(),
        };
        let wall_clock: WallClock =
            Arc::new(move || clock.lock().now_ms().saturating_add_signed(clock_skew_ms.load(Ordering::Relaxed)));
        let office = world.office.clone();
        tokio::spawn(async move {
            loop {
                let term = async {
                    let lead = store.try_lead().await?;
                    let environment = Environment {
                        policy: policy.clone(),
                        fleet: Arc::new(network.clone()),
                        wall_clock: wall_clock.clone(),
                        seed: dice.below(1 << 32) as u64,
                        witnessed: None,
                    };
                    Leader::start(lead, environment).await
                };
                if let Ok(leader) = term.await {
                    office.set(Ok(leader.clone()));
                    leader.term().finished().await;
                }
                // Never at once, so that a test that ends a term can erase the disk before the next.
                sleep(Duration::from_millis(1)).await;
                dice.pause(if dice.mishap(0.5) { 20_000 } else { 200 }).await;
            }
        });
        world
    }

    /// Starts a node with an empty disk, and returns its id.
    pub fn add_node(&self, zone: String, address: Option<String>) -> u64 {
        let id = self.network.add_node(zone, address);
        tokio::spawn(beat(self.network.clone(), self.office.clone(), self.clock.clone(), id));
        id
    }

    pub fn node<T>(&self, id: u64, look: impl FnOnce(&mut Node) -> T) -> T {
        look(self.network.nodes.lock().get_mut(&id).unwrap())
    }

    pub fn set_state(&self, id: u64, state: State) {
        self.node(id, |node| node.enter(state));
    }

    /// Ends the term, if there is one, and waits until its work has stopped.
    pub async fn end_term(&self) {
        if let Ok(leader) = self.office.leader() {
            leader.term().end();
            leader.term().finished().await;
        }
    }

    /// Repeats a call until a leader has answered it.
    pub async fn ask<T, F: Future<Output = Result<T>>>(&self, call: impl Fn(Arc<Leader>) -> F) -> Result<T> {
        loop {
            match async { call(self.office.ready()?).await }.await {
                Err(Error::Unavailable(_)) => sleep(Duration::from_millis(300)).await,
                answer => return answer,
            }
        }
    }

    pub async fn status(&self) -> v1::ClusterStatus {
        self.ask(async |leader| Ok(leader.status_reporter().status())).await.unwrap()
    }

    pub async fn create_bucket(&self, name: &str) {
        let bucket = v1::CreateBucketRequest { bucket: name.into(), profile: String::new() };
        self.ask(async |leader| leader.bucket_admin().create_bucket(bucket.clone()).await).await.unwrap();
    }

    /// Writes an object of full stripes as a client would. It may give up before it commits.
    pub async fn put(&self, key: &str, stripes: u32) -> Result<UploadId> {
        let staged = self.stage(key, stripes).await?;
        if self.dice.mishap(0.1) {
            return Err(Error::Refused("the client died".into()));
        }
        self.commit(&staged).await.map(|()| staged.id)
    }

    /// It leaves its last stripes for the commit to record.
    pub async fn stage(&self, key: &str, stripes: u32) -> Result<Staged> {
        self.stage_stripes(key, stripes, None).await
    }

    /// Writes an object that is small enough to be stored as whole copies.
    pub async fn put_small(&self, key: &str) -> Result<UploadId> {
        let staged = self.stage_stripes(key, 1, Some(SMALL_LEN)).await?;
        self.commit(&staged).await.map(|()| staged.id)
    }

    /// The stripes are full, unless they are given a length.
    async fn stage_stripes(&self, key: &str, stripes: u32, len: Option<u32>) -> Result<Staged> {
        let size = len.map(|len| u64::from(len * stripes));
        let begin = v1::BeginRequest { bucket: BUCKET.into(), key: key.into(), size, ..Default::default() };
        let mut ticket = self.ask(async |leader| leader.uploads().begin(begin.clone()).await).await?;
        ticket.stripe_len = len.unwrap_or(ticket.stripe_len);
        let id = UploadId::parse(&ticket.upload)?;
        let holding = self.hold(id, ticket.hold_every_ms);
        let (record, content) = self.write_part(&ticket, stripes).await?;
        let commit = v1::CommitRequest { record: Some(record), content: Some(content), condition: None };
        Ok(Staged { id, commit, _holding: holding })
    }

    /// Stores a part's stripes. Returns those that are left to record, and the part's content.
    pub async fn write_part(&self, ticket: &v1::Ticket, stripes: u32) -> Result<(v1::RecordRequest, v1::Content)> {
        let mut record = v1::RecordRequest { upload: ticket.upload.clone(), ..Default::default() };
        for first in (0..stripes).step_by(64) {
            if first > 0 {
                self.ask(async |leader| leader.uploads().record(record.clone()).await).await?;
            }
            let count = (stripes - first).min(64);
            let place = v1::PlaceRequest { upload: ticket.upload.clone(), stripes: count, ..Default::default() };
            let placements = self.ask(async |leader| leader.uploads().place(place.clone()).await).await?.stripes;
            let write = |(index, placement): (u32, v1::Placement)| self.write_stripe(ticket, index, placement.nodes);
            record.stripes = (first..).zip(placements).map(write).collect::<Result<_>>()?;
        }
        let size = u64::from(stripes) * u64::from(ticket.stripe_len);
        Ok((record, v1::Content { size, md5: vec![0; 16], blake3: vec![0; 32], ..Default::default() }))
    }

    /// Records a staged upload's last stripes, as today's client does after a second.
    pub async fn record(&self, staged: &Staged) -> Result<()> {
        self.ask(async |leader| leader.uploads().record(staged.commit.record.clone().unwrap()).await).await.map(drop)
    }

    pub async fn commit(&self, staged: &Staged) -> Result<()> {
        self.ask(async |leader| leader.uploads().commit(staged.commit.clone()).await).await.map(drop)
    }

    /// Renews a hold on an upload until the handle is dropped.
    pub fn hold(&self, id: UploadId, every_ms: u32) -> AbortOnDropHandle<()> {
        let office = self.office.clone();
        let renew = async move || office.leader()?.uploads().hold(v1::HoldRequest { upload: id.to_vec() }).await;
        AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                let renewed = renew().await.is_ok();
                sleep(Duration::from_millis(if renewed { every_ms.into() } else { 250 })).await;
            }
        }))
    }

    fn write_stripe(&self, ticket: &v1::Ticket, index: u32, mut nodes: Vec<u64>) -> Result<v1::Stripe> {
        let id = UploadId::parse(&ticket.upload)?;
        let code = codes::from_description(&ticket.code)?;
        nodes.resize(code.n(), 0);
        let digests = (0..code.n() as u32).map(|shard| digest(id.stripe(ticket.part, index), shard)).collect();
        let mut stripe =
            v1::Stripe { part: ticket.part, index, data_len: ticket.stripe_len, data_crc: 0, nodes, digests };
        let info = stripe.info(id, code.description());
        let mut all = self.network.nodes.lock();
        for (shard, slot) in (0..).zip(&mut stripe.nodes) {
            let stored = all.get_mut(slot).filter(|node| node.serves()).map(|node| node.store(&info, shard));
            // A node may store its shard and have its answer lost.
            if stored.is_none() || self.dice.mishap(0.03) {
                *slot = 0;
            }
        }
        let enough = stripe.nodes.iter().filter(|&&node| node != 0).count() >= codes::write_quorum(&code);
        enough.then_some(stripe).ok_or_else(|| Error::Refused("too few shards were stored".into()))
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        let request = v1::DeleteRequest { bucket: BUCKET.into(), key: key.into(), ..Default::default() };
        self.ask(async |leader| leader.uploads().delete(request.clone()).await).await.map(drop)
    }

    pub async fn forget(&self, node: u64) -> Result<()> {
        self.ask(async |leader| leader.node_admin().forget(v1::NodeName { node: NodeId(node).to_string() }).await)
            .await
            .map(drop)
    }

    /// The upload of a key's object.
    pub async fn current(&self, key: &str) -> Option<UploadId> {
        self.ask(async |leader| leader.uploads().current(BUCKET, key).await).await.ok()
    }

    /// Publishes or discards a key's undecided objects.
    pub async fn decide(&self, decision: Decision, key: &str) -> v1::DecisionReport {
        let request = v1::DecideRequest {
            decision: decision.into(),
            bucket: BUCKET.into(),
            key: key.into(),
            ..Default::default()
        };
        self.ask(async |leader| leader.catalog_recovery().decide(request.clone()).await).await.unwrap().report.unwrap()
    }

    /// Ends the term, changes the catalog behind the coordinator's back, and waits for the next
    /// term to have heard from the nodes.
    pub async fn tamper(&self, change: impl FnOnce(&mut Entries)) -> Arc<Leader> {
        self.change_between_terms(change).await;
        sleep(Duration::from_secs(5)).await;
        self.office.leader().unwrap()
    }

    pub async fn change_between_terms(&self, change: impl FnOnce(&mut Entries)) {
        // A term that is just starting would write over the change.
        while self.office.leader().is_err() {
            sleep(Duration::from_millis(10)).await;
        }
        self.end_term().await;
        change(&mut self.network.disk.entries.lock());
    }
}

async fn beat(network: Network, office: Office, clock: Arc<Mutex<Clock>>, id: u64) {
    loop {
        network.dice.pause(1600).await;
        let beat = match &network.nodes.lock()[&id] {
            node if node.is_destroyed() => return,
            node => {
                let time_ms = Some(clock.lock().now_ms().saturating_add_signed(node.clock_skew_ms));
                node.heartbeat().map(|beat| v1::HeartbeatRequest { time_ms, ..beat })
            }
        };
        let leader = office.leader().ok().filter(|_| !network.dice.mishap(0.1));
        let Some((beat, leader)) = beat.zip(leader) else { continue };
        let (sent, process) = (beat.suspicions.len(), beat.process);
        if let Ok(answer) = leader.heartbeat(beat).await {
            let mut nodes = network.nodes.lock();
            let node = nodes.get_mut(&id).unwrap();
            node.beat.cluster = answer.cluster;
            // An answer does not outlive the process that asked.
            if node.beat.process == process {
                node.raise_deletion_marks(answer.deletion_marks.as_ref());
            }
            node.beat.suspicions.drain(..sent);
            answer.mark.into_iter().for_each(|mark| node.raise_mark(mark));
        }
    }
}
