//! The catalog: what should be. Typed reads, and writes that share their syncs.

mod batch;
mod cache;
pub(crate) mod index;
pub(crate) mod keys;
pub(crate) mod records;
mod scan;
mod storage;
#[cfg(test)]
pub(crate) mod tests;
mod writer;

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use prost::Message;
use regrow_catalog::backend::{Changes, Key, Lead};
use regrow_disk::record::decode;
use regrow_proto::{
    id::{StripeId, UploadId},
    v1::{self, Mark},
};
use tokio::sync::{broadcast, mpsc, oneshot};

pub(crate) use self::{
    batch::{Batch, change_len},
    scan::{Scan, Walk},
    writer::STALL_TIMEOUT,
};
use self::{
    index::Index,
    records::UploadRecord,
    scan::{SCAN_PAGE, rest_of},
    storage::Storage,
    writer::{Write, Writer},
};
use crate::error::{Error, Result};

const QUEUED_WRITES: usize = 1024;
/// Writes that a follower of [`Catalog::follow`] may fall behind by.
const FOLLOWED_WRITES: usize = 4096;
/// A piece of a long write leaves this much of a joint write to the small ones beside it.
const WEIGHT_LEFT_BY_A_PIECE: usize = 16;

/// Changes that have been made together.
pub(crate) struct Written {
    pub revision: u64,
    pub changes: Changes,
}

pub(crate) struct StripeIds {
    pub ids: Vec<StripeId>,
    pub may_have_more: bool,
}

/// The catalog, for the length of one term.
pub(crate) struct Catalog {
    storage: Arc<Storage>,
    index: Arc<Index>,
    queue: mpsc::Sender<Write>,
    term: u64,
    revision: Arc<AtomicU64>,
    journal_before: Arc<Mutex<Option<UploadId>>>,
    is_stalled: Arc<AtomicBool>,
    written: broadcast::Sender<Arc<Written>>,
}

impl Catalog {
    /// Returns the catalog, and the writer that has to run for as long as the term lasts.
    pub async fn open(lead: Lead, term: u64) -> Result<(Self, impl Future<Output = ()> + use<>)> {
        let (queue, queued) = mpsc::channel(QUEUED_WRITES);
        let storage = Arc::new(Storage::new(lead));
        let catalog = Self {
            index: Arc::new(Index::load(storage.clone()).await?),
            storage,
            queue,
            term,
            revision: Arc::default(),
            journal_before: Arc::new(Mutex::new(Some(UploadId::new(term, 0)))),
            is_stalled: Arc::default(),
            written: broadcast::Sender::new(FOLLOWED_WRITES),
        };
        let writer = Writer {
            index: catalog.index.clone(),
            ended: catalog.storage.lead.ended.clone(),
            term,
            most_weight: catalog.most_weight(),
            revision: catalog.revision.clone(),
            journal_before: catalog.journal_before.clone(),
            is_stalled: catalog.is_stalled.clone(),
            written: catalog.written.clone(),
        };
        Ok((catalog, writer.run(queued)))
    }

    /// One change of each write is its revision, and one may be in the journal.
    fn most_weight(&self) -> usize {
        self.storage.lead.backend.max_changes() - 2
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    /// How many records this term has read from the back end.
    pub fn records_read(&self) -> u64 {
        self.storage.records_read()
    }

    /// The latest durable point in the catalog's history.
    pub fn mark(&self) -> Mark {
        Mark { term: self.term, revision: self.revision.load(Ordering::SeqCst) }
    }

    /// What the operator should know about the place where the catalog is kept, if anything.
    pub fn notice(&self) -> Option<String> {
        self.storage.lead.backend.notice()
    }

    /// The members of the catalog, if it is embedded.
    pub fn status(&self) -> Option<v1::CatalogStatus> {
        self.storage.lead.backend.status()
    }

    /// Refuses while another coordinator may have taken the lead.
    pub fn check_lease(&self) -> Result<()> {
        Ok(self.storage.lead.backend.check_lease()?)
    }

    /// Whether the write under way is overdue, as when the catalog's disk hangs.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled.load(Ordering::Relaxed)
    }

    /// Has the journal name each change from now on to the uploads before this one.
    pub fn journal_uploads_before(&self, upload: UploadId) {
        self.journal_before.lock().iter_mut().for_each(|before| *before = upload);
    }

