//! Reading bytes of one stripe from whichever of its nodes can serve them.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use regrow_proto::{
    check,
    codes::{self, CheckedStripe},
    id::{RequestId, UploadId},
    refusal::describe,
    v1,
};
use regrow_transport::{
    connect::within,
    shard_io::{self, Check, Read},
};
use tokio::time::{Instant, timeout_at};
use tonic::{Code, Status};

use crate::{Client, Error, Result, transfer::compute};

/// How long all the nodes of a read may be silent before others are tried.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);
/// Once one node has answered, the others get this long, plus three times what that one took.
const LAGGARD_PATIENCE: Duration = Duration::from_secs(1);
/// A stripe's runs are joined if they come to no more than this.
const JOIN_UP_TO: usize = 256 << 10;

pub(crate) struct StripeReader {
    client: Client,
    id: RequestId,
    stripe: CheckedStripe,
    /// The nodes not yet known to have failed, by shard index.
    holders: BTreeMap<usize, Holder>,
    cause: String,
}

struct Holder {
    seat: v1::Seat,
    /// Used only if the others are not enough.
    doubtful: bool,
}

/// For each shard to read, its runs in ascending order.
type Verbatim = BTreeMap<usize, Vec<Run>>;

/// User bytes that lie in a shard as they are.
struct Run {
    in_shard: Range<usize>,
    /// Where in the stripe they begin.
    place: usize,
}

/// Why an attempt was given up.
enum Setback {
    Failed(usize, Status),
    Slow(Vec<usize>),
    Fatal(Error),
}

impl StripeReader {
    pub fn new(
        client: &Client,
        id: RequestId,
        upload: UploadId,
        code: &[u8],
        stripe: v1::Stripe,
        addresses: &[v1::NodeAddress],
    ) -> Result<Self> {
        let holder = |(index, node): (usize, &u64)| {
            let address = addresses.iter().find(|address| address.id == *node)?;
            Some((index, Holder { seat: client.seat(index, address), doubtful: !address.up }))
        };
        let holders = stripe.nodes.iter().enumerate().filter_map(holder).collect();
        let stripe = CheckedStripe::new(stripe.info(upload, code)).map_err(Error::damaged)?;
        Ok(Self { client: client.clone(), id, stripe, holders, cause: "no node holds the others".into() })
    }

    /// Reads a range of the stripe's user bytes. Each attempt that fails rules out a node or casts
    /// doubt on one, which bounds their number.
    pub async fn read(&mut self, range: Range<usize>) -> Result<Vec<Bytes>> {
        let shunned = self.client.shunned();
        self.holders.values_mut().for_each(|holder| holder.doubtful |= shunned.contains(&holder.seat.node));
        let k = self.stripe.code.k();
        loop {
            let ranked = self.ranked();
            let trusted = &ranked[..ranked.partition_point(|index| !self.holders[index].doubtful)];
            let verbatim = self.verbatim(trusted, &range);
            let verbatim = verbatim.or_else(|| self.verbatim(&ranked, &range).filter(|_| trusted.len() < k));
            let attempt = match verbatim {
                Some(verbatim) => self.copy(verbatim, self.check_of(&range)).await,
                None if ranked.len() >= k => self.decode(&ranked[..k], range.clone()).await,
                None => return Err(self.shortfall().await),
            };
            match attempt {
                Ok(runs) if self.passes(&runs, &range) => return Ok(runs),
                Ok(_) => return self.read_carefully(range).await,
                Err(Setback::Failed(index, status)) => self.rule_out(index, &status),
                Err(Setback::Slow(indices)) => {
                    for (_, holder) in self.holders.iter_mut().filter(|(index, _)| indices.contains(index)) {
                        holder.doubtful = true;
                        self.client.shun(holder.seat.node);
                    }
                }
                Err(Setback::Fatal(error)) => return Err(error),
            }
        }
    }

    /// The usable shards, best first. Low indices are systematic, and so the cheapest to decode from.
    fn ranked(&self) -> Vec<usize> {
        let mut ranked: Vec<_> = self.holders.keys().copied().collect();
        ranked.sort_by_key(|index| self.holders[index].doubtful);
        ranked
    }

