//! Taking in a shard from a stream.
//!
//! A shard is checked and stored whole, so it waits in memory until its last byte has come. Memory
//! is taken as the bytes arrive, so that a sender who trickles holds little. When that budget has
//! run out, every shard may be stuck half-way, so there is a second one, from which a sender
//! reserves its whole shard. That is lent only for a short time while others are waiting for it.

use std::{pin::pin, time::Duration};

use futures::{Stream, TryStreamExt};
use prost::bytes::Bytes;
use regrow_proto::{codes::CheckedStripe, limits::required, v1};
use regrow_store::{Existing, ShardKey};
use regrow_transport::{
    connect::within,
    shard_io::{IDLE_DEADLINE, WRITE_DEADLINE},
};
use tokio::time::{Instant, timeout_at};
use tonic::{Status, Streaming};

use crate::{
    budget::{Budget, Share},
    refusal::refusal,
    slot::Slots,
    small_writes::{Call, Shard},
};

/// A buffer grows to this many times the bytes that have come, so that most shards need only one.
const GROWTH: usize = 8;
/// Up to this length, a shard's sync costs more than checking and writing its bytes.
const SMALL_SHARD_LEN: usize = 128 << 10;
const RESERVED_FOR: Duration = Duration::from_secs(5);

/// Takes in a whole shard and stores it durably.
pub(crate) async fn receive(
    slots: &Slots,
    mut stream: Streaming<v1::WriteShardRequest>,
    existing: Existing,
) -> Result<v1::Empty, Status> {
    let first = required("header", within(IDLE_DEADLINE, stream.message()).await?)?;
    let header = required("header", first.header)?;
    let node = slots.node(header.node)?;
    let (stripe, index) = check_header(header).await?;
    let len = stripe.geometry.shard_len;
    let buffer = Buffer::new(&node.budgets.arriving, &node.budgets.reserved, len);
    let (shard, memory) =
        within(WRITE_DEADLINE, buffer.fill(first.data, stream.map_ok(|message| message.data))).await?;
    let data = Bytes::from(shard);
    if existing == Existing::Keep && len <= SMALL_SHARD_LEN {
        let call = Call { shards: vec![Shard { stripe, index, data }], ..Call::default() };
        node.small_writes.store(call).await?.into_iter().collect::<Result<(), _>>()?;
    } else {
        node.write_shards(vec![ShardKey { stripe: stripe.id, index }], move |node| {
            let _memory = memory;
            node.store.shards.put(&stripe, index, data, existing).inspect_err(|error| node.notice(error))
        })
        .await
        .map_err(refusal)?;
    }
    node.counters.received_bytes.add(len as u64);
    Ok(v1::Empty {})
}

pub(crate) fn wrong_length(shard_len: usize) -> Status {
    Status::invalid_argument(format!("the shard should have exactly {shard_len} bytes"))
}

/// The stripe and the index of a shard that a node is asked to store.
pub(crate) async fn check_header(header: v1::ShardHeader) -> Result<(CheckedStripe, u32), Status> {
    let stripe = CheckedStripe::check(required("stripe", header.stripe)?).await?;
    stripe.index(header.index)?;
    Ok((stripe, header.index))
}

/// A shard's bytes so far, and the shares of the budgets that pay for them.
struct Buffer<'a> {
    arriving: &'a Budget,
    reserved: &'a Budget,
    shard_len: usize,
    bytes: Vec<u8>,
    shares: Vec<Share>,
    /// Present while the share is from `reserved`.
    reserved_until: Option<Instant>,
}

impl<'a> Buffer<'a> {
    fn new(arriving: &'a Budget, reserved: &'a Budget, shard_len: usize) -> Self {
        Self { arriving, reserved, shard_len, bytes: Vec::new(), shares: Vec::new(), reserved_until: None }
    }

