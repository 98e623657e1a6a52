//! Sending shards to nodes and reading them back, for clients and newcomers alike.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use prost::Message;
use regrow_codec::{Geometry, Plan};
use regrow_proto::{
    check,
    codes::CheckedStripe,
    id::RequestId,
    limits::{FRAME_LEN, MAX_BATCHED_LEN},
    v1::{self, ByteRange, Frame, ReadShardRequest, Seat, ShardHeader, StripeInfo, WriteShardRequest},
};
use tonic::{Status, Streaming};

use crate::{
    batches::Batches,
    connect::{Connector, within},
    plain::PlainBody,
};

/// How long a stream may be silent.
pub const IDLE_DEADLINE: Duration = Duration::from_secs(15);
/// How long a node may take to receive a shard and make it durable.
pub const WRITE_DEADLINE: Duration = Duration::from_secs(60);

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

/// Stores a shard at its seat, durably.
pub async fn write(
    connector: &Connector,
    id: RequestId,
    stripe: &StripeInfo,
    seat: &Seat,
    shard: Bytes,
) -> Result<(), Status> {
    let peer = connector.peer(&seat.url, seat.node)?;
    if shard.len() + stripe.encoded_len() > MAX_BATCHED_LEN {
        let request = connector.request(id, write_messages(seat, stripe.clone(), shard));
        return within(WRITE_DEADLINE, peer.client().write_shard(request)).await.map(drop);
    }
    let batches = peer.writes.get_or_init(|| {
        let node = peer.client();
        let connector = connector.credentials();
        Batches::start(move |writes| {
            let mut node = node.clone();
            let id = writes[0].0;
            let item =
                |(id, write): (RequestId, _)| v1::write_shards_request::Item { request_id: id.0, write: Some(write) };
            let request =
                connector.request(id, v1::WriteShardsRequest { items: writes.into_iter().map(item).collect() });
            async move { within(WRITE_DEADLINE, node.write_shards(request)).await }
        })
    });
    let header = ShardHeader { node: seat.node, stripe: Some(stripe.clone()), index: seat.index };
    within(WRITE_DEADLINE, batches.ask(id, WriteShardRequest { header: Some(header), data: shard })).await.map(drop)
}

async fn read_in_batch(
    connector: &Connector,
    id: RequestId,
    url: &str,
    request: ReadShardRequest,
) -> Result<Frame, Status> {
    let peer = connector.peer(url, request.node)?;
    let batches = peer.reads.get_or_init(|| {
        let node = peer.client();
        let connector = connector.credentials();
        Batches::start(move |reads| {
            let mut node = node.clone();
            let id = reads[0].0;
            let item =
                |(id, read): (RequestId, _)| v1::read_shards_request::Item { request_id: id.0, read: Some(read) };
            let request = connector.request(id, v1::ReadShardsRequest { items: reads.into_iter().map(item).collect() });
            async move { within(IDLE_DEADLINE, node.read_shards(request)).await }
        })
    });
    within(IDLE_DEADLINE, batches.ask(id, request)).await
}

/// The bytes of a plan's input that it reads.
pub fn needed_bytes(plan: &Plan, input: usize, geometry: &Geometry) -> Vec<Range<usize>> {
    let width = geometry.packet_len;
    plan.needs(input).iter().map(|packets| packets.start * width..packets.end * width).collect()
}

/// What shows that the bytes of a read have arrived unchanged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Check {
    /// The checksum of each frame.
    Frames,
    /// A checksum of the whole stripe, which the caller has and compares before it uses any byte.
    Stripe,
}

/// Ranges of the shard at a seat.
pub struct Read<'a> {
    /// The shard's stripe.
    pub stripe: &'a CheckedStripe,
    /// The shard and its node.
    pub seat: &'a Seat,
    /// Ascending, and not overlapping.
    pub ranges: &'a [Range<usize>],
    /// How they are checked.
    pub check: Check,
}

/// Where the bytes of a read come from.
enum Source {
    /// The one frame that a batch has brought, until it is taken.
    Batch(Option<Frame>),
    Frames(Box<Streaming<Frame>>),
    Plain(PlainBody),
}