    fn rule_out(&mut self, index: usize, status: &Status) {
        let Some(holder) = self.holders.remove(&index) else { return };
        self.cause = format!("{}: {}", holder.seat.url, describe(status));
        tracing::debug!(request_id = %self.id, stripe = %self.stripe.id, cause = self.cause, "reading round a node");
        // A node with one bad shard is still good for its others.
        if !matches!(status.code(), Code::NotFound | Code::DataLoss) {
            self.client.shun(holder.seat.node);
        }
    }

    /// A whole stripe is checked from end to end, by its checksum from the catalog. A part of one has only its frames'.
    fn check_of(&self, range: &Range<usize>) -> Check {
        if range.len() == self.stripe.info.data_len as usize { Check::Stripe } else { Check::Frames }
    }

    fn passes(&self, runs: &[Bytes], range: &Range<usize>) -> bool {
        self.check_of(range) == Check::Frames || check::crc64(runs) == self.stripe.info.data_crc
    }

    /// Reads ranges of one shard into `sink`.
    async fn read_shard(
        &self,
        index: usize,
        ranges: &[Range<usize>],
        check: Check,
        sink: impl FnMut(usize, usize, Bytes),
    ) -> Result<(), Status> {
        let read = Read { stripe: &self.stripe, seat: &self.holders[&index].seat, ranges, check };
        read.run(&self.client.0.connector, self.id, sink).await.map(drop)
    }

    /// Where these shards hold the range as it is, each byte once; `None` if they do not.
    fn verbatim(&self, shards: &[usize], range: &Range<usize>) -> Option<Verbatim> {
        let width = self.stripe.geometry.message_packet_len;
        let mut found = Verbatim::new();
        for symbol in range.start / width..range.end.div_ceil(width) {
            let &(shard, packet) = self.stripe.code.locate(symbol).iter().find(|(shard, _)| shards.contains(shard))?;
            let start = range.start.max(symbol * width);
            let end = range.end.min((symbol + 1) * width);
            let at = packet * width + start - symbol * width;
            let runs = found.entry(shard).or_default();
            match runs.last_mut() {
                Some(run) if run.in_shard.end == at && run.place + run.in_shard.len() == start => {
                    run.in_shard.end += end - start
                }
                _ => runs.push(Run { in_shard: at..at + end - start, place: start }),
            }
        }
        found.values_mut().for_each(|runs| runs.sort_by_key(|run| run.in_shard.start));
        Some(found)
    }

    async fn copy(&self, verbatim: Verbatim, check: Check) -> Result<Vec<Bytes>, Setback> {
        let fetches = verbatim.into_iter().map(|(index, runs)| {
            let fetch = async move {
                let ranges: Vec<_> = runs.iter().map(|run| run.in_shard.clone()).collect();
                let mut placed = Vec::new();
                let sink = |position: usize, offset: usize, run| placed.push((runs[position].place + offset, run));
                self.read_shard(index, &ranges, check, sink).await?;
                Ok(placed)
            };
            (index, fetch)
        });
        let mut placed = self.gather(fetches.collect()).await?.into_values().flatten().collect::<Vec<_>>();
        placed.sort_by_key(|(place, _)| *place);
        let runs: Vec<Bytes> = placed.into_iter().map(|(_, run)| run).collect();
        let small = runs.len() > 1 && runs.iter().map(Bytes::len).sum::<usize>() <= JOIN_UP_TO;
        Ok(if small { vec![runs.concat().into()] } else { runs })
    }