    async fn fill(
        mut self,
        first: Bytes,
        mut rest: impl Stream<Item = Result<Bytes, Status>> + Unpin,
    ) -> Result<(Vec<u8>, Vec<Share>), Status> {
        self.append(&first).await?;
        while let Some(run) = self.await_sender(within(IDLE_DEADLINE, rest.try_next())).await? {
            self.append(&run).await?;
        }
        if self.bytes.len() < self.shard_len {
            return Err(wrong_length(self.shard_len));
        }
        Ok((self.bytes, self.shares))
    }

    async fn append(&mut self, run: &[u8]) -> Result<(), Status> {
        let needed = self.bytes.len() + run.len();
        if needed > self.shard_len {
            return Err(wrong_length(self.shard_len));
        }
        if needed > self.bytes.capacity() {
            let capacity = self.grow_share(self.shard_len.min(GROWTH * needed)).await;
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(run);
        Ok(())
    }

    /// Pays for a buffer of at least `capacity` bytes, and returns how many it has paid for.
    async fn grow_share(&mut self, capacity: usize) -> usize {
        if let Some(share) = self.arriving.try_take(capacity - self.bytes.capacity()) {
            self.shares.push(share);
            return capacity;
        }
        self.shares = vec![self.reserved.take(self.shard_len).await];
        self.reserved_until = Some(Instant::now() + RESERVED_FOR);
        self.shard_len
    }

    /// Waits for the sender's next message, and ends the reservation if its time runs out meanwhile.
    async fn await_sender<T>(&mut self, message: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
        let mut message = pin!(message);
        while let Some(until) = self.reserved_until {
            match timeout_at(until, &mut message).await {
                Ok(message) => return message,
                Err(_) => self.review_reservation()?,
            }
        }
        message.await
    }

    fn review_reservation(&mut self) -> Result<(), Status> {
        if let Some(share) = self.arriving.try_take(self.bytes.len()) {
            self.bytes.shrink_to_fit();
            self.shares = vec![share];
            self.reserved_until = None;
        } else if self.reserved.is_exhausted() {
            return Err(Status::unavailable("the shard comes too slowly, and others are waiting for its memory"));
        } else {
            self.reserved_until = Some(Instant::now() + RESERVED_FOR / 5);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures::{StreamExt, future::join_all, stream};

    use super::*;

    const SHARD_LEN: usize = 1000;

    /// Sends `first` bytes at once, and then one every second.
    async fn trickle(arriving: &Budget, reserved: &Budget, first: usize) -> Result<usize, Status> {
        let rest = stream::iter(first..SHARD_LEN).then(async |_| {
            tokio::time::sleep(Duration::from_secs(1)).await;
            Ok(Bytes::from_static(b"x"))
        });
        let filled = Buffer::new(arriving, reserved, SHARD_LEN).fill(vec![0; first].into(), pin!(rest)).await;
        filled.map(|(shard, _)| shard.len())
    }

    /// How long a prompt sender takes, if it comes after four that trickle.
    async fn wait_behind_senders_of(first: usize) -> Duration {
        let budgets = [(); 2].map(|()| Budget::new(2 * SHARD_LEN));
        let [arriving, reserved] = &budgets;
        let slow = join_all((0..4).map(|_| trickle(arriving, reserved, first)));
        let prompt = async {
            tokio::time::sleep(Duration::from_millis(1)).await;
            let began = Instant::now();
            assert_eq!(trickle(arriving, reserved, SHARD_LEN).await.unwrap(), SHARD_LEN);
            began.elapsed()
        };
        tokio::join!(slow, prompt).1
    }

    #[tokio::test(start_paused = true)]
    async fn senders_that_trickle_do_not_keep_a_prompt_one_out() {
        assert_eq!(wait_behind_senders_of(1).await, Duration::ZERO);
        assert!(wait_behind_senders_of(SHARD_LEN / 2).await <= RESERVED_FOR);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_sender_keeps_its_reservation_while_nobody_else_wants_it() {
        let received = trickle(&Budget::new(0), &Budget::new(2 * SHARD_LEN), SHARD_LEN - 30).await;
        assert_eq!(received.unwrap(), SHARD_LEN);
    }
}
