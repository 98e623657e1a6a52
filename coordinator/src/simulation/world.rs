//! A simulated cluster: the real leader, its nodes' heartbeats, and a client.

use std::{sync::Arc, time::Duration};

use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::{NodeId, UploadId},
    v1,
};
use tokio::time::sleep;

use super::{
    Dice,
    disk::Disk,
    nodes::{Network, Node, digest},
};
use crate::{
    Policy,
    catalog::backend::Store,
    error::{Error, Result},
    leader::{Clock, Leader},
    service::Office,
};

pub const BUCKET: &str = "b";
const NODE_CAPACITY: u64 = 1 << 40;

pub struct World {
    pub network: Network,
    pub office: Office,
    pub dice: Dice,
}

impl World {
    /// Starts a coordinator on `store`, or on the simulated disk.
    pub fn start(code: Code, dice: Dice, store: Option<Box<dyn Store>>) -> Self {
        let policy = Policy {
            code,
            suspect_after: Duration::from_secs(4),
            lost_after: Duration::from_secs(12),
            grace: Duration::from_secs(if store.is_some() { 3600 } else { 8 }),
            upload_expiry: Duration::from_secs(20),
            audit_every: Duration::from_secs(45),
            repair_limit: None,
            rebalance_slack: 4 << 20,
        };
        let network = Network { nodes: Arc::default(), disk: Disk::new(dice.clone()), dice: dice.clone() };
        let store = store.unwrap_or_else(|| Box::new(network.disk.clone()));
        let world = Self { network: network.clone(), office: Office::vacant(), dice: dice.clone() };
        let (office, clock) = (world.office.clone(), Clock::starting_at(1_000_000));
        tokio::spawn(async move {
            loop {
                let term = async {
                    Leader::start(
                        store.try_lead().await?,
                        policy.clone(),
                        Arc::new(network.clone()),
                        clock,
                        dice.below(1 << 32) as u64,
                    )
                    .await
                };
                if let Ok(leader) = term.await {
                    office.set(Ok(leader.clone()));
                    leader.finished().await;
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
        let mut nodes = self.network.nodes.lock();
        let id = nodes.len() as u64 + 1;
        let peer_url = address.unwrap_or_else(|| format!("node-{id}"));
        let mut node = Node::default();
        (node.running, node.beat) = (true, v1::HeartbeatRequest { node: id, zone, peer_url, ..Default::default() });
        nodes.insert(id, node);
        tokio::spawn(beat(self.network.clone(), self.office.clone(), id));
        id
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
        self.ask(async |leader| Ok(leader.status())).await.unwrap()
    }

    /// Writes an object of full stripes as a client would. It may give up before it commits.
    pub async fn put(&self, key: &str, stripes: u32) -> Result<UploadId> {
        let begin = v1::BeginRequest { bucket: BUCKET.into(), key: key.into(), ..Default::default() };
        let ticket = self.ask(async |leader| leader.begin(begin.clone()).await).await?;
        let (id, code) = (UploadId::parse(&ticket.upload)?, codes::from_description(&ticket.code)?);
        let mut record = v1::RecordRequest { upload: ticket.upload.clone(), ..Default::default() };
        for first in (0..stripes).step_by(64) {
            if first > 0 {
                self.ask(async |leader| leader.record(record.clone()).await).await?;
            }
            let place = v1::PlaceRequest { upload: id.to_vec(), stripes: (stripes - first).min(64), avoid: Vec::new() };
            let placements = self.ask(async |leader| leader.place(place.clone()).await).await?.stripes;
            let write = |(index, placement): (u32, v1::Placement)| {
                self.write_stripe(id, &code, index, ticket.stripe_len, placement.nodes)
            };
            record.stripes = (first..).zip(placements).map(write).collect::<Result<_>>()?;
        }
        if self.dice.mishap(0.1) {
            return Err(Error::Refused("the client died".into()));
        }
        let size = u64::from(stripes) * u64::from(ticket.stripe_len);
        let content = v1::Content { size, md5: vec![0; 16], blake3: vec![0; 32], ..Default::default() };
        let commit = v1::CommitRequest { record: Some(record), content: Some(content), condition: None };
        self.ask(async |leader| leader.commit(commit.clone()).await).await.map(|_| id)
    }

    fn write_stripe(
        &self,
        id: UploadId,
        code: &Code,
        index: u32,
        data_len: u32,
        mut nodes: Vec<u64>,
    ) -> Result<v1::Stripe> {
        nodes.resize(code.n(), 0);
        let digests = (0..code.n() as u32).map(|shard| digest(id.stripe(0, index), shard)).collect();
        let mut stripe = v1::Stripe { part: 0, index, data_len, data_crc: 0, nodes, digests };
        let (info, mut all) = (stripe.info(id, code.description()), self.network.nodes.lock());
        for (shard, slot) in (0..).zip(&mut stripe.nodes) {
            let stored = all.get_mut(slot).filter(|node| node.running).map(|node| node.store(&info, shard));
            // A node may store its shard and have its answer lost.
            if stored.is_none() || self.dice.mishap(0.03) {
                *slot = 0;
            }
        }
        let enough = stripe.nodes.iter().filter(|&&node| node != 0).count() >= codes::write_quorum(code);
        enough.then_some(stripe).ok_or_else(|| Error::Refused("too few shards were stored".into()))
    }

    pub async fn forget(&self, node: u64) -> Result<()> {
        self.ask(async |leader| leader.forget(v1::NodeName { node: NodeId(node).to_string() }).await).await.map(drop)
    }
}

async fn beat(network: Network, office: Office, id: u64) {
    loop {
        network.dice.pause(1600).await;
        let beat = match &network.nodes.lock()[&id] {
            node if node.destroyed => return,
            node if !node.running => continue,
            node => {
                let stored_bytes = node.shards.len() as u64 * (2 << 20);
                let (shards, free_bytes) = (node.shards.len() as u64, NODE_CAPACITY - stored_bytes);
                v1::HeartbeatRequest { shards, stored_bytes, free_bytes, ..node.beat.clone() }
            }
        };
        let Some(leader) = office.leader().ok().filter(|_| !network.dice.mishap(0.1)) else { continue };
        let sent = beat.suspicions.len();
        if let Ok(answer) = leader.heartbeat(beat).await {
            let mut nodes = network.nodes.lock();
            let node = nodes.get_mut(&id).unwrap();
            node.beat.cluster = answer.cluster;
            node.beat.suspicions.drain(..sent);
            answer.mark.into_iter().for_each(|mark| node.raise_mark(mark));
        }
    }
}
