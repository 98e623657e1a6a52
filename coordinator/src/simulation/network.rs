//! The coordinator's calls to simulated nodes, over a network that loses and delays messages.

use std::{
    cell::Cell,
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use parking_lot::Mutex;
use regrow_proto::{
    amendment_order, codes,
    id::{RequestId, StripeId, UploadId},
    limits::{MAX_PAGE, at_most},
    v1::{self, fault::Kind, order::Method},
};
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::{
    Dice,
    disk::Disk,
    nodes::{Node, Nodes, State, digest},
};
use crate::{
    catalog::{keys, records::UploadRecord},
    fleet::Fleet,
};

/// Small, so that every audit takes many pages.
const INVENTORY_PAGE: usize = 7;
/// How long a call that needs a hung disk keeps its caller waiting.
const DEADLINE: Duration = Duration::from_secs(60);
/// The oldest that a probe may be when a deletion rests on it.
const PROBE_LIFETIME: Duration = Duration::from_secs(65);

thread_local! {
    /// A broken rule. Not a panic, which tokio would contain in the task of the message.
    pub static VIOLATION: Cell<Option<String>> = const { Cell::new(None) };
}

#[derive(Clone)]
pub struct Network {
    pub nodes: Arc<Mutex<Nodes>>,
    pub disk: Disk,
    pub dice: Dice,
    /// Labels for which this holds are lost on their way.
    pub loses_label: Arc<Mutex<LabelTest>>,
    /// Pages of inventories that have been asked for.
    pub inventories: Arc<AtomicU64>,
    /// When the coordinator last had word of each sound copy from a probe.
    shown: Arc<Mutex<BTreeMap<Copy, Instant>>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Copy {
    node: u64,
    stripe: StripeId,
    index: u32,
}

type LabelTest = fn(&v1::Label) -> bool;

fn lost() -> Status {
    Status::unavailable("no answer")
}

impl Network {
    /// Adds a node with an empty disk, which sends no heartbeats yet. Returns its id.
    pub fn add_node(&self, zone: String, address: Option<String>) -> u64 {
        let mut nodes = self.nodes.lock();
        let id = nodes.len() as u64 + 1;
        let peer_url = address.unwrap_or_else(|| format!("node-{id}"));
        nodes.insert(id, Node::new(v1::HeartbeatRequest { node: id, zone, peer_url, ..Default::default() }));
        id
    }

    pub fn new(dice: &Dice) -> Self {
        Self {
            nodes: Arc::default(),
            disk: Disk::new(dice.clone()),
            dice: dice.clone(),
            loses_label: Arc::new(Mutex::new(|_| false)),
            inventories: Arc::default(),
            shown: Arc::default(),
        }
    }

    /// A call that may be lost, arrive long after its caller gave up, or have its answer lost.
    async fn deliver<T: Send + 'static>(
        &self,
        node: u64,
        serve: impl FnOnce(&mut Nodes) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let nodes = self.nodes.clone();
        let dice = self.dice.clone();
        let late = self.dice.mishap(0.03);
        if self.dice.mishap(0.03) {
            self.dice.pause(3000).await;
            return Err(lost());
        }
        // A task of its own, as a message does not go away with its sender.
        let delivery = tokio::spawn(async move {
            dice.pause(if late { 40_000 } else { 30 }).await;
            let nodes = &mut *nodes.lock();
            if nodes[&node].answers_the_coordinator() { serve(nodes) } else { Err(lost()) }
        });
        let answer = if late { Err(lost()) } else { delivery.await.unwrap() };
        self.dice.pause(30).await;
        answer.and_then(|answer| if self.dice.mishap(0.03) { Err(lost()) } else { Ok(answer) })
    }

    /// A call that needs the node's disk.
    async fn call<T: Send + 'static>(
        &self,
        node: u64,
        serve: impl FnOnce(&mut Nodes) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        self.wait_for_disks(&[node]).await?;
        let if_the_disk_works = move |nodes: &mut Nodes| match nodes[&node].state {
            State::Hung | State::Failing => Err(Status::internal("the disk failed")),
            _ => serve(nodes),
        };
        self.deliver(node, if_the_disk_works).await
    }

    async fn wait_for_disks(&self, nodes: &[u64]) -> Result<(), Status> {
        let give_up = Instant::now() + DEADLINE;
        while nodes.iter().any(|node| self.nodes.lock()[node].state == State::Hung) {
            if Instant::now() > give_up {
                return Err(lost());
            }
            sleep(Duration::from_millis(500)).await;
        }
        Ok(())
    }

    /// A spare copy of a shard that is wanted may go only if a probe has just shown the recorded one.
    fn check_replacement_was_seen(&self, order: &v1::discard_request::Shard) {
        let stripe = StripeId::parse(&order.stripe).unwrap();
        let Some(node) = recorded_holder(&self.disk, stripe, order.index) else { return };
        let shown = self.shown.lock().get(&Copy { node, stripe, index: order.index }).copied();
        if shown.is_none_or(|shown| shown.elapsed() > PROBE_LIFETIME) {
            VIOLATION
                .set(Some(format!("a copy of shard {} of {stripe} went before node {node}'s was seen", order.index)));
        }
    }
}

