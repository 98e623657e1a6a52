//! Streaming shards in and out.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use futures::{StreamExt, stream::BoxStream};
use regrow_proto::{
    blocking,
    codes::CheckedStripe,
    connect::within,
    limits::{FRAME_LEN, Invalid, required},
    shard_io::{IDLE_DEADLINE, WRITE_DEADLINE},
    v1,
};
use tonic::{Status, Streaming};

use crate::{
    Node,
    store::{self, Existing, Reader, ShardKey},
};

/// Takes in a whole shard and stores it durably.
pub(crate) async fn receive(
    node: &Arc<Node>,
    mut stream: Streaming<v1::WriteShardRequest>,
    existing: Existing,
) -> Result<v1::Empty, Status> {
    let first = required("header", within(IDLE_DEADLINE, stream.message()).await?)?;
    let (stripe, index) = node.check_header(first.header).await?;
    let len = stripe.geometry.shard_len;

    let (_memory, shard) = within(WRITE_DEADLINE, async {
        let memory = node.receiving.take(len).await;
        let mut shard = Vec::with_capacity(len);
        let mut data = Some(first.data);
        while let Some(run) = data.filter(|run| shard.len() + run.len() <= len) {
            shard.extend_from_slice(&run);
            data = within(IDLE_DEADLINE, stream.message()).await?.map(|message| message.data);
            if data.is_none() && shard.len() == len {
                return Ok((memory, shard));
            }
        }
        Err(wrong_length(&stripe))
    })
    .await?;

    let storing = node.clone();
    blocking(move || storing.store.put(&stripe, index, &shard, existing)).await?;
    node.counters.received_bytes.add(len as u64);
    Ok(v1::Empty {})
}

pub(crate) fn wrong_length(stripe: &CheckedStripe) -> Status {
    Status::invalid_argument(format!("the shard should have exactly {} bytes", stripe.geometry.shard_len))
}

/// Streams ranges of a shard, reading a frame at a time as the receiver takes them.
pub(crate) async fn send(
    node: Arc<Node>,
    request: v1::ReadShardRequest,
) -> Result<BoxStream<'static, Result<v1::Frame, Status>>, Status> {
    let (mut sender, first) = blocking(move || Sender::open(node, request)?.next_frame()).await?;
    let stream = async_stream::try_stream! {
        if !first.data.is_empty() {
            yield first;
        }
        while sender.left > 0 {
            let frame;
            (sender, frame) = blocking(move || sender.next_frame()).await?;
            yield frame;
        }
    };
    Ok(stream.boxed())
}

/// Ranges must ascend, so that no request can ask for more than the shard. Those that touch are joined.
fn checked_ranges(ranges: &[v1::ByteRange], shard_len: usize) -> Result<VecDeque<Range<usize>>, Invalid> {
    let mut joined: VecDeque<Range<usize>> = VecDeque::new();
    for range in ranges {
        let range = range.offset as usize..range.offset as usize + range.len as usize;
        if joined.back().is_some_and(|last| range.start < last.end) || range.end > shard_len {
            return Err(Invalid(format!("ranges must ascend and lie within the shard's {shard_len} bytes")));
        }
        match joined.back_mut().filter(|last| last.end == range.start) {
            Some(last) => last.end = range.end,
            None => joined.push_back(range),
        }
    }
    Ok(joined)
}

/// A read of a shard. Its methods block.
pub(crate) struct Sender {
    node: Arc<Node>,
    reader: Reader,
    ranges: VecDeque<Range<usize>>,
    /// Bytes that have yet to be read.
    pub left: usize,
}

impl Sender {
    pub fn open(node: Arc<Node>, request: v1::ReadShardRequest) -> Result<Self, Status> {
        node.check_addressee(request.node)?;
        let name = required("shard", request.shard)?;
        let reader = node.open_shard(ShardKey::named(&name)?, &name.digest)?;
        let ranges = checked_ranges(&request.ranges, reader.len())?;
        Ok(Self { node, reader, left: ranges.iter().map(Range::len).sum(), ranges })
    }

    pub fn next_frame(mut self) -> Result<(Self, v1::Frame), Status> {
        let len = self.left.min(FRAME_LEN);
        let mut data = Vec::with_capacity(len);
        while let Some(range) = self.ranges.front_mut().filter(|_| data.len() < len) {
            let run = range.start..range.end.min(range.start + len - data.len());
            range.start = run.end;
            if run.end == range.end {
                self.ranges.pop_front();
            }
            self.node.read_shard(&mut self.reader, run, &mut data)?;
        }
        self.left -= len;
        self.node.counters.served_bytes.add(len as u64);
        Ok((self, v1::Frame::new(data.into())))
    }
}

impl Node {
    /// The stripe and the index of a shard that this node is asked to store.
    pub async fn check_header(&self, header: Option<v1::ShardHeader>) -> Result<(CheckedStripe, u32), Status> {
        let header = required("header", header)?;
        self.check_addressee(header.node)?;
        let stripe = CheckedStripe::check(required("stripe", header.stripe)?).await?;
        stripe.index(header.index)?;
        Ok((stripe, header.index))
    }

    /// Whatever this or a read finds wrong goes to the coordinator with the next heartbeat.
    pub fn open_shard(&self, key: ShardKey, digest: &[u8]) -> store::Result<Reader> {
        self.store.reader(key, digest).inspect_err(|error| self.suspect(key, error))
    }

    pub fn read_shard(&self, reader: &mut Reader, range: Range<usize>, out: &mut Vec<u8>) -> store::Result<()> {
        self.store.read(reader, range, out).inspect_err(|error| self.suspect(reader.key(), error))
    }
}
