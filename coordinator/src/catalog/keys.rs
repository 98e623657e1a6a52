//! The catalog's keys. docs/formats.md lists them.

use std::ops::Range;

use regrow_catalog::backend::Key;
pub(crate) use regrow_catalog::keys::{CLUSTER, DOUBT, HANDOVER, S3_KEYS, UPLOADS, after, under};
use regrow_proto::{
    id::{NodeId, StripeId, UploadId},
    v1::Mark,
};

pub(crate) const REVISION: &[u8] = b"m/revision";
pub(crate) const CLOCKS: &[u8] = b"m/clocks";
pub(crate) const TIME: &[u8] = b"m/time";
pub(crate) const COVERAGE: &[u8] = b"m/index";

pub(crate) const BUCKETS: &[u8] = b"b/";
pub(crate) const SETTINGS: &[u8] = b"c/";
/// What the last few writes have changed of older uploads. It belongs to one catalog, and is not exported.
pub(crate) const JOURNAL: &[u8] = b"j/";
pub(crate) const NODES: &[u8] = b"n/";
pub(crate) const OBJECTS: &[u8] = b"o/";
// `v/` is kept free for an object's other versions: a key may hold any byte, so nothing can follow it in
// `OBJECTS`. Uploads, stripes and the index go by upload id, whatever the key.
pub(crate) const PARTS: &[u8] = b"p/";
pub(crate) const OPEN_UPLOADS: &[u8] = b"q/";
/// What recent changes were answered with. They belong to one catalog, and are not exported.
pub(crate) const RECEIPTS: &[u8] = b"r/";
/// The uploads that a recovery has withheld, by their keys.
pub(crate) const WITHHELD: &[u8] = b"w/";
/// Everything but the cluster's own records, the journal, the receipts and the index.
pub(crate) const TABLES: [&[u8]; 9] =
    [BUCKETS, SETTINGS, S3_KEYS, NODES, OBJECTS, PARTS, OPEN_UPLOADS, UPLOADS, WITHHELD];

/// All keys of the index. `index/keys.rs` has their layout.
pub(crate) const INDEX: &[u8] = b"x/";
pub(crate) const GROUPED_STRIPES: &[u8] = b"x/s/";

/// Whether the record changes with the mere passing of time, or follows from the others.
pub(crate) fn is_upkeep(key: &[u8]) -> bool {
    [CLOCKS, TIME, HANDOVER].contains(&key) || [JOURNAL, RECEIPTS, INDEX].iter().any(|table| key.starts_with(table))
}

/// A key whose record the index accounts for.
#[derive(Clone, Copy)]
pub(crate) enum Indexed {
    Upload(UploadId),
    Stripe(StripeId),
}

impl Indexed {
    pub fn upload(self) -> UploadId {
        match self {
            Self::Upload(id) => id,
            Self::Stripe(id) => id.upload,
        }
    }

    pub fn parse(key: &[u8]) -> Option<Self> {
        let id = key.strip_prefix(UPLOADS)?;
        if id.len() == StripeId::LEN {
            StripeId::parse(id).ok().map(Self::Stripe)
        } else {
            UploadId::parse(id).ok().map(Self::Upload)
        }
    }
}

pub(crate) fn journal(write: Mark) -> Key {
    [JOURNAL, &write.term.to_be_bytes(), &write.revision.to_be_bytes()].concat()
}

pub(crate) fn node(id: NodeId) -> Key {
    [NODES, &id.0.to_be_bytes()].concat()
}

pub(crate) fn bucket(name: &str) -> Key {
    [BUCKETS, name.as_bytes()].concat()
}

/// `kind` is the number of a `SettingKind`.
pub(crate) fn setting(bucket: &str, kind: i32) -> Key {
    [SETTINGS, bucket.as_bytes(), b"\0", &[kind as u8]].concat()
}

pub(crate) fn receipt(call: u128, method: &str) -> Key {
    [RECEIPTS, &call.to_be_bytes(), method.as_bytes()].concat()
}

pub(crate) fn s3_key(name: &str) -> Key {
    [S3_KEYS, name.as_bytes()].concat()
}

pub(crate) fn object(bucket: &str, key: &str) -> Key {
    [OBJECTS, bucket.as_bytes(), b"\0", key.as_bytes()].concat()
}

pub(crate) fn upload(id: UploadId) -> Key {
    [UPLOADS, &id.0].concat()
}

pub(crate) fn stripe(id: StripeId) -> Key {
    [UPLOADS, &id.to_vec()].concat()
}

/// All the stripes of an upload.
pub(crate) fn stripes_of(id: UploadId) -> Range<Key> {
    let key = upload(id);
    after(&key)..under(&key).end
}

/// The stripes of one part, from `index` on.
pub(crate) fn stripes_from(first: StripeId) -> Range<Key> {
    stripe(first)..under(&[&upload(first.upload)[..], &first.part.to_be_bytes()].concat()).end
}

pub(crate) fn parts(id: UploadId) -> Key {
    [PARTS, &id.0].concat()
}

pub(crate) fn part(id: UploadId, number: u32) -> Key {
    [&parts(id)[..], &number.to_be_bytes()].concat()
}

/// The start of the keys of open uploads in parts whose own keys start with `prefix`.
pub(crate) fn open_uploads(bucket: &str, prefix: &str) -> Key {
    [OPEN_UPLOADS, bucket.as_bytes(), b"\0", prefix.as_bytes()].concat()
}

pub(crate) fn open_upload(bucket: &str, key: &str, id: UploadId) -> Key {
    [&open_uploads(bucket, key)[..], b"\0", &id.0].concat()
}

/// The start of the keys of withheld uploads whose own keys start with `prefix`.
pub(crate) fn withheld_under(bucket: &str, prefix: &str) -> Key {
    [WITHHELD, bucket.as_bytes(), b"\0", prefix.as_bytes()].concat()
}

/// The start of the keys of one key's withheld uploads. Longer keys that go on with a zero byte share it.
pub(crate) fn withheld_versions(bucket: &str, key: &str) -> Key {
    [&withheld_under(bucket, key)[..], b"\0"].concat()
}

pub(crate) fn withheld(bucket: &str, key: &str, id: UploadId) -> Key {
    [&withheld_versions(bucket, key)[..], &id.0].concat()
}
