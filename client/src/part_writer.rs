//! Cutting a reader into stripes, and keeping a few of them in flight.

use std::{collections::VecDeque, pin::Pin};

use bytes::Bytes;
use regrow_codec::Code;
use regrow_proto::{
    codes,
    id::{RequestId, UploadId},
    joined, v1,
};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Client, Error, Result,
    hashing::Hashing,
    recorder::Recorder,
    stripe_writer::{self, Message, StripeWriter},
    transfer::{Hold, Progress},
};

const STRIPES_IN_FLIGHT: usize = 4;
/// Few enough that placements follow changes of membership within a second or so.
const PLACEMENTS_AHEAD: u32 = 8;
const FIRST_READ_LEN: usize = 64 << 10;

/// A part whose shards are durable.
#[derive(Debug)]
pub(crate) struct Written {
    pub id: RequestId,
    pub part: u32,
    pub recorder: Recorder,
    pub content: v1::Content,
    pub md5: [u8; 16],
    pub hold: Hold,
    /// Its bytes, if they did not fill a stripe.
    pub short_bytes: Option<Bytes>,
}

/// The part begins with `read_ahead`, which becomes the buffer of its first stripe.
pub(crate) async fn write(
    client: &Client,
    id: RequestId,
    ticket: v1::Ticket,
    mut read_ahead: Vec<u8>,
    reader: impl AsyncRead + Send,
    progress: &Progress,
) -> Result<Written> {
    let hold = Hold::new(client, id, ticket.upload.clone(), ticket.hold_every_ms);
    let upload = UploadId::parse(&ticket.upload).map_err(Error::damaged)?;
    let code = codes::load(&ticket.code).await.map_err(Error::unusable_code)?;
    let stripe_len = ticket.stripe_len as usize;
    codes::geometry(&code, stripe_len).map_err(Error::damaged)?;

    let beyond_first_stripe = read_ahead.split_off(stripe_len.min(read_ahead.len()));
    let mut reader = std::pin::pin!(beyond_first_stripe.chain(reader));
    // Most objects are small, so the first stripe starts in a small buffer.
    let mut first_buffer =
        Some(if read_ahead.capacity() > 0 { read_ahead } else { Vec::with_capacity(FIRST_READ_LEN) });
    let mut short_bytes = None;
    let mut hashing = Hashing::new();
    let mut pipeline = Pipeline {
        writer: StripeWriter { client: client.clone(), id, upload, code: code.clone() },
        placements: stripe_writer::resolve(ticket.placements.unwrap_or_default()).into(),
        in_flight: VecDeque::new(),
        recorder: Recorder::start(client, id, ticket.upload),
        stored_len: 0,
        progress,
    };
    for index in 0.. {
        let buffer = first_buffer.take().unwrap_or_else(|| Vec::with_capacity(stripe_len));
        let mut message = read_stripe(buffer, reader.as_mut(), &code, stripe_len).await?;
        let data_len = message.data_len;
        // An empty part has one empty stripe, so that nodes know of every object.
        if data_len == 0 && index > 0 {
            break;
        }
        let data = message.padded.slice(..data_len);
        short_bytes = (index == 0 && data_len < stripe_len).then(|| data.clone());
        if short_bytes.is_some() && code.k() == 1 {
            hashing = hashing.update(data).await;
            message.digest = Some(hashing.digest_of_copy(&message.padded[data_len..]).await);
            pipeline.start(ticket.part, index, message).await?;
        } else {
            pipeline.start(ticket.part, index, message).await?;
            hashing = hashing.update(data).await;
        }
        if data_len < stripe_len {
            break;
        }
    }
    pipeline.drain_to(0).await?;

    let (content, md5) = hashing.finish(pipeline.stored_len).await;
    Ok(Written { id, part: ticket.part, recorder: pipeline.recorder, content, md5, hold, short_bytes })
}

/// Reads on until `data` has a stripe's bytes.
async fn read_stripe(
    mut data: Vec<u8>,
    reader: Pin<&mut impl AsyncRead>,
    code: &Code,
    stripe_len: usize,
) -> Result<Message> {
    let mut reader = reader.take((stripe_len - data.len()) as u64);
    while data.len() < stripe_len && reader.read_buf(&mut data).await? > 0 {
        if data.len() == data.capacity() {
            data.reserve_exact(stripe_len.saturating_sub(data.len()));
        }
    }
    let data_len = data.len();
    let message_len = code.geometry(data_len).message_len;
    data.reserve_exact(message_len - data_len);
    data.resize(message_len, 0);
    Ok(Message { padded: data.into(), data_len, digest: None })
}

struct Pipeline<'a> {
    writer: StripeWriter,
    placements: VecDeque<stripe_writer::Placement>,
    /// Each gives the number of user bytes that it has stored.
    in_flight: VecDeque<AbortOnDropHandle<Result<usize>>>,
    recorder: Recorder,
    stored_len: u64,
    progress: &'a Progress,
}

impl Pipeline<'_> {
    async fn start(&mut self, part: u32, index: u32, message: Message) -> Result<()> {
        let data_len = message.data_len;
        self.drain_to(STRIPES_IN_FLIGHT - 1).await?;
        let placement = self.next_placement().await?;
        let storing = self.writer.clone().store(part, index, message, placement);
        let ledger = self.recorder.ledger();
        let task = tokio::spawn(async move { storing.await.map(|stored| ledger.add(stored)).map(|()| data_len) });
        self.in_flight.push_back(AbortOnDropHandle::new(task));
        Ok(())
    }

    async fn next_placement(&mut self) -> Result<stripe_writer::Placement> {
        let shunned = self.writer.client.shunned();
        self.placements.retain(|nodes| nodes.iter().flatten().all(|node| !shunned.contains(&node.id)));
        if self.placements.is_empty() {
            let mut fresh = self.writer.place(PLACEMENTS_AHEAD, shunned).await?;
            if fresh.iter().any(|nodes| nodes.iter().flatten().count() < codes::write_quorum(&self.writer.code)) {
                fresh = self.writer.place(PLACEMENTS_AHEAD, Vec::new()).await?;
            }
            self.placements = fresh.into();
        }
        self.placements.pop_front().ok_or_else(|| Error::damaged("no placement was given"))
    }

    /// Waits for the oldest stripes until at most `left` are in flight.
    async fn drain_to(&mut self, left: usize) -> Result<()> {
        while self.in_flight.len() > left {
            let Some(task) = self.in_flight.pop_front() else { break };
            self.stored_len += joined(task).await? as u64;
            self.recorder.catch_up().await?;
            self.progress.report(self.stored_len);
        }
        Ok(())
    }
}
