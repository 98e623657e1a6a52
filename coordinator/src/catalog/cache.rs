//! The uploads, stripes and entries of the index that were read or written last.
//!
//! To keep the index, the writer needs the old value of each record that it changes. Whoever asks
//! for the change has nearly always just read that, so it need not be read twice.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use lru::LruCache;

use regrow_catalog::backend::{Changes, Key};

use super::keys;

const CAPACITY_BYTES: usize = 16 << 20;
/// What an item takes beside its key and its value.
const ITEM_OVERHEAD: usize = 128;
const SLOTS: usize = 4096;

/// `None` stands for a key that is known to have no record.
pub(super) type Value = Option<Vec<u8>>;

/// A number of writes, by which a read says when it began.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment(u64);

pub(super) struct Cache {
    items: LruCache<Key, Value>,
    bytes: usize,
    now: Moment,
    /// Each key belongs to a slot, which has the moment of the last write to any of its keys.
    written: Vec<Moment>,
}

impl Cache {
    pub fn new() -> Self {
        Self { items: LruCache::unbounded(), bytes: 0, now: Moment::default(), written: vec![Moment::default(); SLOTS] }
    }

    pub fn now(&self) -> Moment {
        self.now
    }

    pub fn get(&mut self, key: &[u8]) -> Option<Value> {
        self.items.get(key).cloned()
    }

    /// Keeps what a read has found, unless a write may have overtaken it.
    pub fn note_read(&mut self, began: Moment, key: &[u8], value: Option<&Vec<u8>>) {
        if is_cached(key) && self.written[slot(key)] <= began {
            self.insert(key.to_vec(), value.cloned());
        }
    }

    pub fn note_written(&mut self, changes: &Changes) {
        self.now.0 += 1;
        for (key, value) in changes.iter().filter(|(key, _)| is_cached(key)) {
            self.written[slot(key)] = self.now;
            self.insert(key.clone(), value.clone());
        }
    }

    fn insert(&mut self, key: Key, value: Value) {
        self.bytes += size(&key, &value);
        if let Some((key, replaced)) = self.items.push(key, value) {
            self.bytes -= size(&key, &replaced);
        }
        while self.bytes > CAPACITY_BYTES
            && let Some((key, evicted)) = self.items.pop_lru()
        {
            self.bytes -= size(&key, &evicted);
        }
    }
}

fn is_cached(key: &[u8]) -> bool {
    key.starts_with(keys::UPLOADS) || key.starts_with(keys::GROUPED_STRIPES)
}

fn slot(key: &[u8]) -> usize {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(key) as usize % SLOTS
}

fn size(key: &Key, value: &Value) -> usize {
    ITEM_OVERHEAD + key.len() + value.as_ref().map_or(0, Vec::len)
}

#[cfg(test)]
mod tests {
    use regrow_proto::id::UploadId;

    use super::*;

    fn key(number: u64) -> Key {
        keys::upload(UploadId::new(1, number))
    }

    #[test]
    fn a_read_that_a_write_has_overtaken_is_not_kept() {
        let mut cache = Cache::new();
        let began = cache.now();
        cache.note_written(&[(key(1), None)].into());
        cache.note_read(began, &key(1), Some(&b"old".to_vec()));
        assert_eq!(cache.get(&key(1)), Some(None));
        cache.note_read(cache.now(), &key(2), Some(&b"current".to_vec()));
        assert_eq!(cache.get(&key(2)), Some(Some(b"current".to_vec())));
    }

    #[test]
    fn it_keeps_the_latest_records_within_its_capacity() {
        let mut cache = Cache::new();
        for number in 0..40 {
            cache.note_written(&[(key(number), Some(vec![0; CAPACITY_BYTES / 16]))].into());
        }
        let kept: Vec<u64> = (0..40).filter(|&number| cache.get(&key(number)).is_some()).collect();
        assert_eq!(kept, (25..40).collect::<Vec<_>>());
    }
}
