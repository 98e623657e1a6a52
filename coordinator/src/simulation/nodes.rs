//! Nodes that hold digests in place of shards, behind a network that loses and delays messages.

use std::{cell::Cell, collections::BTreeMap, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;
use regrow_proto::{
    codes,
    id::{RequestId, StripeId, UploadId},
    v1::{self, fault::Kind, order::Method},
};
use tonic::Status;

use super::{Dice, disk::Disk};
use crate::{
    catalog::{keys, records::UploadRecord},
    fleet::Fleet,
};

/// Small, so that every audit takes many pages.
const INVENTORY_PAGE: usize = 7;

thread_local! {
    /// A broken rule. Not a panic, which tokio would contain in the task of the message.
    pub static VIOLATION: Cell<Option<String>> = const { Cell::new(None) };
}

pub fn digest(stripe: StripeId, index: u32) -> Vec<u8> {
    regrow_proto::check::digest(&[&stripe.to_vec()[..], &index.to_be_bytes()].concat())
}

pub struct Shard {
    pub info: v1::StripeInfo,
    pub serial: u64,
    pub damaged: bool,
}

#[derive(Default)]
pub struct Node {
    pub running: bool,
    /// Its disk is gone for good.
    pub destroyed: bool,
    /// All but its counts.
    pub beat: v1::HeartbeatRequest,
    pub shards: BTreeMap<(StripeId, u32), Shard>,
    pub labels: BTreeMap<UploadId, v1::Label>,
    serial: u64,
}

impl Node {
    pub fn store(&mut self, info: &v1::StripeInfo, index: u32) {
        self.serial += 1;
        let shard = Shard { info: info.clone(), serial: self.serial, damaged: false };
        self.shards.insert((StripeId::parse(&info.id).unwrap(), index), shard);
    }

    pub fn has(&self, stripe: StripeId, index: u32) -> bool {
        !self.destroyed && self.shards.get(&(stripe, index)).is_some_and(|shard| !shard.damaged)
    }

    pub fn raise_mark(&mut self, mark: v1::Mark) {
        self.beat.mark = self.beat.mark.into_iter().chain([mark]).max_by_key(|mark| mark.order());
    }

    fn fence(&mut self, term: u64) -> Result<(), Status> {
        self.raise_mark(v1::Mark { term, revision: 0 });
        if self.beat.mark.is_some_and(|mark| mark.term > term) {
            Err(Status::failed_precondition("deposed"))
        } else {
            Ok(())
        }
    }

    fn holding(&self, (&(stripe, index), shard): (&(StripeId, u32), &Shard), detail: bool) -> v1::Holding {
        let label = self.labels.get(&stripe.upload);
        v1::Holding {
            stripe: stripe.to_vec(),
            index,
            digest: digest(stripe, index),
            serial: shard.serial,
            damaged: shard.damaged,
            labelled: label.is_some(),
            info: detail.then(|| shard.info.clone()),
            label: label.filter(|_| detail).cloned(),
        }
    }

    fn has_shard_of(&self, upload: UploadId) -> bool {
        self.shards.range((upload.stripe(0, 0), 0)..).next().is_some_and(|((stripe, _), _)| stripe.upload == upload)
    }
}

pub type Nodes = BTreeMap<u64, Node>;

#[derive(Clone)]
pub struct Network {
    pub nodes: Arc<Mutex<Nodes>>,
    pub disk: Disk,
    pub dice: Dice,
}

impl Network {
    /// A call that may be lost, arrive long after its caller gave up, or have its answer lost.
    async fn call<T: Send + 'static>(
        &self,
        node: u64,
        serve: impl FnOnce(&mut Nodes) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let (nodes, dice, late) = (self.nodes.clone(), self.dice.clone(), self.dice.mishap(0.03));
        let lost = || Status::unavailable("no answer");
        if self.dice.mishap(0.03) {
            self.dice.pause(3000).await;
            return Err(lost());
        }
        // A task of its own, as a message does not go away with its sender.
        let delivery = tokio::spawn(async move {
            dice.pause(if late { 40_000 } else { 30 }).await;
            let nodes = &mut *nodes.lock();
            if nodes[&node].running { serve(nodes) } else { Err(lost()) }
        });
        let answer = if late { Err(lost()) } else { delivery.await.unwrap() };
        self.dice.pause(30).await;
        answer.and_then(|answer| if self.dice.mishap(0.03) { Err(lost()) } else { Ok(answer) })
    }
}

