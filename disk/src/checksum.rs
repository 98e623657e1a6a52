//! A checksum of all the entries of a sled tree, by which a hole in the tree is seen.
//!
//! When sled meets a damaged message while it recovers, it skips the rest of that segment and
//! opens without a word. What is left is a mix of old and new entries that never existed together.
//! The store therefore keeps this checksum beside its entries, and compares the two at each start.

use std::io;

use regrow_proto::check::crc64;

use crate::database::without_panicking;

/// The sum of the CRCs of some entries. It does not depend on the order in which they came and went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checksum(pub u64);

impl Checksum {
    /// Takes in that a key's value has changed; `None` stands for no entry.
    pub fn replace(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        let crc = |value: &[u8]| crc64(&[&(key.len() as u64).to_be_bytes(), key, value]);
        self.0 = self.0.wrapping_sub(old.map_or(0, crc)).wrapping_add(new.map_or(0, crc));
    }
}

/// Shows `visit` every entry of a tree. sled panics on some kinds of hole, which gives an error here.
pub fn scan(tree: &sled::Tree, mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
    without_panicking(|| {
        for entry in tree {
            let (key, value) = entry?;
            visit(&key, &value)?;
        }
        Ok(())
    })?
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(entries: &[(&str, &str)]) -> Checksum {
        let mut checksum = Checksum::default();
        for (key, value) in entries {
            checksum.replace(key.as_bytes(), None, Some(value.as_bytes()));
        }
        checksum
    }

    #[test]
    fn it_depends_on_the_entries_and_not_on_their_history() {
        let mut changed = of(&[("b", "old"), ("gone", "x"), ("a", "1")]);
        changed.replace(b"b", Some(b"old"), Some(b"2"));
        changed.replace(b"gone", Some(b"x"), None);
        assert_eq!(changed, of(&[("a", "1"), ("b", "2")]));
        for other in [&[("a", "1")][..], &[("a", "2"), ("b", "1")], &[("a1", ""), ("b", "2")]] {
            assert_ne!(changed, of(other));
        }
    }
}