    /// For the rest of a term whose successor has to audit everything anyway.
    pub fn stop_journal(&self) {
        *self.journal_before.lock() = None;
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
        for piece in first.into_pieces(self.most_weight() - WEIGHT_LEFT_BY_A_PIECE) {
            // Writes are made in order and none follows a failure, so the last speaks for all.
            drop(self.enqueue(piece).await?);
        }
        self.enqueue(last).await?.await.map_err(|_| Error::not_leading())?
    }

    async fn enqueue(&self, batch: Batch) -> Result<oneshot::Receiver<Result<()>>> {
        let (done, result) = oneshot::channel();
        self.queue.send(Write { batch, done }).await.map_err(|_| Error::not_leading())?;
        Ok(result)
    }

    /// Removes all keys in a range, not atomically.
    pub async fn clear(&self, mut keys: Range<Key>) -> Result<()> {
        while !keys.is_empty() {
            let page = self.storage.range_into_cache(keys.clone(), SCAN_PAGE).await?;
            keys = rest_of(&keys, &page, SCAN_PAGE);
            self.write_in_pieces(Changes::from_iter(page.into_iter().map(|(key, _)| (key, None))).into()).await?;
        }
        Ok(())
    }

    pub async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        self.storage.range(keys, limit).await
    }

    /// The first `limit` records in a range.
    pub async fn records<T: Message + Default>(&self, keys: Range<Key>, limit: usize) -> Result<Vec<T>> {
        self.range(keys, limit).await?.iter().map(|(_, value)| Ok(decode(value)?)).collect()
    }

    pub async fn get<T: Message + Default>(&self, key: Key) -> Result<Option<T>> {
        decode_if_present(self.storage.get(&key).await?)
    }

    /// An upload or a stripe, from the cache if that has it. A leader that has been deposed may get an
    /// old value, so this is for repair and upkeep, whose orders and writes are fenced, and not for clients.
    pub async fn get_cached<T: Message + Default>(&self, key: Key) -> Result<Option<T>> {
        decode_if_present(self.storage.get_cached(&key).await?)
    }

    /// An upload that is about to be changed. The index then finds its old record in the cache.
    pub async fn upload_to_change(&self, id: UploadId) -> Result<Option<UploadRecord>> {
        decode_if_present(self.storage.get_into_cache(&keys::upload(id)).await?)
    }

    /// The ids of the next stripes of an upload, which are about to be changed or indexed again.
    pub async fn stripes_to_change(&self, upload: UploadId, last: Option<StripeId>) -> Result<StripeIds> {
        let mut range = keys::stripes_of(upload);
        if let Some(last) = last {
            range.start = keys::after(&keys::stripe(last));
        }
        let page = self.storage.range_into_cache(range, SCAN_PAGE).await?;
        let ids = page.iter().map(|(key, _)| StripeId::parse(&key[keys::UPLOADS.len()..])).collect::<Result<_, _>>()?;
        Ok(StripeIds { ids, may_have_more: page.len() == SCAN_PAGE })
    }

    pub async fn upload(&self, id: UploadId) -> Result<Option<UploadRecord>> {
        self.get(keys::upload(id)).await
    }

    pub async fn has_upload(&self, id: UploadId) -> Result<bool> {
        Ok(self.storage.get(&keys::upload(id)).await?.is_some())
    }

    pub async fn stripe(&self, id: StripeId) -> Result<Option<v1::Stripe>> {
        self.get(keys::stripe(id)).await
    }

    pub fn scan(&self, keys: Range<Key>) -> Scan<'_> {
        Scan::new(&self.storage, keys)
    }

    /// All uploads and their stripes.
    pub fn walk(&self) -> Walk<'_> {
        self.walk_from(UploadId::FIRST)
    }

    /// One upload and its stripes.
    pub fn walk_of(&self, id: UploadId) -> Walk<'_> {
        Walk::new(self.scan(keys::under(&keys::upload(id))))
    }

    pub fn walk_from(&self, first: UploadId) -> Walk<'_> {
        Walk::new(self.scan(keys::upload(first)..keys::under(keys::UPLOADS).end))
    }
}

fn decode_if_present<T: Message + Default>(value: Option<Vec<u8>>) -> Result<Option<T>> {
    Ok(value.map(|value| decode(&value)).transpose()?)
}