fn rebuild(nodes: &mut Nodes, order: v1::Order) -> v1::Outcome {
    let (method, mut info) = (order.method(), order.stripe.unwrap());
    let (stripe, code) = (StripeId::parse(&info.id).unwrap(), codes::from_description(&info.code).unwrap());
    let senders = match method {
        Method::Regenerate => &order.sources[..code.d()],
        Method::Widen => &order.sources[..code.d() + 1],
        Method::Reconstruct => &order.sources[..code.k()],
        Method::Copy => &order.sources[..1],
        Method::Adopt | Method::Unspecified => &order.targets[..1],
    };
    let fault = |seat: &v1::Seat, kind: Kind| v1::Fault { node: seat.node, index: seat.index, kind: kind.into() };
    let failed = |seat: &v1::Seat| match &nodes[&seat.node] {
        node if !node.running => Some(fault(seat, Kind::Unreachable)),
        node => (!node.has(stripe, seat.index)).then(|| fault(seat, Kind::Damaged)),
    };
    let mut outcome = v1::Outcome { faults: senders.iter().filter_map(failed).collect(), ..Default::default() };
    if outcome.faults.is_empty() {
        outcome.digest = digest(stripe, order.targets[0].index);
        info.digests.resize(code.n(), Vec::new());
        info.digests[order.targets[0].index as usize].clone_from(&outcome.digest);
        for seat in &order.targets {
            let Some(node) = nodes.get_mut(&seat.node).filter(|node| node.running) else { continue };
            node.store(&info, seat.index);
            outcome.stored.push(seat.index);
        }
    }
    outcome
}

/// The rule that matters most: no shard goes while the catalog counts on it.
fn check_not_counted_on(disk: &Disk, node: u64, (stripe, index): (StripeId, u32)) {
    let wanted = disk.get::<UploadRecord>(&keys::upload(stripe.upload)).is_some_and(|upload| upload.wants(stripe.part));
    let holder =
        disk.get::<v1::Stripe>(&keys::stripe(stripe)).and_then(|record| record.nodes.get(index as usize).copied());
    if wanted && holder == Some(node) {
        VIOLATION
            .set(Some(format!("node {node} was told to delete shard {index} of {stripe}, which is recorded there")));
    }
}

#[async_trait]
impl Fleet for Network {
    async fn probe(&self, _: &str, _: RequestId, request: v1::ProbeRequest) -> Result<v1::Holdings, Status> {
        self.call(request.node, move |nodes| {
            let node = &nodes[&request.node];
            let stripes = request.stripes.iter().map(|id| StripeId::parse(id).unwrap());
            let shards = stripes.flat_map(|stripe| node.shards.range((stripe, 0)..(stripe, u32::MAX)));
            Ok(v1::Holdings { holdings: shards.map(|shard| node.holding(shard, false)).collect(), more: false })
        })
        .await
    }

    async fn inventory(&self, _: &str, _: RequestId, request: v1::InventoryRequest) -> Result<v1::Holdings, Status> {
        self.call(request.node, move |nodes| {
            let (node, mut page) = (&nodes[&request.node], v1::Holdings::default());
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
        self.call(request.node, move |nodes| {
            nodes.get_mut(&request.node).unwrap().fence(request.term)?;
            Ok(v1::RebuildResponse {
                outcomes: request.orders.into_iter().map(|order| rebuild(nodes, order)).collect(),
            })
        })
        .await
    }

    async fn discard(&self, _: &str, _: RequestId, request: v1::DiscardRequest) -> Result<v1::Empty, Status> {
        let disk = self.disk.clone();
        self.call(request.node, move |nodes| {
            let node = nodes.get_mut(&request.node).unwrap();
            node.fence(request.term)?;
            node.shards.retain(|&(stripe, index), shard| {
                let named = |order: &v1::discard_request::Shard| {
                    (order.index, order.serial) == (index, shard.serial) && order.stripe == stripe.to_vec()
                };
                let goes =
                    request.uploads.iter().any(|upload| *upload == stripe.upload.0) || request.shards.iter().any(named);
                if goes {
                    check_not_counted_on(&disk, request.node, (stripe, index));
                }
                !goes
            });
            node.labels =
                std::mem::take(&mut node.labels).into_iter().filter(|(upload, _)| node.has_shard_of(*upload)).collect();
            Ok(v1::Empty {})
        })
        .await
    }

    async fn put_labels(&self, _: &str, _: RequestId, request: v1::PutLabelsRequest) -> Result<v1::Empty, Status> {
        self.call(request.node, move |nodes| {
            let (node, mark) = (nodes.get_mut(&request.node).unwrap(), request.mark.unwrap());
            node.fence(mark.term)?;
            node.raise_mark(mark);
            for label in request.labels {
                let upload = UploadId::parse(&label.upload).unwrap();
                if node.has_shard_of(upload) && !node.labels.get(&upload).is_some_and(|stored| stored.retired) {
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
}
