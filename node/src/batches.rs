//! Storing and reading many small shards in one call.

use std::sync::Arc;

use regrow_proto::{
    id::RequestId,
    limits::{MAX_BATCH, MAX_BATCHED_LEN, at_most, required},
    v1,
};
use tonic::Status;

use crate::{
    Node,
    receive::wrong_length,
    send::Sender,
    small_writes::{Call, Shard},
};

/// The call carries one item's request id, so the others' are logged here.
fn log(id: u64) {
    tracing::debug_span!("item", request_id = %RequestId(id)).in_scope(|| tracing::debug!("in a batch"));
}

/// Stores the shards that pass their checks, with one sync.
pub(crate) async fn write(node: Arc<Node>, request: v1::WriteShardsRequest) -> Result<v1::BatchResponse, Status> {
    at_most("shards", request.items.len(), MAX_BATCH)?;
    let mut shards = Vec::new();
    let mut lengths = Vec::new();
    for v1::write_shards_request::Item { request_id, write } in request.items {
        log(request_id);
        let checked = check(&node, write).await;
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

async fn check(node: &Node, write: Option<v1::WriteShardRequest>) -> Result<Shard, Status> {
    let write = required("shard", write)?;
    let (stripe, index) = node.check_header(write.header).await?;
    at_most("bytes in a shard of a batch", write.data.len(), MAX_BATCHED_LEN)?;
    if write.data.len() != stripe.geometry.shard_len {
        return Err(wrong_length(stripe.geometry.shard_len));
    }
    Ok(Shard { stripe, index, data: write.data })
}

pub(crate) async fn read(node: Arc<Node>, request: v1::ReadShardsRequest) -> Result<v1::BatchResponse, Status> {
    at_most("shards", request.items.len(), MAX_BATCH)?;
    let read = |node: &Node, v1::read_shards_request::Item { request_id, read }| {
        log(request_id);
        let sender = Sender::open(node, required("shard", read)?)?;
        at_most("bytes in a read of a batch", sender.left, MAX_BATCHED_LEN)?;
        sender.next_run(node, MAX_BATCHED_LEN).map(|(_, run)| Some(run.into()))
    };
    Ok(node.read_disk(move |node| request.items.into_iter().map(|item| read(node, item)).collect()).await)
}
