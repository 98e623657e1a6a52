//! Choosing between coding an object and keeping whole copies of it.
//!
//! A small object is kept as n−k+1 copies. They outlast as many lost nodes as n shards do, they
//! take fewer calls to write, and one is enough to read. `auto` promises no more than three copies keep.

use std::ops::RangeInclusive;

use regrow_codec::Code;
use regrow_proto::{auto::MOST_COPIES, codes};

use super::view::View;
use crate::profiles::CodeChoice;

/// What a node's records of one shard or copy take on its disk, with the label.
const RECORD_BYTES: f64 = 1024.0;
/// Copies may take this many times the disk that the shards would.
const MOST_DISK_RATIO: f64 = 1.5;

/// Whether an object is coded or kept as whole copies, and the code for that.
#[derive(Clone)]
pub(crate) struct StorageScheme {
    pub code: Code,
    pub in_copies: bool,
    /// The profile `auto` has chosen it.
    pub is_auto: bool,
    /// The sizes of the objects that are stored this way.
    pub sizes: RangeInclusive<u64>,
}

impl StorageScheme {
    /// In the chosen code, whatever the size.
    pub fn coded(choice: &CodeChoice, view: &View) -> Self {
        Self { code: view.code_for(choice), in_copies: false, is_auto: choice.is_auto(), sizes: 0..=u64::MAX }
    }

    /// For an object of this size, where large ones get this scheme. With a `copies_up_to` of 0, all get it.
    pub fn for_size(self, size: u64, copies_up_to: u64) -> Self {
        let (n, k) = (self.code.n(), self.code.k());
        if k == 1 || copies_up_to == 0 {
            return self;
        }
        let count = if self.is_auto { count_for(n, k).min(MOST_COPIES) } else { count_for(n, k) };
        let Ok(copies) = codes::whole_copies(count) else { return self };
        let largest = copies_up_to.min(largest_affordable(&self.code, count));
        if size <= largest {
            Self { code: copies, in_copies: true, sizes: 0..=largest, ..self }
        } else {
            Self { sizes: largest + 1..=u64::MAX, ..self }
        }
    }
}

/// The copies that outlast as many lost nodes as n shards of which any k are enough.
pub(crate) fn count_for(n: usize, k: usize) -> usize {
    n.saturating_sub(k) + 1
}

/// The size up to which copies stay within [`MOST_DISK_RATIO`]. Shards have more records, and copies more bytes.
fn largest_affordable(code: &Code, copies: usize) -> u64 {
    let copies = copies as f64;
    let disk_a_coded_byte = (code.n() * code.alpha()) as f64 / code.message_symbols() as f64;
    let excess_a_byte = copies - MOST_DISK_RATIO * disk_a_coded_byte;
    let saved_in_records = (MOST_DISK_RATIO * code.n() as f64 - copies) * RECORD_BYTES;
    if excess_a_byte <= 0.0 { u64::MAX } else { (saved_in_records / excess_a_byte) as u64 }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 64 << 10;

    fn scheme(profile: &str, size: u64, copies_up_to: u64) -> StorageScheme {
        StorageScheme::coded(&CodeChoice::new(&profile.parse().unwrap()).unwrap(), &View::default())
            .for_size(size, copies_up_to)
    }

    #[test]
    fn auto_makes_three_copies_however_many_parity_shards_its_code_has() {
        let coded = scheme("rs:n=9,k=5", 0, 0);
        assert_eq!(coded.clone().for_size(100, LIMIT).code.n(), 5);
        assert_eq!(StorageScheme { is_auto: true, ..coded }.for_size(100, LIMIT).code.n(), 3);
    }

    #[test]
    fn copies_end_at_the_limit_or_where_they_would_waste_disk() {
        let cases = [("nmbr:n=6,k=4,d=5", 3, LIMIT), ("rs:n=6,k=4", 3, 8192), ("clay:n=12,k=8", 5, 4840)];
        for (profile, copies, largest) in cases {
            let copied = scheme(profile, largest, LIMIT);
            assert_eq!((copied.in_copies, copied.code.n(), copied.code.k()), (true, copies, 1), "{profile}");
            assert_eq!(copied.sizes, 0..=largest, "{profile}");
            let coded = scheme(profile, largest + 1, LIMIT);
            assert_eq!((coded.in_copies, coded.sizes), (false, largest + 1..=u64::MAX), "{profile}");
        }
    }

    #[test]
    fn nothing_is_copied_if_that_is_turned_off_or_the_profile_is_copies_already() {
        assert!(!scheme("nmbr:n=6,k=4,d=5", 0, 0).in_copies);
        assert!(!scheme("rs:n=3,k=1", 0, LIMIT).in_copies);
    }
}
