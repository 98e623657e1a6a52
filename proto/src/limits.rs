//! The bounds on what a request may hold, and the checks that both sides apply.

use std::collections::BTreeMap;

use crate::v1::{self, Attributes};

/// Bytes in a key.
pub const MAX_KEY_LEN: usize = 1024;
/// Bytes in an object's content type, metadata and headers together.
pub const MAX_ATTRIBUTES_LEN: usize = 8 << 10;
/// Tags on an object.
pub const MAX_OBJECT_TAGS: usize = 10;
/// Characters in the name of a tag.
pub const MAX_TAG_NAME_LEN: usize = 128;
/// Characters in the value of a tag.
pub const MAX_TAG_VALUE_LEN: usize = 256;
/// Bytes in one setting of a bucket, as it is stored.
pub const MAX_SETTING_LEN: usize = 240 << 10;
/// Rules in a bucket's lifecycle.
pub const MAX_EXPIRY_RULES: usize = 1000;
/// Buckets that one S3 key opens.
pub const MAX_BUCKETS_OF_A_KEY: usize = 100;
/// Bytes in the name of an S3 key, in its access key, and in its secret.
const MAX_CREDENTIAL_LEN: usize = 64;
/// Bytes in the named checksums of an object or a part.
pub const MAX_CHECKSUMS_LEN: usize = 512;
/// Bytes in the checksum that an object keeps of each of its parts.
pub const MAX_PART_CHECKSUM_LEN: usize = 32;
/// Parts in an object.
pub const MAX_PARTS: u32 = 10_000;
/// User bytes in a stripe.
pub const MAX_STRIPE_LEN: usize = 8 << 20;
/// Bytes in a shard.
pub const MAX_SHARD_LEN: usize = 8 << 20;
/// Bytes in the shards that one call rebuilds, or adds up sums for.
pub const MAX_BATCH_SHARD_BYTES: usize = 2 * MAX_SHARD_LEN;
/// Bytes in a code's description.
pub const MAX_CODE_LEN: usize = 16 << 10;
/// Bytes in a label.
pub const MAX_LABEL_LEN: usize = 512 << 10;
/// Shard bytes in one message of a stream.
pub const FRAME_LEN: usize = 256 << 10;
/// Entries in a page of a listing or an inventory, and names in one order to discard.
pub const MAX_PAGE: usize = 1000;
/// Stripes in one call that places, records, probes or rebuilds them, and shards in a batch.
pub const MAX_BATCH: usize = 64;
/// Bytes of a shard that may be written or read as one item of a batch.
pub const MAX_BATCHED_LEN: usize = 16 << 10;
/// Bytes in a *short* put, whose writer reads all of the object before it begins.
pub const MAX_SHORT_PUT_LEN: usize = 1 << 20;
/// Pages that the list of buckets is cut into for the nodes.
pub const BUCKET_PAGES: u32 = 256;
/// Nodes in a cluster.
pub const MAX_NODES: usize = 16_384;
/// Peers that a node pings in one call.
pub const MAX_PINGED_PEERS: usize = 8;
/// Bytes of the cause of a fault that a node reports.
pub const MAX_CAUSE_LEN: usize = 256;
/// Disks of one server.
pub const MAX_SERVER_DISKS: usize = 256;
/// Bytes in the path of one of those.
pub const MAX_DISK_PATH_LEN: usize = 128;
/// Disks that a server says it cannot use, in one heartbeat.
pub const MAX_SERVER_NOTICES: usize = 8;
/// Bytes in what it says of each.
pub const MAX_NOTICE_LEN: usize = 640;
/// Strings, byte strings and messages in one message, at any depth.
pub const MAX_FIELDS: usize = 1 << 18;

/// Input that breaks a limit or a format.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

impl From<Invalid> for tonic::Status {
    fn from(invalid: Invalid) -> Self {
        Self::invalid_argument(invalid.0)
    }
}

impl From<regrow_codec::Error> for Invalid {
    fn from(error: regrow_codec::Error) -> Self {
        Self(error.to_string())
    }
}

/// Refuses `count` of `what` if that is over `limit`.
pub fn at_most(what: &str, count: usize, limit: usize) -> Result<(), Invalid> {
    if count > limit {
        return Err(Invalid(format!("too many {what}: {count}, and the limit is {limit}")));
    }
    Ok(())
}

