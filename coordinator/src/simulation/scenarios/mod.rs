//! One test for each fault that needs a particular order of events, on virtual time and a network
//! that loses nothing.

mod access;
mod amending;
mod clocks;
mod collection;
mod commits;
mod expiry;
mod handover;
mod hosts;
mod index;
mod liveness;
mod recovery;
mod repair;
mod restarts;
mod retries;
mod undecided;
mod writing;

use std::{
    ops::{Deref, Sub},
    sync::atomic::Ordering,
    time::Duration,
};

use regrow_proto::{
    codes,
    id::{NodeId, UploadId},
    v1,
};
use tokio::time::{Instant, sleep};

use super::{
    Dice, index_oracle,
    network::VIOLATION,
    world::{BUCKET, World, policy},
};
use crate::{
    Policy,
    catalog::{keys, records::UploadRecord},
};

const SECOND: Duration = Duration::from_secs(1);

/// A cluster of the default profile, with the bucket `b`. Its nodes are numbered from 1.
struct Scene(World);

/// What the present term has read.
#[derive(Clone, Copy, Debug)]
struct Effort {
    records: u64,
    inventories: u64,
}

impl Sub for Effort {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { records: self.records - earlier.records, inventories: self.inventories - earlier.inventories }
    }
}

impl Scene {
    async fn new(nodes: usize) -> Self {
        Self::with(nodes, |_| ()).await
    }

    async fn with(nodes: usize, adjust: impl FnOnce(&mut Policy)) -> Self {
        let mut policy = policy(codes::from_profile(&Default::default()).unwrap());
        // Shards move only when a test gives them cause to.
        policy.rebalance_slack = u64::MAX;
        adjust(&mut policy);
        let scene = Self(World::start(policy, Dice::new(1), None));
        scene.add_nodes(nodes).await;
        scene.create_bucket(BUCKET).await;
        let all_have_it = async || {
            scene.network.nodes.lock().values().all(|node| node.bucket_pages.values().any(|page| !page.body.is_empty()))
        };
        scene.within(10, "every node has the list of buckets", all_have_it).await;
        scene
    }

    async fn add_nodes(&self, count: usize) {
        (0..count).for_each(|_| _ = self.add_node(String::new(), None));
        sleep(3 * SECOND).await;
    }

    /// Adds a node on the host of each letter.
    async fn add_nodes_on(&self, hosts: &str) {
        for host in hosts.chars() {
            self.node(self.add_node(String::new(), None), |node| node.beat.host = host.into());
        }
        sleep(3 * SECOND).await;
    }

    /// Puts objects of one stripe, under the keys 0, 1, 2 and so on.
    async fn fill(&self, count: usize) -> Vec<UploadId> {
        let mut uploads = Vec::new();
        for key in 0..count {
            uploads.push(self.put(&key.to_string(), 1).await.unwrap());
        }
        self.until_healthy().await;
        uploads
    }

    /// Waits for something to hold, and fails if it takes more than so many seconds.
    async fn within(&self, seconds: u32, what: &str, holds: impl AsyncFn() -> bool) {
        let give_up = Instant::now() + seconds * SECOND;
        while !holds().await {
            assert!(
                Instant::now() < give_up,
                "not within {seconds} s: {what}\n{:#?}",
                self.office.leader().map(|leader| leader.status_reporter().status())
            );
            sleep(SECOND / 10).await;
        }
    }

    async fn until_healthy(&self) {
        self.within(60, "the cluster is healthy", async || self.status().await.is_healthy()).await;
    }

    /// Waits until every node has stored that it has heard of all deletions.
    async fn until_caught_up(&self) {
        let have_caught_up = async || self.status().await.nodes.iter().all(|node| node.caught_up);
        self.within(60, "all nodes have caught up", have_caught_up).await;
    }

    async fn node_status(&self, id: u64) -> v1::NodeStatus {
        self.status().await.nodes.into_iter().find(|node| node.id == NodeId(id).to_string()).unwrap()
    }

    async fn until_node_is(&self, id: u64, state: &str, seconds: u32) {
        self.within(seconds, &format!("node {id} is {state}"), async || self.node_status(id).await.state == state)
            .await;
    }

    async fn has_notice(&self, words: &str) -> bool {
        self.status().await.notices.iter().any(|notice| notice.contains(words))
    }

    async fn shards_rebuilt(&self) -> u64 {
        self.status().await.repair.unwrap().shards_rebuilt
    }

    fn upload(&self, id: UploadId) -> Option<UploadRecord> {
        self.network.disk.get(&keys::upload(id))
    }

    /// The nodes that the catalog names for an upload's first stripe.
    fn holders(&self, id: UploadId) -> Vec<u64> {
        self.network.disk.get::<v1::Stripe>(&keys::stripe(id.stripe(0, 0))).unwrap().nodes
    }

    /// The nodes that really have a shard of an upload.
    fn nodes_with(&self, id: UploadId) -> Vec<u64> {
        let nodes = self.network.nodes.lock();
        nodes.iter().filter(|(_, node)| !node.is_destroyed() && node.has_shard_of(id)).map(|(id, _)| *id).collect()
    }

    fn effort(&self) -> Effort {
        let records = self.office.leader().unwrap().term().catalog().records_read();
        Effort { records, inventories: self.network.inventories.load(Ordering::Relaxed) }
    }

    fn check_index(&self) {
        assert_eq!(index_oracle::fault(&self.network.disk.entries.lock()), None);
    }

    async fn begin_in_parts(&self, key: &str) -> v1::UploadName {
        let begin = v1::BeginRequest { bucket: BUCKET.into(), key: key.into(), multipart: true, ..Default::default() };
        let ticket = self.ask(async |leader| leader.uploads().begin(begin.clone()).await).await.unwrap();
        v1::UploadName { bucket: BUCKET.into(), key: key.into(), upload: ticket.upload }
    }

    /// Stores a part of one stripe.
    async fn put_part(&self, name: &v1::UploadName, number: u32) {
        let ticket = self.ask(async |leader| leader.uploads().begin_part(name.clone()).await).await.unwrap();
        let (record, content) = self.write_part(&ticket, 1).await.unwrap();
        let part = v1::CommitPartRequest { number, part: ticket.part, record: Some(record), content: Some(content) };
        self.ask(async |leader| leader.uploads().commit_part(part.clone()).await).await.unwrap();
    }

    async fn complete_with(&self, name: &v1::UploadName, numbers: &[u32]) {
        let parts = numbers.iter().map(|&number| v1::complete_request::Choice { number, md5: vec![0; 16] }).collect();
        let request = v1::CompleteRequest { name: Some(name.clone()), parts, ..Default::default() };
        self.ask(async |leader| leader.uploads().complete(request.clone()).await).await.unwrap();
    }

    /// Ends a term every `term` seconds, for `seconds` in all.
    async fn hold_elections(&self, term: u32, seconds: u32) {
        for _ in 0..seconds / term {
            sleep(term * SECOND).await;
            self.end_term().await;
        }
    }
}

impl Deref for Scene {
    type Target = World;

    fn deref(&self) -> &World {
        &self.0
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        let violation = VIOLATION.take();
        assert!(violation.is_none() || std::thread::panicking(), "{violation:?}");
    }
}
