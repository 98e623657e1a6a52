//! Ranges of keys, and the few records that mean something to a back end.

use std::ops::Range;

use crate::backend::Key;

/// The cluster's own record. Without it, the others are of no use.
pub const CLUSTER: &[u8] = b"m/cluster";
/// Why the catalog may lack changes, as text. A back end writes it, and the next term takes it in and removes it.
pub const DOUBT: &[u8] = b"m/doubt";
/// What the last term knew of the nodes. Without it, the next one audits them all.
pub const HANDOVER: &[u8] = b"m/handover";
/// The table of S3 keys.
pub const S3_KEYS: &[u8] = b"k/";
/// The table of uploads. Each one's record is followed by its stripes, in the order of the nodes' inventories.
pub const UPLOADS: &[u8] = b"u/";

/// All keys that start with `prefix`, which begins with a table's name.
pub fn under(prefix: &[u8]) -> Range<Key> {
    let mut end = prefix.to_vec();
    while let Some(last) = end.pop() {
        if last < u8::MAX {
            end.push(last + 1);
            break;
        }
    }
    prefix.to_vec()..end
}

/// The first key after this one.
pub fn after(key: &[u8]) -> Key {
    [key, b"\0"].concat()
}
