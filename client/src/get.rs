//! Reading an object.

use std::{
    collections::VecDeque,
    fmt,
    ops::{Bound, Range, RangeBounds},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream::BoxStream};
use parking_lot::Mutex;
use regrow_proto::{
    id::{RequestId, UploadId},
    joined,
    limits::required,
    v1,
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_util::{io::StreamReader, task::AbortOnDropHandle};

use crate::{
    Client, Error, ObjectInfo, Result,
    client::objects,
    stripe_reader::StripeReader,
    transfer::{Hold, Progress},
};

const STRIPES_AHEAD: usize = 4;
/// Pauses before asking again where a stripe is. Its shards may have moved since the last answer.
const RELOCATE_PAUSES: [Duration; 2] = [Duration::ZERO, Duration::from_millis(500)];

/// One version of an object, as a stream of checked bytes.
///
/// The version stays readable while this lives, even if its key is overwritten or deleted.
/// Nothing is fetched from the nodes until the stream is first read.
///
/// ```no_run
/// # async fn example(client: regrow_client::Client) -> regrow_client::Result<()> {
/// let download = client.get("videos", "talk.webm").await?;
/// println!("{} bytes", download.info().size);
/// download.range(1_000_000..)?.write_to(tokio::io::stdout()).await?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct Download {
    info: ObjectInfo,
    upload: UploadId,
    range: Range<u64>,
    progress: Progress,
    /// What the stream starts from; taken when it does.
    opened: Option<Opened>,
    /// The lock is never contended. It makes the type `Sync`, which HTTP bodies need.
    stream: Mutex<BoxStream<'static, Result<Bytes>>>,
}

struct Opened {
    source: Source,
    first_page: v1::StripePage,
    hold: Hold,
}

impl Client {
    /// Opens the key's current object for reading.
    pub async fn get(&self, bucket: &str, key: &str) -> Result<Download> {
        let id = RequestId::random();
        let request = v1::OpenRequest { bucket: bucket.into(), key: key.into(), stripes: STRIPES_AHEAD as u32 };
        let opened = objects!(self, id, open, request).await?;
        let object = required("object", opened.object).map_err(Error::damaged)?;
        let upload = object.summary.as_ref().map_or(&[][..], |summary| &summary.upload);
        let upload = UploadId::parse(upload).map_err(Error::damaged)?;
        let hold = Hold::new(self, id, upload.to_vec(), opened.hold_every_ms);
        let info = ObjectInfo::new(key, object).await?;
        Ok(Download {
            range: 0..info.size,
            info,
            upload,
            progress: Progress::default(),
            opened: Some(Opened {
                source: Source { client: self.clone(), id, upload },
                first_page: opened.page.unwrap_or_default(),
                hold,
            }),
            stream: Mutex::new(futures::stream::empty().boxed()),
        })
    }
}

impl Download {
    /// The version that is being read.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// The upload that holds it.
    pub(crate) fn upload(&self) -> UploadId {
        self.upload
    }

    /// Reads only these bytes of the object. A range that runs past the end stops there; one that
    /// starts past the last byte is an [`Error::InvalidRange`].
    pub fn range(mut self, range: impl RangeBounds<u64>) -> Result<Self> {
        if self.opened.is_none() {
            return Err(Error::InvalidInput("a range must be chosen before the first byte is read".into()));
        }
        let size = self.info.size;
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => size,
        };
        if start > end || (start >= size && start > 0) {
            return Err(Error::InvalidRange { size });
        }
        self.range = start..end.min(size);
        Ok(self)
    }

    /// The bytes of the object that the stream gives.
    pub fn span(&self) -> Range<u64> {
        self.range.clone()
    }

    /// Calls back with the total of bytes delivered so far, after each stripe.
    pub fn on_progress(mut self, callback: impl Fn(u64) + Send + Sync + 'static) -> Self {
        self.progress = Progress::new(callback);
        self
    }

    /// Collects the whole stream in memory.
    pub async fn bytes(self) -> Result<Bytes> {
        let mut runs: Vec<Bytes> = self.try_collect().await?;
        Ok(if runs.len() == 1 { runs.swap_remove(0) } else { runs.concat().into() })
    }

    /// Copies the stream to a writer, flushes that, and returns the number of bytes.
    pub async fn write_to(mut self, writer: impl AsyncWrite) -> Result<u64> {
        let mut writer = std::pin::pin!(writer);
        let mut written = 0;
        while let Some(run) = self.try_next().await? {
            writer.write_all(&run).await?;
            written += run.len() as u64;
        }
        writer.flush().await?;
        Ok(written)
    }

    /// The stream as a reader. Its errors wrap an [`Error`].
    pub fn into_reader(self) -> impl AsyncRead + Send + Unpin + 'static {
        StreamReader::new(self.map_err(std::io::Error::other))
    }
}

