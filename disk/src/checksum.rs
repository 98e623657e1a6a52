//! A checksum of all the entries of a database, by which a hole in it or in a copy of it is seen.
//!
//! When sled meets a damaged message while it recovers, it skips the rest of that segment and
//! opens without a word. What is left is a mix of old and new entries that never existed together.
//! Format 2 therefore has this checksum beside the entries, and a conversion compares the two.

use std::io;

use regrow_proto::check::crc64;

use crate::database::without_panicking;

/// The sum of the CRCs of some entries. It does not depend on the order in which they came and went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checksum(pub u64);

impl Checksum {
    /// Takes in one more entry.
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.0 = self.0.wrapping_add(crc_of(key, value));
    }

    /// Takes out an entry that was added.
    pub fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.0 = self.0.wrapping_sub(crc_of(key, value));
    }
}

fn crc_of(key: &[u8], value: &[u8]) -> u64 {
    crc64(&[&(key.len() as u64).to_be_bytes(), key, value])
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
            checksum.add(key.as_bytes(), value.as_bytes());
        }
        checksum
    }

    #[test]
    fn it_depends_on_the_entries_and_not_on_their_history() {
        let mut checksum = of(&[("b", "2"), ("gone", "x"), ("a", "1")]);
        checksum.remove(b"gone", b"x");
        assert_eq!(checksum, of(&[("a", "1"), ("b", "2")]));
        for other in [&[("a", "1")][..], &[("a", "2"), ("b", "1")], &[("a1", ""), ("b", "2")]] {
            assert_ne!(checksum, of(other));
        }
    }
}
