//! Rebuilding shards from k others: when there are too few helpers, or one of them was wrong.

use std::{mem, sync::Arc};

use futures::future::join_all;
use regrow_proto::{
    blocking, check,
    codes::{self, CheckedStripe},
    id::RequestId,
    v1::{self, cost::Transfer, order::Method},
};
use regrow_transport::{
    connect::within,
    shard_io::{self, WRITE_DEADLINE, needed_bytes, write_messages},
};

use super::{Job, diagnosis::name_wrong_helpers};
use crate::{Node, gather::fault_for};

type Shards = Vec<Vec<u8>>;

/// Bytes that reconstructing this job's stripe holds at most.
pub(super) fn memory(job: &Job) -> usize {
    job.stripe.geometry.message_len + job.stripe.code.n() * job.stripe.geometry.shard_len
}

/// Reconstructs the stripe once, keeps this node's shard, and sends the other targets theirs.
pub(super) async fn run(node: &Node, id: RequestId, job: &mut Job) {
    let mut shards = None;
    if job.doubted.is_empty() {
        shards = from_needed_ranges(node, id, job).await;
    }
    if shards.is_none() && job.outcome.faults.is_empty() {
        shards = from_verified_shards(node, id, job).await;
    }
    let Some(mut shards) = shards else { return };
    if !job.doubted.is_empty() {
        let shared = Arc::new(shards);
        name_wrong_helpers(node, id, job, &shared).await;
        shards = Arc::unwrap_or_clone(shared);
    }
    let own = job.targets[0].index as usize;
    if job.method == Method::Widen {
        let shard = shards[own].clone();
        job.stripe.info.digests[own] = blocking(move || check::digest(&shard)).await;
    }
    job.shard = Some(mem::take(&mut shards[own]));

    let others = job.targets[1..].to_vec();
    let sends = others.iter().map(|seat| {
        let messages =
            write_messages(seat, job.stripe.info.clone(), mem::take(&mut shards[seat.index as usize]).into());
        let request = node.connector.request(id, messages);
        async move { within(WRITE_DEADLINE, node.connector.node(&seat.url, seat.node)?.restore_shard(request)).await }
    });
    for (seat, sent) in others.iter().zip(join_all(sends.collect::<Vec<_>>()).await) {
        let bytes = job.stripe.geometry.shard_len as u64;
        job.cost.transfers.push(Transfer { from: job.targets[0].node, to: seat.node, bytes });
        match sent {
            Ok(_) => job.outcome.stored.push(seat.index),
            Err(status) => job.blame(fault_for(seat, &status)),
        }
    }
}

/// Fetches only what the decoder reads of the first k sources, which is less than k whole shards.
async fn from_needed_ranges(node: &Node, id: RequestId, job: &mut Job) -> Option<Shards> {
    let stripe = job.stripe.clone();
    let seats = job.sources[..stripe.code.k()].to_vec();
    let code = stripe.code.clone();
    let indices = indices(&seats);
    let plan = blocking(move || code.reconstructor(&indices)).await.ok()?;
    let ranges: Vec<_> = (0..seats.len()).map(|input| needed_bytes(&plan, input, &stripe.geometry)).collect();
    let reads = seats
        .iter()
        .zip(&ranges)
        .map(|(seat, ranges)| shard_io::read_sparse(&node.connector, id, &stripe, seat, ranges));
    let mut inputs = Vec::new();
    for (input, read) in join_all(reads.collect::<Vec<_>>()).await.into_iter().enumerate() {
        match read {
            Ok(fetched) => inputs.push(job.count(&seats[input], fetched)),
            Err(status) => job.blame(fault_for(&seats[input], &status)),
        }
    }
    encode_again(job, seats, inputs).await
}

/// Fetches whole shards until k have matched their digests.
async fn from_verified_shards(node: &Node, id: RequestId, job: &mut Job) -> Option<Shards> {
    let mut seats = Vec::new();
    let mut inputs = Vec::new();
    for seat in job.sources.clone() {
        if inputs.len() == job.stripe.code.k() {
            break;
        }
        match shard_io::read_verified(&node.connector, id, &job.stripe, &seat).await {
            Ok(fetched) => {
                inputs.push(job.count(&seat, fetched));
                seats.push(seat);
            }
            Err(status) => job.blame(fault_for(&seat, &status)),
        }
    }
    encode_again(job, seats, inputs).await
}

fn indices(seats: &[v1::Seat]) -> Vec<usize> {
    seats.iter().map(|seat| seat.index as usize).collect()
}

/// All the stripe's shards, if the inputs are enough and decode to the bytes that were put.
async fn encode_again(job: &mut Job, seats: Vec<v1::Seat>, inputs: Shards) -> Option<Shards> {
    let CheckedStripe { code, geometry, info, .. } = job.stripe.clone();
    if inputs.len() < code.k() {
        return None;
    }
    let shards = blocking(move || {
        let plan = code.reconstructor(&indices(&seats)).ok()?;
        let mut message = codes::run(&plan, &geometry, &inputs, geometry.message_len).ok()?;
        drop(inputs);
        let (data, padding) = message.split_at_mut(info.data_len as usize);
        padding.fill(0);
        (check::crc64(&[data]) == info.data_crc).then(|| codes::encode(&code, &geometry, &message).ok())?
    })
    .await;
    if shards.is_none() {
        job.outcome.error = "the shards do not decode to the stripe's checksum".into();
    }
    shards
}
