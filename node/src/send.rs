//! Streaming ranges of a shard to a reader.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use prost::bytes::Bytes;
use regrow_proto::{
    limits::{FRAME_LEN, Invalid, required},
    v1,
};
use regrow_store::{self as store, Key, Opened, Reader, ShardKey};
use tonic::Status;

use crate::{Node, refusal::refusal};

/// A plain body's bytes are not copied on their way out, so fewer and longer runs cost the least.
pub(crate) const PLAIN_RUN_LEN: usize = 2 * FRAME_LEN;
/// What a stream holds while its reader takes nothing: a run that is being sent, and the next.
const RUNS_HELD: usize = 2;
/// For a stream that finds the budget used up. It is slower, but no stalled reader can keep it out.
const SHORT_RUN_LEN: usize = 16 << 10;

/// Some of the bytes of a read, checked against the store's own checksums.
pub(crate) struct Run {
    pub data: Bytes,
    disk_read_bytes: u64,
}

impl From<Run> for v1::Frame {
    fn from(Run { data, disk_read_bytes }: Run) -> Self {
        Self { disk_read_bytes, ..Self::new(data) }
    }
}

/// Streams ranges of a shard as frames, each with a checksum for its way.
pub(crate) async fn frames(
    node: Arc<Node>,
    request: v1::ReadShardRequest,
) -> Result<BoxStream<'static, Result<v1::Frame, Status>>, Status> {
    Ok(runs(node, request, FRAME_LEN).await?.map_ok(v1::Frame::from).boxed())
}

/// Streams ranges of a shard, reading up to `run_len` bytes at a time as the receiver takes them.
pub(crate) async fn runs(
    node: Arc<Node>,
    request: v1::ReadShardRequest,
    run_len: usize,
) -> Result<BoxStream<'static, Result<Run, Status>>, Status> {
    let len: usize = request.ranges.iter().map(|range| range.len as usize).sum();
    let memory = node.budgets.sending.try_take(len.min(RUNS_HELD * run_len));
    let run_len = if memory.is_some() { run_len } else { SHORT_RUN_LEN };
    let (mut sender, first) = node.read_disk(move |node| Sender::open(node, request)?.next_run(node, run_len)).await?;
    let stream = async_stream::try_stream! {
        let _memory = memory;
        if !first.data.is_empty() {
            yield first;
        }
        while sender.left > 0 {
            let run;
            (sender, run) = node.read_disk(move |node| sender.next_run(node, run_len)).await?;
            yield run;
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
    reader: Reader,
    ranges: VecDeque<Range<usize>>,
    /// Bytes that have yet to be read.
    pub left: usize,
}

impl Sender {
    pub fn open(node: &Node, request: v1::ReadShardRequest) -> Result<Self, Status> {
        let name = required("shard", request.shard)?;
        let reader = node.open_shard(ShardKey::named(&name)?, &name.digest).map_err(refusal)?;
        let ranges = checked_ranges(&request.ranges, reader.len())?;
        Ok(Self { reader, left: ranges.iter().map(Range::len).sum(), ranges })
    }

    pub fn next_run(mut self, node: &Node, run_len: usize) -> Result<(Self, Run), Status> {
        let len = self.left.min(run_len);
        let mut data = Vec::with_capacity(len);
        let read_before = self.reader.bytes_read();
        while let Some(range) = self.ranges.front_mut().filter(|_| data.len() < len) {
            let run = range.start..range.end.min(range.start + len - data.len());
            range.start = run.end;
            if run.end == range.end {
                self.ranges.pop_front();
            }
            node.read_shard(&mut self.reader, run, &mut data).map_err(refusal)?;
        }
        self.reader.pause();
        self.left -= len;
        node.counters.served_bytes.add(len as u64);
        let disk_read_bytes = self.reader.bytes_read() - read_before;
        Ok((self, Run { data: data.into(), disk_read_bytes }))
    }
}

impl Node {
    /// Whatever this or a read finds out goes to the coordinator with the next heartbeat.
    pub fn open_shard(&self, key: ShardKey, digest: &[u8]) -> store::Result<Reader> {
        let Opened { reader, recovered } =
            self.store.reads.open_shard(key, digest).inspect_err(|error| self.report_failure(key, error))?;
        if recovered {
            self.report_recovery(key);
        }
        Ok(reader)
    }

    pub fn read_shard(&self, reader: &mut Reader, range: Range<usize>, out: &mut Vec<u8>) -> store::Result<()> {
        self.store.reads.read(reader, range, out).inspect_err(|error| {
            if let Key::Shard(shard) = reader.key() {
                self.report_failure(shard, error);
            }
        })
    }
}