/// The nodes that an order reads from.
fn senders(order: &v1::Order) -> &[v1::Seat] {
    let code = codes::from_description(&order.stripe.as_ref().unwrap().code).unwrap();
    match order.method() {
        Method::Regenerate => &order.sources[..order.receivers.len()],
        Method::Widen => &order.sources[..code.d() + 1],
        Method::Reconstruct => &order.sources[..code.k()],
        Method::Copy => &order.sources[..1],
        Method::Adopt | Method::Unspecified => &order.targets[..1],
    }
}

fn rebuild(nodes: &mut Nodes, order: &v1::Order) -> v1::Outcome {
    let mut info = order.stripe.clone().unwrap();
    let stripe = StripeId::parse(&info.id).unwrap();
    let newcomer = order.targets[0].node;
    let is_in_reach = |nodes: &Nodes, seat: &v1::Seat| seat.node == newcomer || nodes[&seat.node].serves();
    let fault = |seat: &v1::Seat, kind: Kind| v1::Fault {
        node: seat.node,
        index: seat.index,
        kind: kind.into(),
        ..Default::default()
    };
    let failed = |seat: &v1::Seat| {
        if !is_in_reach(nodes, seat) {
            return Some(fault(seat, Kind::Unreachable));
        }
        (!nodes[&seat.node].has(stripe, seat.index)).then(|| fault(seat, Kind::Damaged))
    };
    let mut outcome = v1::Outcome { faults: senders(order).iter().filter_map(failed).collect(), ..Default::default() };
    if outcome.faults.is_empty() {
        outcome.digest = digest(stripe, order.targets[0].index);
        info.digests.resize(codes::from_description(&info.code).unwrap().n(), Vec::new());
        info.digests[order.targets[0].index as usize].clone_from(&outcome.digest);
        for seat in &order.targets {
            if is_in_reach(nodes, seat) {
                nodes.get_mut(&seat.node).unwrap().store(&info, seat.index);
                outcome.stored.push(seat.index);
            }
        }
    }
    outcome
}

/// The node that the catalog counts on for a shard, if it wants the shard at all.
fn recorded_holder(disk: &Disk, stripe: StripeId, index: u32) -> Option<u64> {
    disk.get::<UploadRecord>(&keys::upload(stripe.upload)).filter(|upload| upload.wants(stripe.part))?;
    disk.get::<v1::Stripe>(&keys::stripe(stripe))?.nodes.get(index as usize).copied()
}

/// The rule that matters most: no shard goes while the catalog counts on it.
fn check_not_counted_on(disk: &Disk, node: u64, (stripe, index): (StripeId, u32)) {
    if disk.get::<UploadRecord>(&keys::upload(stripe.upload)).is_some_and(|upload| upload.state().is_withheld()) {
        VIOLATION.set(Some(format!("node {node} was told to delete shard {index} of {stripe}, which is withheld")));
    }
    if recorded_holder(disk, stripe, index) == Some(node) {
        VIOLATION
            .set(Some(format!("node {node} was told to delete shard {index} of {stripe}, which is recorded there")));
    }
}

#[async_trait]
impl Fleet for Network {
    async fn probe(&self, _: &str, _: RequestId, request: v1::ProbeRequest) -> Result<v1::Holdings, Status> {
        let id = request.node;
        let answer = self.call(id, move |nodes| {
            let node = nodes.get_mut(&id).unwrap();
            let mut holdings = Vec::new();
            for stripe in request.stripes.iter().map(|id| StripeId::parse(id).unwrap()) {
                let of_the_stripe = (stripe, 0)..(stripe, u32::MAX);
                node.shards.range_mut(of_the_stripe.clone()).for_each(|(_, shard)| shard.unreadable = false);
                holdings.extend(node.shards.range(of_the_stripe).map(|shard| node.holding(shard, false)));
            }
            Ok(v1::Holdings { holdings, ..Default::default() })
        });
        let answer = answer.await?;
        for holding in answer.holdings.iter().filter(|holding| holding.is_sound()) {
            let copy = Copy { node: id, stripe: StripeId::parse(&holding.stripe).unwrap(), index: holding.index };
            self.shown.lock().insert(copy, Instant::now());
        }
        Ok(answer)
    }

    async fn inventory(&self, _: &str, _: RequestId, request: v1::InventoryRequest) -> Result<v1::Holdings, Status> {
        self.inventories.fetch_add(1, Ordering::Relaxed);
        self.call(request.node, move |nodes| {
            let node = &nodes[&request.node];
            let deletion_marks = request.detail.then(|| node.deletion_marks.clone());
            let mut page = v1::Holdings { deletion_marks, ..Default::default() };
            let after = StripeId::parse(&request.after_stripe).unwrap_or(UploadId::new(0, 0).stripe(0, 0));
            for holding in node.shards.range((after, u32::MAX)..).map(|shard| node.holding(shard, request.detail)) {
                if page.holdings.len() >= INVENTORY_PAGE
                    && page.holdings.last().is_some_and(|last| last.stripe != holding.stripe)
                {
                    page.more = true;
                    break;
                }
                page.holdings.push(holding);
            }
            Ok(page)
        })
        .await
    }

