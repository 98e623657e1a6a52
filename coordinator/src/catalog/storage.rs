//! The back end as one term uses it: with a cache, a count of reads, and an end at the first failed write.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;
use regrow_catalog::backend::{Changes, Key, Lead};

use super::{
    cache::{Cache, Value},
    keys,
};
use crate::error::{Error, Result};

pub(super) struct Storage {
    pub lead: Lead,
    cache: Mutex<Cache>,
    records_read: AtomicU64,
}

impl Storage {
    pub fn new(lead: Lead) -> Self {
        Self { lead, cache: Mutex::new(Cache::new()), records_read: AtomicU64::new(0) }
    }

    /// From the back end. A read that finds nothing counts as one.
    pub fn records_read(&self) -> u64 {
        self.records_read.load(Ordering::Relaxed)
    }

    pub async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        if keys.is_empty() || limit == 0 {
            return Ok(Vec::new());
        }
        let read = self.lead.ended.run_until_cancelled(self.lead.backend.range(keys, limit));
        let page = read.await.ok_or_else(Error::not_leading)??;
        self.records_read.fetch_add(page.len().max(1) as u64, Ordering::Relaxed);
        Ok(page)
    }

    /// As `range`, for records that are about to be changed.
    pub async fn range_into_cache(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let began = self.cache.lock().now();
        let page = self.range(keys, limit).await?;
        let mut cache = self.cache.lock();
        for (key, value) in &page {
            cache.note_read(began, key, Some(value));
        }
        Ok(page)
    }

    pub async fn get(&self, key: &[u8]) -> Result<Value> {
        Ok(self.range(key.to_vec()..keys::after(key), 1).await?.pop().map(|(_, value)| value))
    }

    /// As `get`, and keeps the answer in the cache.
    pub async fn get_into_cache(&self, key: &[u8]) -> Result<Value> {
        let began = self.cache.lock().now();
        let value = self.get(key).await?;
        self.cache.lock().note_read(began, key, value.as_ref());
        Ok(value)
    }

    /// The cache knows only this term's writes, so a deposed leader may get an old value.
    pub async fn get_cached(&self, key: &[u8]) -> Result<Value> {
        let cached = self.cache.lock().get(key);
        match cached {
            Some(value) => Ok(value),
            None => self.get_into_cache(key).await,
        }
    }

    /// The caller has the index's turn, so there is one write at a time.
    pub async fn apply(&self, changes: &Changes) -> Result<()> {
        if self.lead.ended.is_cancelled() {
            return Err(Error::not_leading());
        }
        // A write that has failed or was given up may yet land. Only a new term, which fences it, can know what is there.
        let end_term = self.lead.ended.clone().drop_guard();
        let applied = self.lead.backend.apply(changes).await;
        applied.inspect_err(|error| tracing::error!(%error, "a catalog write failed, so this term ends"))?;
        self.cache.lock().note_written(changes);
        end_term.disarm();
        Ok(())
    }
}
