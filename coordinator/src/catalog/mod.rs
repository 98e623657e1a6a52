//! The catalog: what should be. Typed reads, and writes that share their syncs.

pub(crate) mod backend;
pub(crate) mod embedded;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
pub(crate) mod keys;
pub(crate) mod records;
#[cfg(test)]
pub(crate) mod tests;
mod writer;

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use prost::Message;
use regrow_daemon::record::{Unreadable, decode, encode};
use regrow_proto::{
    id::{StripeId, UploadId},
    v1::{self, Mark},
};
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use self::{
    backend::{Backend, Changes, Key, Lead, MAX_CHANGE_BYTES, MAX_CHANGES},
    records::UploadRecord,
    writer::{Write, Writer},
};
use crate::error::{Error, Result};

const QUEUED_WRITES: usize = 1024;
const SCAN_PAGE: usize = 256;
/// Writes that a follower of [`Catalog::follow`] may fall behind by.
const FOLLOWED_WRITES: usize = 4096;

/// Changes to make together.
#[derive(Default)]
pub(crate) struct Batch(Changes);

impl Batch {
    pub fn put(&mut self, key: Key, record: &impl Message) -> &mut Self {
        self.0.insert(key, Some(encode(record)));
        self
    }

    pub fn remove(&mut self, key: Key) -> &mut Self {
        self.0.insert(key, None);
        self
    }

    pub fn of(key: Key, record: &impl Message) -> Self {
        Self([(key, Some(encode(record)))].into())
    }

    pub fn removing(key: Key) -> Self {
        Self([(key, None)].into())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl From<Changes> for Batch {
    fn from(changes: Changes) -> Self {
        Self(changes)
    }
}

pub(crate) fn change_len((key, value): (&Key, &Option<Vec<u8>>)) -> usize {
    key.len() + value.as_ref().map_or(0, Vec::len)
}

/// Changes that have been made together.
pub(crate) struct Written {
    pub revision: u64,
    pub changes: Changes,
}

/// The catalog, for the length of one term.
pub(crate) struct Catalog {
    backend: Arc<dyn Backend>,
    ended: CancellationToken,
    queue: mpsc::Sender<Write>,
    term: u64,
    revision: Arc<AtomicU64>,
    written: broadcast::Sender<Arc<Written>>,
}

impl Catalog {
    /// Returns the catalog, and the writer that has to run for as long as the term lasts.
    pub fn new(lead: Lead, term: u64) -> (Self, impl Future<Output = ()> + use<>) {
        let (queue, queued) = mpsc::channel(QUEUED_WRITES);
        let Lead { backend, ended } = lead;
        let catalog = Self {
            backend,
            ended,
            queue,
            term,
            revision: Arc::default(),
            written: broadcast::Sender::new(FOLLOWED_WRITES),
        };
        let writer = Writer {
            backend: catalog.backend.clone(),
            ended: catalog.ended.clone(),
            term,
            revision: catalog.revision.clone(),
            written: catalog.written.clone(),
        };
        (catalog, writer.run(queued))
    }

    /// The latest durable point in the catalog's history.
    pub fn mark(&self) -> Mark {
        Mark { term: self.term, revision: self.revision.load(Ordering::SeqCst) }
    }

    /// What the operator should know about the place where the catalog is kept, if anything.
    pub fn notice(&self) -> Option<String> {
        self.backend.notice()
    }

    /// Each write from now on.
    pub fn follow(&self) -> broadcast::Receiver<Arc<Written>> {
        self.written.subscribe()
    }

    /// Makes a few changes atomically and durably. An empty batch waits for the writes before it.
    pub async fn write(&self, batch: Batch) -> Result<()> {
        self.write_after(Batch::default(), batch).await
    }

    /// Makes any number of changes durably, but not atomically.
    pub async fn write_in_pieces(&self, batch: Batch) -> Result<()> {
        self.write_after(batch, Batch::default()).await
    }

    /// Makes any number of changes, not atomically, and then `last` atomically.
    pub async fn write_after(&self, first: Batch, last: Batch) -> Result<()> {
        let mut chunk = Changes::new();
        let mut bytes = 0;
        let mut changes = first.0.into_iter().peekable();
        while let Some((key, value)) = changes.next() {
            bytes += change_len((&key, &value));
            chunk.insert(key, value);
            let is_full = chunk.len() >= MAX_CHANGES - 16 || bytes >= MAX_CHANGE_BYTES / 2;
            if is_full || changes.peek().is_none() {
                // Writes are made in order and none follows a failure, so the last speaks for all.
                drop(self.enqueue(std::mem::take(&mut chunk)).await?);
                bytes = 0;
            }
        }
        self.enqueue(last.0).await?.await.map_err(|_| Error::not_leading())?
    }

    async fn enqueue(&self, changes: Changes) -> Result<oneshot::Receiver<Result<()>>> {
        let (done, result) = oneshot::channel();
        self.queue.send(Write { changes, done }).await.map_err(|_| Error::not_leading())?;
        Ok(result)
    }

    /// Removes all keys in a range, not atomically.
    pub async fn clear(&self, keys: Range<Key>) -> Result<()> {
        loop {
            let page = self.range(keys.clone(), SCAN_PAGE).await?;
            let last = page.len() < SCAN_PAGE;
            self.write_in_pieces(Batch(page.into_iter().map(|(key, _)| (key, None)).collect())).await?;
            if last {
                return Ok(());
            }
        }
    }

    pub async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        if keys.is_empty() || limit == 0 {
            return Ok(Vec::new());
        }
        self.ended.run_until_cancelled(self.backend.range(keys, limit)).await.ok_or_else(Error::not_leading)?
    }

    /// The first `limit` records in a range.
    pub async fn records<T: Message + Default>(&self, keys: Range<Key>, limit: usize) -> Result<Vec<T>> {
        self.range(keys, limit).await?.iter().map(|(_, value)| Ok(decode(value)?)).collect()
    }

    pub async fn get<T: Message + Default>(&self, key: Key) -> Result<Option<T>> {
        let end = keys::after(&key);
        Ok(self.records(key..end, 1).await?.pop())
    }

    pub async fn upload(&self, id: UploadId) -> Result<Option<UploadRecord>> {
        self.get(keys::upload(id)).await
    }

    pub async fn has_upload(&self, id: UploadId) -> Result<bool> {
        let key = keys::upload(id);
        Ok(!self.range(key.clone()..keys::after(&key), 1).await?.is_empty())
    }

    pub async fn stripe(&self, id: StripeId) -> Result<Option<v1::Stripe>> {
        self.get(keys::stripe(id)).await
    }

    pub fn scan(&self, keys: Range<Key>) -> Scan<'_> {
        Scan { catalog: self, keys, page: VecDeque::new() }
    }