    /// Fetches what the decoder needs of k shards. For a range inside one packet, that is only the
    /// same columns of each packet, as every column is a codeword of its own.
    async fn decode(&self, shards: &[usize], range: Range<usize>) -> Result<Vec<Bytes>, Setback> {
        let CheckedStripe { code, geometry, .. } = &self.stripe;
        let check = self.check_of(&range);
        let mut shards = shards.to_vec();
        shards.sort_unstable();
        let planner = code.clone();
        let chosen = shards.clone();
        let plan = regrow_proto::blocking(move || planner.reconstructor(&chosen)).await;
        let plan = plan.map_err(|error| Setback::Fatal(Error::damaged(error)))?;

        let width = geometry.packet_len;
        let symbol = range.start / geometry.message_packet_len;
        let sliced = matches!(code.profile().q(), 2 | 256) && range.end <= (symbol + 1) * width;
        let (columns, wanted) = if sliced {
            let first = range.start - symbol * width;
            (first..first + range.len(), symbol * range.len()..(symbol + 1) * range.len())
        } else {
            (0..width, range)
        };
        let narrow = if sliced { code.geometry(columns.len() * code.message_symbols()) } else { *geometry };

        let plan_ref = &plan;
        let columns = &columns;
        let fetches = shards.iter().enumerate().map(|(input, &index)| {
            let fetch = async move {
                let packets: Vec<usize> = plan_ref.needs(input).iter().cloned().flatten().collect();
                let in_shard = |packet: &usize| packet * width + columns.start..packet * width + columns.end;
                let ranges: Vec<_> = packets.iter().map(in_shard).collect();
                let mut shard = vec![0; narrow.shard_len];
                let sink = |position: usize, offset: usize, run: Bytes| {
                    shard[packets[position] * columns.len() + offset..][..run.len()].copy_from_slice(&run);
                };
                self.read_shard(index, &ranges, check, sink).await?;
                Ok(shard)
            };
            (index, fetch)
        });
        let inputs: Vec<_> = self.gather(fetches.collect()).await?.into_values().collect();
        let message =
            compute(narrow.message_len, move || codes::run(&plan, &narrow, &inputs, narrow.message_len)).await;
        Ok(vec![Bytes::from(message.map_err(|error| Setback::Fatal(Error::damaged(error)))?).slice(wanted)])
    }

    /// Runs one fetch a shard. Gives up on slow ones only if k trusted others remain: if they do
    /// not, there is no way round, or it is this client's own link that is slow.
    async fn gather<T>(
        &self,
        fetches: Vec<(usize, impl Future<Output = Result<T, Status>>)>,
    ) -> Result<BTreeMap<usize, T>, Setback> {
        let mut waiting: Vec<usize> = fetches.iter().map(|(index, _)| *index).collect();
        let mut fetches: FuturesUnordered<_> =
            fetches.into_iter().map(|(index, fetch)| async move { (index, fetch.await) }).collect();
        let started = Instant::now();
        let mut patience = started + FIRST_PATIENCE;
        let mut fetched = BTreeMap::new();
        loop {
            let others = self.holders.iter().filter(|(index, holder)| !holder.doubtful && !waiting.contains(index));
            let next = if others.count() >= self.stripe.code.k() {
                timeout_at(patience, fetches.next()).await.map_err(|_| Setback::Slow(waiting.clone()))?
            } else {
                fetches.next().await
            };
            let Some((index, result)) = next else { return Ok(fetched) };
            fetched.insert(index, result.map_err(|status| Setback::Failed(index, status))?);
            waiting.retain(|other| *other != index);
            if fetched.len() == 1 {
                patience = Instant::now() + LAGGARD_PATIENCE + 3 * started.elapsed();
            }
        }
    }

    /// For when a node sent wrong bytes with right checksums: uses only whole shards that match
    /// their digests.
    async fn read_carefully(&mut self, range: Range<usize>) -> Result<Vec<Bytes>> {
        let CheckedStripe { code, geometry, .. } = self.stripe.clone();
        let mut indices = Vec::new();
        let mut shards = Vec::new();
        for index in self.ranked() {
            if shards.len() == code.k() {
                break;
            }
            let seat = &self.holders[&index].seat;
            match shard_io::read_verified(&self.client.0.connector, self.id, &self.stripe, seat).await {
                Ok(fetched) => {
                    indices.push(index);
                    shards.push(fetched.shard);
                }
                Err(status) => self.rule_out(index, &status),
            }
        }
        if shards.len() < code.k() {
            return Err(self.shortfall().await);
        }
        let decode = move || codes::run(&*code.reconstructor(&indices)?, &geometry, &shards, geometry.message_len);
        let runs =
            vec![Bytes::from(regrow_proto::blocking(decode).await.map_err(Error::damaged)?).slice(range.clone())];
        if !self.passes(&runs, &range) {
            return Err(Error::damaged(format!("stripe {} does not match its checksum", self.stripe.id)));
        }
        Ok(runs)
    }

    /// The error for too few shards. Asks the nodes not yet tried, so that its count is true.
    async fn shortfall(&self) -> Error {
        let ask = |&index: &usize| within(FIRST_PATIENCE, self.read_shard(index, &[], Check::Frames, |_, _, _| ()));
        let asks = self.holders.keys().map(ask);
        let have = join_all(asks.collect::<Vec<_>>()).await.iter().filter(|answer| answer.is_ok()).count();
        Error::NotEnoughShards { have, need: self.stripe.code.k(), cause: self.cause.clone() }
    }
}
