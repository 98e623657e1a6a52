//! Sending shards to nodes and reading them back, for clients and newcomers alike.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use regrow_codec::{Geometry, Plan};
use tonic::Status;

use crate::{
    check,
    codes::CheckedStripe,
    connect::{Connector, within},
    id::RequestId,
    limits::FRAME_LEN,
    v1::{ByteRange, Frame, ReadShardRequest, Seat, ShardHeader, ShardName, StripeInfo, WriteShardRequest},
};

/// How long a stream may be silent.
pub const IDLE_DEADLINE: Duration = Duration::from_secs(15);
/// How long a node may take to receive a shard and make it durable.
pub const WRITE_DEADLINE: Duration = Duration::from_secs(60);

impl Frame {
    /// A frame of `data` with its checksum.
    pub fn new(data: Bytes) -> Self {
        Self { crc: check::crc32(&data), data }
    }

    /// The frame's data, if it arrived unchanged.
    pub fn checked(self) -> Result<Bytes, Status> {
        if check::crc32(&self.data) != self.crc {
            return Err(Status::data_loss("a frame was damaged on its way"));
        }
        Ok(self.data)
    }
}

impl CheckedStripe {
    /// The name of one of the stripe's shards.
    pub fn shard_name(&self, index: u32) -> ShardName {
        let digest = self.info.digests.get(index as usize).cloned().unwrap_or_default();
        ShardName { stripe: self.info.id.clone(), index, digest }
    }
}

/// Cuts bytes into pieces of at most a frame; no bytes make one empty piece.
pub fn frames(data: Bytes) -> impl Iterator<Item = Bytes> {
    (0..data.len().max(1)).step_by(FRAME_LEN).map(move |at| data.slice(at..data.len().min(at + FRAME_LEN)))
}

/// The messages that write a shard to its seat.
pub fn write_messages(
    seat: &Seat,
    stripe: StripeInfo,
    shard: Bytes,
) -> impl futures::Stream<Item = WriteShardRequest> + use<> {
    let mut header = Some(ShardHeader { node: seat.node, stripe: Some(stripe), index: seat.index });
    futures::stream::iter(frames(shard).map(move |data| WriteShardRequest { header: header.take(), data }))
}

/// The bytes of a plan's input that it reads.
pub fn needed_bytes(plan: &Plan, input: usize, geometry: &Geometry) -> Vec<Range<usize>> {
    let width = geometry.packet_len;
    plan.needs(input).iter().map(|packets| packets.start * width..packets.end * width).collect()
}

/// Reads ranges of a shard, and gives each checked run of bytes to `sink` with the position of its
/// range in `ranges` and its offset in that range.
pub async fn read(
    connector: &Connector,
    id: RequestId,
    stripe: &CheckedStripe,
    seat: &Seat,
    ranges: &[Range<usize>],
    mut sink: impl FnMut(usize, usize, Bytes),
) -> Result<(), Status> {
    let request = ReadShardRequest {
        node: seat.node,
        shard: Some(stripe.shard_name(seat.index)),
        ranges: ranges.iter().map(|range| ByteRange { offset: range.start as u32, len: range.len() as u32 }).collect(),
    };
    let mut node = connector.node(&seat.url)?;
    let mut stream = within(IDLE_DEADLINE, node.read_shard(connector.request(id, request))).await?.into_inner();
    let mut data = Bytes::new();
    for (position, range) in ranges.iter().enumerate() {
        let mut done = 0;
        while done < range.len() {
            if data.is_empty() {
                let frame = within(IDLE_DEADLINE, stream.message()).await?;
                data = frame.ok_or_else(|| Status::data_loss("the node sent too few bytes"))?.checked()?;
            }
            let run = data.split_to(data.len().min(range.len() - done));
            let offset = done;
            done += run.len();
            sink(position, offset, run);
        }
    }
    // Reading to the end closes the stream cleanly; dropping it early would reset it.
    if !data.is_empty() || within(IDLE_DEADLINE, stream.message()).await?.is_some() {
        return Err(Status::data_loss("the node sent too many bytes"));
    }
    Ok(())
}

/// Reads ranges of a shard into their places in a shard-sized buffer that is zero elsewhere.
pub async fn read_sparse(
    connector: &Connector,
    id: RequestId,
    stripe: &CheckedStripe,
    seat: &Seat,
    ranges: &[Range<usize>],
) -> Result<Vec<u8>, Status> {
    let mut shard = vec![0; stripe.geometry.shard_len];
    read(connector, id, stripe, seat, ranges, |position, offset, run| {
        shard[ranges[position].start + offset..][..run.len()].copy_from_slice(&run);
    })
    .await?;
    Ok(shard)
}

/// Reads a whole shard and checks it against the digest from its upload.
pub async fn read_verified(
    connector: &Connector,
    id: RequestId,
    stripe: &CheckedStripe,
    seat: &Seat,
) -> Result<Vec<u8>, Status> {
    let whole = 0..stripe.geometry.shard_len;
    let shard = read_sparse(connector, id, stripe, seat, &[whole]).await?;
    let expected = stripe.shard_name(seat.index).digest;
    let verified = crate::blocking(move || (check::digest(&shard) == expected).then_some(shard)).await;
    verified.ok_or_else(|| Status::data_loss("the shard does not match its digest"))
}
