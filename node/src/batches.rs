//! Storing and reading many small shards in one call.

use std::sync::Arc;

use prost::bytes::Bytes;
use regrow_proto::{
    codes::CheckedStripe,
    id::RequestId,
    limits::{MAX_BATCH, MAX_BATCHED_LEN, at_most, required},
    v1,
};
use tonic::Status;

use crate::{
    Node,
    receive::wrong_length,
    send::Sender,
    store::{self, Existing},
};

/// The call carries one item's request id, so the others' are logged here.
fn log(id: u64) {
    tracing::debug_span!("item", request_id = %RequestId(id)).in_scope(|| tracing::debug!("in a batch"));
}

/// Stores the shards that pass their checks, with one sync.
pub(crate) async fn write(node: Arc<Node>, request: v1::WriteShardsRequest) -> Result<v1::BatchResponse, Status> {
    at_most("shards", request.items.len(), MAX_BATCH)?;
    let mut checked = Vec::new();
    for v1::write_shards_request::Item { request_id, write } in request.items {
        log(request_id);
        let check = async {
            let write = required("shard", write)?;
            let (stripe, index) = node.check_header(write.header).await?;
            at_most("bytes in a shard of a batch", write.data.len(), MAX_BATCHED_LEN)?;
            if write.data.len() != stripe.geometry.shard_len {
                return Err(wrong_length(stripe.geometry.shard_len));
            }
            Ok(Checked { stripe, index, data: write.data })
        };
        checked.push(check.await);
    }
    node.write_disk(move |node| store(node, checked).inspect_err(|error| node.notice(error)))
        .await
        .map_err(Status::from)
}

/// A shard whose request is in order.
struct Checked {
    stripe: CheckedStripe,
    index: u32,
    data: Bytes,
}

fn store(node: &Node, shards: Vec<Result<Checked, Status>>) -> store::Result<v1::BatchResponse> {
    let mut staged = Vec::new();
    let mut lengths = Vec::new();
    for shard in shards {
        lengths.push(shard.and_then(|Checked { stripe, index, data }| {
            let len = data.len() as u64;
            staged
                .push(node.store.stage(&stripe, index, data, Existing::Keep).inspect_err(|error| node.notice(error))?);
            Ok(len)
        }));
    }
    let mut outcomes = node.store.put_staged(&staged)?.into_iter();
    let answer = |len: Result<u64, Status>| {
        let len = len?;
        outcomes.next().transpose()?;
        node.counters.received_bytes.add(len);
        Ok(None)
    };
    Ok(lengths.into_iter().map(answer).collect())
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