    /// All uploads and their stripes.
    pub fn walk(&self) -> Walk<'_> {
        self.walk_from(UploadId::FIRST)
    }

    pub fn walk_from(&self, first: UploadId) -> Walk<'_> {
        Walk(self.scan(keys::upload(first)..keys::under(keys::UPLOADS).end))
    }
}

/// Reads a range a page at a time. Each page is current when it is read.
pub(crate) struct Scan<'a> {
    catalog: &'a Catalog,
    keys: Range<Key>,
    page: VecDeque<(Key, Vec<u8>)>,
}

impl Scan<'_> {
    pub async fn next_page(&mut self) -> Result<Vec<(Key, Vec<u8>)>> {
        let page = self.catalog.range(self.keys.clone(), SCAN_PAGE).await?;
        self.keys.start = match page.last() {
            Some((last, _)) if page.len() == SCAN_PAGE => keys::after(last),
            _ => self.keys.end.clone(),
        };
        Ok(page)
    }

    async fn peek(&mut self) -> Result<Option<&(Key, Vec<u8>)>> {
        if self.page.is_empty() {
            self.page = self.next_page().await?.into();
        }
        Ok(self.page.front())
    }

    pub async fn next<T: Message + Default>(&mut self) -> Result<Option<T>> {
        self.peek().await?;
        Ok(self.page.pop_front().map(|(_, value)| decode(&value)).transpose()?)
    }
}

/// Goes through the uploads in the order of their ids, and through the stripes of each.
pub(crate) struct Walk<'a>(Scan<'a>);

impl Walk<'_> {
    const UPLOAD_KEY_LEN: usize = keys::UPLOADS.len() + 16;

    /// The next upload, passing over any stripes that are left of the one before. A record that
    /// cannot be decoded gives its error once, and the walk can go on after it.
    pub async fn next_upload(&mut self) -> Result<Option<(UploadId, UploadRecord)>> {
        while let Some((key, _)) = self.0.peek().await? {
            if key.len() == Self::UPLOAD_KEY_LEN {
                let id = UploadId::parse(&key[keys::UPLOADS.len()..]).map_err(|_| Unreadable::Damaged)?;
                return Ok(self.0.next().await?.map(|record| (id, record)));
            }
            self.0.page.pop_front();
        }
        Ok(None)
    }

    pub async fn next_stripe(&mut self, upload: UploadId) -> Result<Option<v1::Stripe>> {
        match self.0.peek().await? {
            Some((key, _)) if key[keys::UPLOADS.len()..].starts_with(&upload.0) => self.0.next().await,
            _ => Ok(None),
        }
    }
}
