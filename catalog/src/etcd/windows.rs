//! Narrowing the range that a page is asked for in.
//!
//! etcd walks every key of a range to count them, whatever the limit, so paging through a table
//! would take time in the square of its size. A page that follows another is therefore looked for
//! in a window a little wider than that one was, and further on only if that is not enough.

use std::{collections::VecDeque, ops::Range};

use parking_lot::Mutex;

use crate::{backend::Key, keys};

/// How far the first window reaches beyond the last page, in widths of that page.
const FIRST_REACH: u128 = 3;
/// Each further window reaches this many times as far, to cross the gaps between folders and terms.
const GROWTH: u128 = 64;
const REMEMBERED_PAGES: usize = 64;

/// The first and the last key of the latest full pages.
#[derive(Default)]
pub(super) struct Windows(Mutex<VecDeque<(Key, Key)>>);

impl Windows {
    pub fn remember(&self, first: &Key, last: &Key) {
        let mut pages = self.0.lock();
        pages.truncate(REMEMBERED_PAGES - 1);
        pages.push_front((first.clone(), last.clone()));
    }

    /// Ranges that together make up `keys`, in order.
    pub fn split(&self, keys: Range<Key>) -> Vec<Range<Key>> {
        let mut bounds = vec![keys.start.clone()];
        let followed = |(first, last): &&(Key, Key)| *first < keys.start && keys.start <= keys::after(last);
        if let Some((first, last)) = self.0.lock().iter().find(followed) {
            let reaches = std::iter::successors(Some(FIRST_REACH), |reach| reach.checked_mul(GROWTH));
            let ends = reaches.map_while(|reach| extrapolate(first, last, reach));
            bounds.extend(ends.filter(|end| keys.start < *end && *end < keys.end));
        }
        bounds.push(keys.end);
        bounds.windows(2).map(|pair| pair[0].clone()..pair[1].clone()).collect()
    }
}

/// The key that lies `reach` times as far after `last` as `first` lies before it. The 16 bytes
/// around their first difference are taken for a number.
fn extrapolate(first: &[u8], last: &[u8], reach: u128) -> Option<Key> {
    let kept = first.iter().zip(last).take_while(|(a, b)| a == b).count().saturating_sub(8);
    let number = |key: &[u8]| u128::from_be_bytes(std::array::from_fn(|at| key.get(kept + at).copied().unwrap_or(0)));
    let width = number(last).checked_sub(number(first)).filter(|&width| width > 0)?;
    let end = number(last).checked_add(width.checked_mul(reach)?)?;
    Some([&last[..kept], &end.to_be_bytes()].concat())
}

#[cfg(test)]
mod tests {
    use regrow_proto::id::UploadId;

    use super::*;

    /// Pages through sorted keys as etcd would serve them, and returns how many keys it walked.
    fn walked(all: &[Key], page_len: usize) -> usize {
        let windows = Windows::default();
        let mut left = Vec::new()..vec![0xff];
        let mut found = Vec::new();
        let mut walked = 0;
        loop {
            let mut page = Vec::new();
            for window in windows.split(left.clone()) {
                if page.len() < page_len {
                    let inside =
                        all.partition_point(|key| *key < window.start)..all.partition_point(|key| *key < window.end);
                    walked += inside.len();
                    page.extend(all[inside].iter().take(page_len - page.len()).cloned());
                }
            }
            found.extend_from_slice(&page);
            if page.len() < page_len {
                assert!(found == all);
                return walked;
            }
            windows.remember(&page[0], &page[page_len - 1]);
            left.start = keys::after(&page[page_len - 1]);
        }
    }

    #[test]
    fn paging_finds_every_key_and_walks_each_only_a_few_times() {
        let uploads = (0..100_000).map(|count| [b"u/", &UploadId::new(1 + count / 40_000, 2 * count).0[..]].concat());
        let stripes = (0..100_000).map(|index| [b"u/", &UploadId::new(1, 1).stripe(0, index).to_vec()[..]].concat());
        let hashed =
            (0..100_000u32).map(|number| format!("o/b\0{:08x}", number.wrapping_mul(0x9e37_79b1)).into_bytes());
        let dated =
            (0..100_000).map(|number| format!("o/b\0logs/{:03}/{:03}.txt", number / 700, number % 700).into_bytes());
        for mut all in [uploads.collect::<Vec<_>>(), stripes.collect(), hashed.collect(), dated.collect()] {
            all.sort();
            // Without windows it would be 196 times.
            let times = walked(&all, 256) / all.len();
            assert!(times < 25, "{times} times, for keys like {:?}", all[0]);
        }
    }
}
