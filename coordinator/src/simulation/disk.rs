//! A catalog in memory, whose coordinator can crash in the middle of a write.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use parking_lot::Mutex;
use prost::Message;
use regrow_catalog::{
    Error, Result,
    backend::{Backend, CatalogService, Changes, Key, Lead, MAX_CHANGES},
};
use tokio_util::sync::CancellationToken;

use super::Dice;

pub type Entries = BTreeMap<Key, Vec<u8>>;

#[derive(Clone)]
pub struct Disk {
    pub entries: Arc<Mutex<Entries>>,
    /// A read that would return this key fails.
    pub unreadable_key: Arc<Mutex<Option<Key>>>,
    /// A read of a range that has this key waits until that is no longer so.
    pub slow_key: Arc<Mutex<Option<Key>>>,
    /// Writes wait for as long as this is set.
    pub hangs: Arc<AtomicBool>,
    dice: Dice,
}

impl Disk {
    pub fn new(dice: Dice) -> Self {
        Self {
            entries: Arc::default(),
            unreadable_key: Arc::default(),
            slow_key: Arc::default(),
            hangs: Arc::default(),
            dice,
        }
    }

    pub fn get<T: Message + Default>(&self, key: &[u8]) -> Option<T> {
        self.entries.lock().get(key).map(|value| regrow_disk::record::decode(value).unwrap())
    }
}

#[async_trait]
impl CatalogService for Disk {
    async fn try_lead(&self) -> Result<Lead> {
        Ok(Lead { backend: Arc::new(self.clone()), ended: CancellationToken::new() })
    }
}

#[async_trait]
impl Backend for Disk {
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        while self.slow_key.lock().as_ref().is_some_and(|slow| keys.contains(slow)) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        let page: Vec<_> =
            self.entries.lock().range(keys).take(limit).map(|(key, value)| (key.clone(), value.clone())).collect();
        // What was read is a little old by the time that it is used.
        self.dice.pause(3).await;
        if self.unreadable_key.lock().as_ref().is_some_and(|bad| page.iter().any(|(key, _)| key == bad)) {
            return Err(Error::Unavailable("a page cannot be read".into()));
        }
        Ok(page)
    }

    async fn apply(&self, changes: &Changes) -> Result<()> {
        assert!(changes.len() <= MAX_CHANGES);
        let crashed = || if self.dice.mishap(0.003) { Err(Error::Unavailable("crashed".into())) } else { Ok(()) };
        self.dice.pause(10).await;
        while self.hangs.load(Ordering::Relaxed) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        crashed()?;
        let mut entries = self.entries.lock();
        for (key, value) in changes.clone() {
            match value {
                Some(value) => entries.insert(key, value),
                None => entries.remove(&key),
            };
        }
        crashed()
    }
}
