//! Storing and reading many small shards in one call.

use std::{collections::BTreeMap, sync::Arc};

use prost::bytes::Bytes;
use regrow_proto::{
    id::RequestId,
    limits::{MAX_BATCH, MAX_BATCHED_LEN, at_most, required},
    v1,
};
use tonic::Status;

use crate::{
    Node,
    receive::{check_header, wrong_length},
    send::Sender,
    slot::Slots,
    small_writes::{Call, Shard},
};

type Answer = Result<Option<v1::Frame>, Status>;

/// The call carries one item's request id, so the others' are logged here.
fn log(id: u64) {
    tracing::debug_span!("item", request_id = %RequestId(id)).in_scope(|| tracing::debug!("in a batch"));
}

/// Has each node answer the items that name it, and puts the answers in the order of the items.
async fn by_node<T, F: Future<Output = Result<Vec<Answer>, Status>>>(
    slots: &Slots,
    items: Vec<Result<(u64, T), Status>>,
    answer: impl Fn(Arc<Node>, Vec<T>) -> F,
) -> Result<v1::BatchResponse, Status> {
    at_most("shards", items.len(), MAX_BATCH)?;
    let mut answers: BTreeMap<usize, Answer> = BTreeMap::new();
    let mut groups: BTreeMap<u64, (Vec<usize>, Vec<T>)> = BTreeMap::new();
    for (position, item) in items.into_iter().enumerate() {
        match item {
            Ok((node, item)) => groups.entry(node).or_default().extend([(position, item)]),
            Err(status) => drop(answers.insert(position, Err(status))),
        }
    }
    for (node, (positions, items)) in groups {
        let outcome = async { answer(slots.node(node)?, items).await }.await;
        let of_node = outcome.unwrap_or_else(|status| vec![Err(status); positions.len()]);
        answers.extend(positions.into_iter().zip(of_node));
    }
    Ok(answers.into_values().collect())
}

pub(crate) async fn write(slots: &Slots, request: v1::WriteShardsRequest) -> Result<v1::BatchResponse, Status> {
    let address = |v1::write_shards_request::Item { request_id, write }| {
        let v1::WriteShardRequest { header, data } = required("shard", write)?;
        let header = required("header", header)?;
        log(request_id);
        Ok((header.node, (header, data)))
    };
    by_node(slots, request.items.into_iter().map(address).collect(), write_to).await
}

/// Stores the shards that pass their checks, with one sync.
async fn write_to(node: Arc<Node>, writes: Vec<(v1::ShardHeader, Bytes)>) -> Result<Vec<Answer>, Status> {
    let mut shards = Vec::new();
    let mut lengths = Vec::new();
    for (header, data) in writes {
        let checked = check(header, data).await;
        lengths.push(checked.as_ref().map(|shard| shard.data.len() as u64).map_err(Status::clone));
        shards.extend(checked);
    }
    let mut outcomes = node.small_writes.store(Call { shards, ..Call::default() }).await?.into_iter();
    let answer = |len: Result<u64, Status>| {
        let len = len?;
        outcomes.next().transpose()?;
        node.counters.received_bytes.add(len);
        Ok(None)
    };
    Ok(lengths.into_iter().map(answer).collect())
}

async fn check(header: v1::ShardHeader, data: Bytes) -> Result<Shard, Status> {
    let (stripe, index) = check_header(header).await?;
    at_most("bytes in a shard of a batch", data.len(), MAX_BATCHED_LEN)?;
    if data.len() != stripe.geometry.shard_len {
        return Err(wrong_length(stripe.geometry.shard_len));
    }
    Ok(Shard { stripe, index, data })
}

pub(crate) async fn read(slots: &Slots, request: v1::ReadShardsRequest) -> Result<v1::BatchResponse, Status> {
    let address = |v1::read_shards_request::Item { request_id, read }| {
        let read: v1::ReadShardRequest = required("shard", read)?;
        log(request_id);
        Ok((read.node, read))
    };
    by_node(slots, request.items.into_iter().map(address).collect(), read_from).await
}

async fn read_from(node: Arc<Node>, reads: Vec<v1::ReadShardRequest>) -> Result<Vec<Answer>, Status> {
    let read = |node: &Node, read| {
        let sender = Sender::open(node, read)?;
        at_most("bytes in a read of a batch", sender.left, MAX_BATCHED_LEN)?;
        sender.next_run(node, MAX_BATCHED_LEN).map(|(_, run)| Some(run.into()))
    };
    Ok(node.read_disk(move |node| reads.into_iter().map(|item| read(node, item)).collect()).await)
}
