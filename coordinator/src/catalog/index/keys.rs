//! The keys of the index. docs/formats.md lists them.

use std::ops::Range;

use regrow_catalog::backend::Key;
use regrow_disk::record::Unreadable;
use regrow_proto::id::{StripeId, UploadId};

use super::records::GroupId;
use crate::catalog::keys::{GROUPED_STRIPES, under};

pub(super) const USAGES: &[u8] = b"x/c/";
pub(super) const GROUPS: &[u8] = b"x/g/";
const QUEUES: &[u8] = b"x/q/";

/// The entries, which follow from the uploads and stripes alone. Tasks come after them.
pub(super) fn entries() -> Range<Key> {
    QUEUES.to_vec()..under(GROUPED_STRIPES).end
}

pub(super) fn usage(bucket: &str) -> Key {
    [USAGES, bucket.as_bytes()].concat()
}

pub(super) fn group(id: GroupId) -> Key {
    [GROUPS, &id.0].concat()
}

pub(super) fn stripes_of(group: GroupId) -> Key {
    [GROUPED_STRIPES, &group.0].concat()
}

pub(super) fn stripe(group: GroupId, id: StripeId) -> Key {
    [stripes_of(group), id.to_vec()].concat()
}

/// The stripe that such a key lists.
pub(super) fn parse_stripe(key: &[u8]) -> Result<StripeId, Unreadable> {
    StripeId::parse(&key[GROUPED_STRIPES.len() + size_of::<GroupId>()..]).map_err(|_| Unreadable::Damaged)
}

/// A list of uploads that wait for something, the earliest first.
///
/// An upload is in one of the first four for as long as it is in that state. The others hold
/// *tasks*: the index adds one when an upload changes, and whoever has done it removes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    /// Open uploads of one part, by their last use.
    Open,
    /// Open uploads in parts, by when they last began a part.
    OpenInParts,
    /// By their last use.
    Retired,
    /// By when they were collected.
    Collected,
    /// Objects that were completed without some attempt at a part, by when that was.
    PartsLeftOut,
    /// Uploads with stripes in the index that they no longer want.
    Unwanted,
    /// Uploads whose stripes are in the index with an outdated shape, or are missing from it.
    Reshaped,
}

impl Queue {
    pub(super) fn prefix(self) -> &'static [u8] {
        match self {
            Self::Open => b"x/q/o",
            Self::OpenInParts => b"x/q/p",
            Self::Retired => b"x/q/r",
            Self::Collected => b"x/q/c",
            Self::PartsLeftOut => b"x/t/l",
            Self::Unwanted => b"x/t/u",
            Self::Reshaped => b"x/t/r",
        }
    }
}

/// An upload in a queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Queued {
    pub queue: Queue,
    /// What the queue is ordered by. That is a time, but for the last two queues, where it is the
    /// revision that added the task. So a task that is added again is not removed with the first.
    pub rank: u64,
    pub upload: UploadId,
}

impl Queued {
    pub fn key(&self) -> Key {
        [self.queue.prefix(), &self.rank.to_be_bytes(), &self.upload.0].concat()
    }

    pub(super) fn parse(queue: Queue, key: &[u8]) -> Result<Self, Unreadable> {
        let (rank, upload) = key[queue.prefix().len()..].split_first_chunk().ok_or(Unreadable::Damaged)?;
        let upload = UploadId::parse(upload).map_err(|_| Unreadable::Damaged)?;
        Ok(Self { queue, rank: u64::from_be_bytes(*rank), upload })
    }
}
