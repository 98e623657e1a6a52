//! Storing and reading many small shards in one call.

use std::sync::Arc;

use regrow_proto::{
    id::RequestId,
    limits::{MAX_BATCH, MAX_BATCHED_LEN, at_most, required},
    v1,
};
use tonic::Status;

use crate::{Node, receive::wrong_length, send::Sender, store::Existing};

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
            Ok((stripe, index, write.data))
        };
        checked.push(check.await);
    }
    node.write_disk(move |node| {
        let (mut staged, mut bytes) = (Vec::new(), 0);
        let outcomes = checked.into_iter().map(|shard| {
            let (stripe, index, data) = shard?;
            staged
                .push(node.store.stage(&stripe, index, &data, Existing::Keep).inspect_err(|error| node.notice(error))?);
            bytes += data.len() as u64;
            Ok(None)
        });
        let response = outcomes.collect();
        node.store.commit(staged)?;
        node.counters.received_bytes.add(bytes);
        Ok(response)
    })
    .await
}

pub(crate) async fn read(node: Arc<Node>, request: v1::ReadShardsRequest) -> Result<v1::BatchResponse, Status> {
    at_most("shards", request.items.len(), MAX_BATCH)?;
    let read = |node: &Node, v1::read_shards_request::Item { request_id, read }| {
        log(request_id);
        let sender = Sender::open(node, required("shard", read)?)?;
        at_most("bytes in a read of a batch", sender.left, MAX_BATCHED_LEN)?;
        sender.next_frame(node, MAX_BATCHED_LEN).map(|(_, frame)| Some(frame))
    };
    Ok(node.read_disk(move |node| request.items.into_iter().map(|item| read(node, item)).collect()).await)
}
