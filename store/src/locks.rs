//! Locks on keys, held from reading a key's record until a change that rests on it has taken effect.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex};

use crate::key::Key;

#[derive(Default)]
pub(crate) struct KeyLocks {
    held: Mutex<BTreeSet<Key>>,
    released: Condvar,
}

pub(crate) struct Locked<'a> {
    locks: &'a KeyLocks,
    keys: BTreeSet<Key>,
}

impl KeyLocks {
    /// Takes all the keys at once, so that two callers cannot wait for each other.
    pub fn lock(&self, keys: impl IntoIterator<Item = Key>) -> Locked<'_> {
        let keys = BTreeSet::from_iter(keys);
        let mut held = self.held.lock();
        self.released.wait_while(&mut held, |held| !held.is_disjoint(&keys));
        held.extend(&keys);
        Locked { locks: self, keys }
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let mut held = self.locks.held.lock();
        for key in &self.keys {
            held.remove(key);
        }
        self.locks.released.notify_all();
    }
}