impl Stream for Download {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some(Opened { source, first_page, hold }) = self.opened.take() {
            self.stream = Mutex::new(source.stream(first_page, self.span(), self.progress.clone(), hold).boxed());
        }
        self.stream.get_mut().poll_next_unpin(context)
    }
}

impl fmt::Debug for Download {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Download").field("info", &self.info).field("range", &self.range).finish_non_exhaustive()
    }
}

#[derive(Clone)]
struct Source {
    client: Client,
    id: RequestId,
    upload: UploadId,
}

/// A stripe, and where it lies in its object.
struct Located {
    reader: StripeReader,
    span: Range<u64>,
}

impl Source {
    fn stream(
        self,
        first_page: v1::StripePage,
        range: Range<u64>,
        progress: Progress,
        hold: Hold,
    ) -> impl Stream<Item = Result<Bytes>> {
        async_stream::try_stream! {
            let _hold = hold;
            let mut located = self.readers(first_page)?;
            let mut fetching = VecDeque::new();
            let mut next = range.start;
            let mut delivered = 0;
            loop {
                while next < range.end && fetching.len() < STRIPES_AHEAD {
                    let stripe = self.stripe_at(&mut located, next..range.end).await?;
                    let wanted = next..stripe.span.end.min(range.end);
                    next = wanted.end;
                    let is_the_only_stripe = wanted == range;
                    let fetch = self.clone().fetch(stripe, wanted);
                    // A task of its own lets a stripe be fetched while the reader is busy with the one before.
                    fetching.push_back(if is_the_only_stripe {
                        fetch.boxed()
                    } else {
                        joined(AbortOnDropHandle::new(tokio::spawn(fetch))).boxed()
                    });
                }
                let Some(fetch) = fetching.pop_front() else { break };
                for run in fetch.await? {
                    delivered += run.len() as u64;
                    yield run;
                }
                progress.report(delivered);
            }
        }
    }

    /// The stripe with the first of the wanted bytes, from those in hand or from a new page.
    async fn stripe_at(&self, located: &mut VecDeque<Located>, wanted: Range<u64>) -> Result<Located> {
        let find = |located: &mut VecDeque<Located>| {
            std::iter::from_fn(|| located.pop_front()).find(|stripe| stripe.span.contains(&wanted.start))
        };
        if let Some(found) = find(located) {
            return Ok(found);
        }
        let request =
            v1::StripesRequest { upload: self.upload.to_vec(), offset: wanted.start, len: wanted.end - wanted.start };
        *located = self.readers(objects!(self.client, self.id, stripes, request).await?)?;
        find(located).ok_or_else(|| Error::damaged(format!("no stripe holds byte {}", wanted.start)))
    }

    fn readers(&self, page: v1::StripePage) -> Result<VecDeque<Located>> {
        let mut offset = page.offset;
        let locate = |stripe: v1::Stripe| {
            let span = offset..offset + u64::from(stripe.data_len);
            offset = span.end;
            let reader = StripeReader::new(&self.client, self.id, self.upload, &page.code, stripe, &page.addresses)?;
            Ok(Located { reader, span })
        };
        page.stripes.into_iter().map(locate).collect()
    }

    async fn fetch(self, Located { mut reader, span }: Located, wanted: Range<u64>) -> Result<Vec<Bytes>> {
        let within_stripe = (wanted.start - span.start) as usize..(wanted.end - span.start) as usize;
        for pause in RELOCATE_PAUSES {
            match reader.read(within_stripe.clone()).await {
                Err(Error::NotEnoughShards { .. }) => tokio::time::sleep(pause).await,
                done => return done,
            }
            reader = self.stripe_at(&mut VecDeque::new(), wanted.clone()).await?.reader;
        }
        reader.read(within_stripe).await
    }
}
