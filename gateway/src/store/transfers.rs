//! Bounding the bodies that are on their way, and with them the gateway's memory.

use std::{
    fmt, io,
    num::NonZeroU16,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use regrow_client::Download;
use regrow_daemon::metrics::Samples;
use s3s::{S3Result, dto::StreamingBlob, s3_error};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::error::Translate;

/// Bodies up to this size have slots of their own, so that they never wait behind large ones.
const SMALL_LEN: u64 = 1 << 20;
const SMALL_SLOTS_PER_LARGE: usize = 4;
/// Shorter than the minute that clients commonly wait for an answer.
const SLOT_PATIENCE: Duration = Duration::from_secs(20);
/// A reader that takes this much within the timeout has not stalled.
const PIECE_LEN: usize = 256 << 10;

pub struct Transfers {
    large: Arc<Semaphore>,
    small: Arc<Semaphore>,
    slots: usize,
    stall_timeout: Duration,
    received_bytes: AtomicU64,
    sent_bytes: AtomicU64,
}

impl Transfers {
    pub fn new(max_large: NonZeroU16, stall_timeout: Duration) -> Self {
        let large = usize::from(max_large.get());
        let small = large * SMALL_SLOTS_PER_LARGE;
        Self {
            large: Arc::new(Semaphore::new(large)),
            small: Arc::new(Semaphore::new(small)),
            slots: large + small,
            stall_timeout,
            received_bytes: AtomicU64::default(),
            sent_bytes: AtomicU64::default(),
        }
    }

    /// Waits for leave to move `len` bytes.
    pub(super) async fn slot(&self, len: u64) -> S3Result<OwnedSemaphorePermit> {
        let slots = if len <= SMALL_LEN { &self.small } else { &self.large };
        let slot = timeout(SLOT_PATIENCE, slots.clone().acquire_owned()).await.ok().and_then(Result::ok);
        slot.ok_or_else(|| s3_error!(SlowDown, "the gateway is at its limit of transfers"))
    }

    pub(super) fn count_received(&self, len: u64) {
        self.received_bytes.fetch_add(len, Relaxed);
    }

    /// A download as the body of an answer.
    pub(super) async fn send(self: &Arc<Self>, mut download: Download) -> S3Result<StreamingBlob> {
        let span = download.span();
        let slot = self.slot(span.end - span.start).await?;
        // Until the first bytes are in hand, a failure can still be told as an S3 error.
        let first = download.try_next().await.s3()?;
        let is_all = |first: &&Bytes| first.len() as u64 == span.end - span.start && first.len() <= PIECE_LEN;
        if let Some(all) = first.as_ref().filter(is_all) {
            self.sent_bytes.fetch_add(all.len() as u64, Relaxed);
            return Ok(s3s::Body::from(all.clone()).into());
        }
        let mut runs = stream::iter(first.map(Ok)).chain(download);

        // Nothing polls the body of a reader that has stalled, so the deadline needs a task.
        let (sender, mut pieces) = mpsc::channel::<Bytes>(2);
        let transfers = self.clone();
        let pump = async move {
            let _slot = slot;
            while let Some(run) = runs.try_next().await.map_err(io::Error::other)? {
                for piece in run.chunks(PIECE_LEN) {
                    let sent = sender.send_timeout(run.slice_ref(piece), transfers.stall_timeout).await;
                    sent.map_err(|_| io::Error::other("the client stopped reading"))?;
                    transfers.sent_bytes.fetch_add(piece.len() as u64, Relaxed);
                }
            }
            io::Result::Ok(())
        };
        let logged = async { pump.await.inspect_err(|error| tracing::warn!(%error, "a download was cut short")) };
        let pump = AbortOnDropHandle::new(tokio::spawn(logged.in_current_span()));
        Ok(StreamingBlob::wrap::<_, io::Error>(async_stream::try_stream! {
            while let Some(piece) = pieces.recv().await {
                yield piece;
            }
            pump.await??;
        }))
    }

    pub fn sample(&self, samples: &mut Samples<'_, '_>) -> fmt::Result {
        let running = self.slots - self.large.available_permits() - self.small.available_permits();
        samples.gauge("s3_transfers", "Bodies on their way", running as u64)?;
        samples.counter("s3_received_bytes", "Bytes of objects and parts stored", self.received_bytes.load(Relaxed))?;
        samples.counter("s3_sent_bytes", "Bytes of objects sent", self.sent_bytes.load(Relaxed))
    }
}