impl Source {
    async fn open(connector: &Connector, id: RequestId, read: &Read<'_>) -> Result<Self, Status> {
        let Read { stripe, seat, ranges, check } = read;
        let request = ReadShardRequest {
            node: seat.node,
            shard: Some(stripe.shard_name(seat.index)),
            ranges: ranges
                .iter()
                .map(|range| ByteRange { offset: range.start as u32, len: range.len() as u32 })
                .collect(),
        };
        if read.len().max(request.encoded_len()) <= MAX_BATCHED_LEN {
            return Ok(Self::Batch(Some(read_in_batch(connector, id, &seat.url, request).await?)));
        }
        if *check == Check::Stripe {
            return within(IDLE_DEADLINE, PlainBody::open(connector, id, &seat.url, &request)).await.map(Self::Plain);
        }
        let mut node = connector.node(&seat.url, seat.node)?;
        let frames = within(IDLE_DEADLINE, node.read_shard(connector.request(id, request))).await?;
        Ok(Self::Frames(Box::new(frames.into_inner())))
    }

    /// The next bytes, or none at the end. Adds to `disk_read_bytes` what the node says that it read for them.
    async fn next(&mut self, disk_read_bytes: &mut u64) -> Result<Option<Bytes>, Status> {
        let frame = match self {
            Self::Batch(frame) => frame.take().filter(|frame| !frame.data.is_empty()),
            Self::Frames(frames) => within(IDLE_DEADLINE, frames.message()).await?,
            Self::Plain(body) => return within(IDLE_DEADLINE, body.next()).await,
        };
        *disk_read_bytes += frame.as_ref().map_or(0, |frame| frame.disk_read_bytes);
        frame.map(Frame::checked).transpose()
    }
}

impl Read<'_> {
    fn len(&self) -> usize {
        self.ranges.iter().map(Range::len).sum()
    }

    /// Gives each run of bytes to `sink`, with the position of its range in `ranges` and its offset
    /// in that range. Returns what the node says that it read from its files.
    pub async fn run(
        &self,
        connector: &Connector,
        id: RequestId,
        mut sink: impl FnMut(usize, usize, Bytes),
    ) -> Result<u64, Status> {
        let mut source = Source::open(connector, id, self).await?;
        let mut disk_read_bytes = 0;
        let mut data = Bytes::new();
        for (position, range) in self.ranges.iter().enumerate() {
            let mut done = 0;
            while done < range.len() {
                if data.is_empty() {
                    let next = source.next(&mut disk_read_bytes).await?;
                    data = next.ok_or_else(|| Status::data_loss("the node sent too few bytes"))?;
                }
                let run = data.split_to(data.len().min(range.len() - done));
                let offset = done;
                done += run.len();
                sink(position, offset, run);
            }
        }
        // Reading to the end closes the stream cleanly; dropping it early would reset it.
        if !data.is_empty() || source.next(&mut disk_read_bytes).await?.is_some() {
            return Err(Status::data_loss("the node sent too many bytes"));
        }
        Ok(disk_read_bytes)
    }
}

/// A shard, or parts of one, and what fetching it has cost.
pub struct Fetched {
    /// The bytes.
    pub shard: Vec<u8>,
    /// How many of them were sent.
    pub network_bytes: u64,
    /// What their node read from its files.
    pub disk_read_bytes: u64,
}

/// Reads ranges of a shard into their places in a shard-sized buffer that is zero elsewhere.
pub async fn read_sparse(
    connector: &Connector,
    id: RequestId,
    stripe: &CheckedStripe,
    seat: &Seat,
    ranges: &[Range<usize>],
) -> Result<Fetched, Status> {
    let mut shard = vec![0; stripe.geometry.shard_len];
    let read = Read { stripe, seat, ranges, check: Check::Frames };
    let sink = |position: usize, offset: usize, run: Bytes| {
        shard[ranges[position].start + offset..][..run.len()].copy_from_slice(&run);
    };
    let disk_read_bytes = read.run(connector, id, sink).await?;
    Ok(Fetched { shard, network_bytes: read.len() as u64, disk_read_bytes })
}

/// Reads a whole shard and checks it against the digest from its upload.
pub async fn read_verified(
    connector: &Connector,
    id: RequestId,
    stripe: &CheckedStripe,
    seat: &Seat,
) -> Result<Fetched, Status> {
    let whole = 0..stripe.geometry.shard_len;
    let fetched = read_sparse(connector, id, stripe, seat, &[whole]).await?;
    let expected = stripe.shard_name(seat.index).digest;
    let verified = regrow_proto::blocking(move || (check::digest(&fetched.shard) == expected).then_some(fetched)).await;
    verified.ok_or_else(|| Status::data_loss("the shard does not match its digest"))
}
