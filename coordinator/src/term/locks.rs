//! Locks on single catalog keys, kept from reading a record until its change is durable.
//!
//! They are taken in this order: a receipt, an open upload, the buckets, an object, a committed upload.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use regrow_catalog::backend::Key;
use tokio::sync::OwnedMutexGuard;

#[derive(Default)]
pub(super) struct Locks(Mutex<HashMap<Key, Arc<tokio::sync::Mutex<()>>>>);

pub(crate) struct Locked<'a> {
    locks: &'a Locks,
    key: Key,
    guard: Option<OwnedMutexGuard<()>>,
}

impl Locks {
    pub async fn lock(&self, key: Key) -> Locked<'_> {
        // Made first, so that a waiter that is dropped cleans up too.
        let mut locked = Locked { locks: self, key, guard: None };
        let lock = self.0.lock().entry(locked.key.clone()).or_default().clone();
        locked.guard = Some(lock.lock_owned().await);
        locked
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.guard = None;
        let mut locks = self.locks.0.lock();
        if locks.get(&self.key).is_some_and(|lock| Arc::strong_count(lock) == 1) {
            locks.remove(&self.key);
        }
    }
}