/// Cuts the cause of a fault down to what a message may carry.
pub fn short_cause(cause: &str) -> String {
    cause[..cause.floor_char_boundary(MAX_CAUSE_LEN)].to_owned()
}

/// Refuses a message without a field that it must have.
pub fn required<T>(what: &str, field: Option<T>) -> Result<T, Invalid> {
    field.ok_or_else(|| Invalid(format!("the message lacks its {what}")))
}

/// Checks a bucket's name.
pub fn check_bucket(name: &str) -> Result<(), Invalid> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    if name.len() <= 63 && name.starts_with(plain) && name.chars().all(|c| plain(c) || "-._".contains(c)) {
        return Ok(());
    }
    let shown: String = name.chars().take(64).collect();
    Err(Invalid(format!(
        "{shown:?} is not a bucket name: use 1 to 63 of a-z, 0-9, '-', '.' and '_', starting with a letter or digit"
    )))
}

/// Checks an object's bucket and key.
pub fn check_name(bucket: &str, key: &str) -> Result<(), Invalid> {
    check_bucket(bucket)?;
    if key.is_empty() {
        return Err(Invalid("a key cannot be empty".into()));
    }
    at_most("bytes in a key", key.len(), MAX_KEY_LEN)
}

/// Checks the size of an object's attributes, with its tags.
pub fn check_attributes(attributes: &Attributes) -> Result<(), Invalid> {
    let len = attributes.content_type.len() + text_len(&attributes.metadata) + text_len(&attributes.headers);
    at_most("bytes of metadata", len, MAX_ATTRIBUTES_LEN)?;
    check_tags(&attributes.tags, MAX_OBJECT_TAGS)
}

/// Checks the number and the lengths of tags.
pub fn check_tags(tags: &BTreeMap<String, String>, most: usize) -> Result<(), Invalid> {
    at_most("tags", tags.len(), most)?;
    for (name, value) in tags {
        if name.is_empty() {
            return Err(Invalid("the name of a tag cannot be empty".into()));
        }
        at_most("characters in the name of a tag", name.chars().count(), MAX_TAG_NAME_LEN)?;
        at_most("characters in the value of a tag", value.chars().count(), MAX_TAG_VALUE_LEN)?;
    }
    Ok(())
}

/// Checks a new S3 key.
pub fn check_key(key: &v1::Key, secret: &str) -> Result<(), Invalid> {
    let is_plain = |text: &str| {
        let has_plain_characters = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@".contains(c));
        has_plain_characters && (1..=MAX_CREDENTIAL_LEN).contains(&text.len())
    };
    for (what, text) in [("the name of a key", &key.name), ("an access key", &key.access_key)] {
        if !is_plain(text) {
            return Err(Invalid(format!("{what} is 1 to {MAX_CREDENTIAL_LEN} letters, digits, '-', '_', '.' and '@'")));
        }
    }
    if !(MAX_CREDENTIAL_LEN / 2..=MAX_CREDENTIAL_LEN).contains(&secret.len()) {
        return Err(Invalid(format!("a secret key has {} to {MAX_CREDENTIAL_LEN} bytes", MAX_CREDENTIAL_LEN / 2)));
    }
    if key.buckets.is_empty() {
        return Err(Invalid("a key needs at least one bucket".into()));
    }
    at_most("buckets for one key", key.buckets.len(), MAX_BUCKETS_OF_A_KEY)?;
    key.buckets.iter().try_for_each(|bucket| check_bucket(bucket))
}

/// Checks the size of named checksums.
pub fn check_checksums(checksums: &BTreeMap<String, String>) -> Result<(), Invalid> {
    at_most("bytes of checksums", text_len(checksums), MAX_CHECKSUMS_LEN)
}

fn text_len(map: &BTreeMap<String, String>) -> usize {
    map.iter().map(|(name, value)| name.len() + value.len()).sum()
}

/// Checks a part's number.
pub fn check_part_number(number: u32) -> Result<(), Invalid> {
    if !(1..=MAX_PARTS).contains(&number) {
        return Err(Invalid(format!("parts are numbered from 1 to {MAX_PARTS}, not {number}")));
    }
    Ok(())
}