    async fn rebuild(&self, _: &str, _: RequestId, request: v1::RebuildRequest) -> Result<v1::RebuildResponse, Status> {
        let helpers: Vec<u64> = request.orders.iter().flat_map(senders).map(|seat| seat.node).collect();
        self.wait_for_disks(&helpers).await?;
        self.call(request.node, move |nodes| {
            nodes.get_mut(&request.node).unwrap().fence(request.term)?;
            Ok(v1::RebuildResponse { outcomes: request.orders.iter().map(|order| rebuild(nodes, order)).collect() })
        })
        .await
    }

    async fn discard(&self, _: &str, _: RequestId, request: v1::DiscardRequest) -> Result<v1::Empty, Status> {
        at_most(
            "shards and uploads",
            request.shards.len() + request.uploads.len() + request.stubbed_uploads.len(),
            MAX_PAGE,
        )?;
        request.shards.iter().for_each(|order| self.check_replacement_was_seen(order));
        let disk = self.disk.clone();
        self.call(request.node, move |nodes| {
            let node = nodes.get_mut(&request.node).unwrap();
            node.fence(request.term)?;
            node.raise_deletion_marks(request.deletion_marks.as_ref());
            node.shards.retain(|&(stripe, index), shard| {
                let named = |order: &v1::discard_request::Shard| {
                    (order.index, order.serial) == (index, shard.serial) && order.stripe == stripe.to_vec()
                };
                let is_among = |uploads: &[Vec<u8>]| uploads.iter().any(|upload| *upload == stripe.upload.0);
                let may_be_stubbed = is_among(&request.stubbed_uploads);
                let goes = may_be_stubbed || is_among(&request.uploads) || request.shards.iter().any(named);
                if goes {
                    check_not_counted_on(&disk, request.node, (stripe, index));
                }
                let is_stubbed = may_be_stubbed && node.labels.get(&stripe.upload).is_some_and(|label| label.retired);
                shard.is_stub |= is_stubbed;
                !goes || is_stubbed
            });
            node.labels =
                std::mem::take(&mut node.labels).into_iter().filter(|(upload, _)| node.has_shard_of(*upload)).collect();
            Ok(v1::Empty {})
        })
        .await
    }

    async fn put_labels(&self, _: &str, _: RequestId, request: v1::PutLabelsRequest) -> Result<v1::Empty, Status> {
        if request.labels.iter().any(*self.loses_label.lock()) {
            return Err(lost());
        }
        self.call(request.node, move |nodes| {
            let node = nodes.get_mut(&request.node).unwrap();
            let mark = request.mark.unwrap();
            node.fence(mark.term)?;
            node.raise_mark(mark);
            for label in request.labels {
                let upload = UploadId::parse(&label.upload).unwrap();
                let rank = |label: &v1::Label| (label.retired, amendment_order(label.amended));
                if node.has_shard_of(upload)
                    && node.labels.get(&upload).is_none_or(|stored| rank(stored) < rank(&label))
                {
                    node.labels.insert(upload, label);
                }
            }
            Ok(v1::Empty {})
        })
        .await
    }

    async fn scrub(&self, _: &str, _: RequestId, _: v1::NodeScrubRequest) -> Result<v1::ScrubProgress, Status> {
        Err(Status::unimplemented("simulated nodes report damage as it happens"))
    }

    async fn ping(&self, _: &str, _: RequestId, request: v1::PingRequest) -> Result<v1::PingResponse, Status> {
        self.deliver(request.node, move |nodes| {
            let failure =
                |peer: &v1::ping_request::Peer| if nodes[&peer.node].answers_peers() { "" } else { "no answer" };
            let failures = request.peers.iter().map(failure).map(String::from).collect();
            Ok(v1::PingResponse { process: nodes[&request.node].beat.process, failures })
        })
        .await
    }

    async fn put_bucket_pages(
        &self,
        _: &str,
        _: RequestId,
        request: v1::PutBucketPagesRequest,
    ) -> Result<v1::BucketPages, Status> {
        self.call(request.node, move |nodes| {
            let node = nodes.get_mut(&request.node).unwrap();
            request.pages.iter().for_each(|page| node.raise_mark(page.mark.unwrap()));
            let stored = &mut node.bucket_pages;
            let order = |page: &v1::BucketPage| page.mark.unwrap().order();
            for page in request.pages {
                if stored.get(&page.number).is_none_or(|stored| order(stored) <= order(&page)) {
                    stored.insert(page.number, page);
                }
            }
            Ok(v1::BucketPages { pages: stored.values().cloned().collect() })
        })
        .await
    }

    async fn get_bucket_page(
        &self,
        _: &str,
        _: RequestId,
        request: v1::GetBucketPageRequest,
    ) -> Result<v1::BucketPage, Status> {
        self.call(request.node, move |nodes| Ok(nodes[&request.node].bucket_pages[&request.number].clone())).await
    }
}
