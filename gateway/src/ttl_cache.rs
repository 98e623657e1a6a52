//! Remembering the cluster's answers for a moment.

use std::{
    borrow::Borrow,
    hash::Hash,
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use lru::LruCache;
use parking_lot::Mutex;

/// A change of a key or a setting is promised to hold on every gateway within five seconds.
const FRESH_FOR: Duration = Duration::from_secs(2);
const CAPACITY: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub struct TtlCache<K, V>(Mutex<LruCache<K, Answer<V>>>);

struct Answer<V> {
    asked: Instant,
    value: V,
}

impl<K: Hash + Eq, V: Clone> TtlCache<K, V> {
    pub fn get<Q: Hash + Eq + ?Sized>(&self, question: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let mut answers = self.0.lock();
        answers.get(question).filter(|answer| answer.asked.elapsed() < FRESH_FOR).map(|answer| answer.value.clone())
    }

    /// An answer's age counts from when it was asked for, however long it then took.
    pub fn insert(&self, question: K, asked: Instant, value: V) {
        let mut answers = self.0.lock();
        if answers.peek(&question).is_none_or(|known| known.asked <= asked) {
            answers.put(question, Answer { asked, value });
        }
    }

    pub fn forget(&self, question: &K) {
        self.0.lock().pop(question);
    }
}

impl<K: Hash + Eq, V> Default for TtlCache<K, V> {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CAPACITY)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_answer_is_neither_fresh_nor_put_over_a_later_one() {
        let recent = TtlCache::default();
        let long_ago = Instant::now() - FRESH_FOR;
        recent.insert("policy", long_ago, "public");
        assert_eq!(recent.get("policy"), None);
        recent.insert("policy", Instant::now() + Duration::from_secs(3600), "private");
        recent.insert("policy", Instant::now(), "public");
        assert_eq!(recent.get("policy"), Some("private"));
    }
}
