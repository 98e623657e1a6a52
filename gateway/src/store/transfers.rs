//! Bounding the bodies that are on their way, and with them the gateway's memory.

use std::{
    io,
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
use s3s::{S3Result, dto::StreamingBlob};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::{
    budget::{Budget, Requester, Reservation},
    error::Translate,
};

/// Bodies up to this size have budgets of their own, so that they never wait behind large ones.
const SMALL_LEN: u64 = 1 << 20;
/// The bytes in each of those budgets, for each large body that is allowed.
const SMALL_BYTES_PER_LARGE: usize = 4 << 20;
/// A smaller body counts as this long, which also bounds the number of calls to the cluster.
const MIN_COUNTED_LEN: u64 = 256 << 10;
/// A download up to this size is handed to the connection whole, and needs no task.
const MAX_UNSTREAMED_LEN: usize = 256 << 10;
/// A reader that takes this much within the timeout has not stalled.
const PIECE_LEN: usize = 128 << 10;
const QUEUED_PIECES: usize = 4;

pub struct Transfers {
    /// In bodies.
    large: Budget,
    /// In bytes.
    small_uploads: Budget,
    /// In bytes.
    small_downloads: Budget,
    stall_timeout: Duration,
    running: AtomicU64,
    received_bytes: AtomicU64,
    sent_bytes: AtomicU64,
}

/// Leave to move one body.
pub(super) struct Slot {
    _reservation: Reservation,
    transfers: Arc<Transfers>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.transfers.running.fetch_sub(1, Relaxed);
    }
}

impl Transfers {
    pub fn new(max_large: NonZeroU16, stall_timeout: Duration) -> Self {
        let large = usize::from(max_large.get());
        Self {
            large: Budget::new(large),
            small_uploads: Budget::new(large * SMALL_BYTES_PER_LARGE),
            small_downloads: Budget::new(large * SMALL_BYTES_PER_LARGE),
            stall_timeout,
            running: AtomicU64::default(),
            received_bytes: AtomicU64::default(),
            sent_bytes: AtomicU64::default(),
        }
    }

    /// Waits for leave to store up to `len` bytes.
    pub(super) async fn upload_slot(self: &Arc<Self>, requester: &Requester, len: u64) -> S3Result<Slot> {
        self.slot(requester, &self.small_uploads, len).await
    }

    async fn slot(self: &Arc<Self>, requester: &Requester, if_small: &Budget, len: u64) -> S3Result<Slot> {
        let reservation = match len {
            ..=SMALL_LEN => if_small.reserve(requester, len.max(MIN_COUNTED_LEN) as u32).await?,
            _ => self.large.reserve(requester, 1).await?,
        };
        self.running.fetch_add(1, Relaxed);
        Ok(Slot { _reservation: reservation, transfers: self.clone() })
    }

    pub(super) fn count_received(&self, len: u64) {
        self.received_bytes.fetch_add(len, Relaxed);
    }

    /// A download as the body of an answer.
    pub(super) async fn send(
        self: &Arc<Self>,
        requester: &Requester,
        mut download: Download,
    ) -> S3Result<StreamingBlob> {
        let span = download.span();
        let slot = self.slot(requester, &self.small_downloads, span.end - span.start).await?;
        // Until the first bytes are in hand, a failure can still be told as an S3 error.
        let first = download.try_next().await.s3()?;
        let is_all = |first: &&Bytes| first.len() as u64 == span.end - span.start && first.len() <= MAX_UNSTREAMED_LEN;
        if let Some(all) = first.as_ref().filter(is_all) {
            self.sent_bytes.fetch_add(all.len() as u64, Relaxed);
            return Ok(s3s::Body::from(all.clone()).into());
        }
        let mut runs = stream::iter(first.map(Ok)).chain(download);

        // Nothing polls the body of a reader that has stalled, so the deadline needs a task.
        let (sender, mut pieces) = mpsc::channel::<Bytes>(QUEUED_PIECES);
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

    pub fn sample(&self, samples: &mut Samples) {
        samples.gauge("s3_transfers", "Bodies on their way", self.running.load(Relaxed));
        samples.counter("s3_received_bytes", "Bytes of objects and parts stored", self.received_bytes.load(Relaxed));
        samples.counter("s3_sent_bytes", "Bytes of objects sent", self.sent_bytes.load(Relaxed));
    }
}
