//! Keeping a recode from undoing a widen that runs beside it.
//!
//! A widen puts up a *fence* around its bucket, and a recode that begins later lifts it for its own prefix. Nothing
//! behind a fence may move to a narrower code. So a recode that began before the widen cannot narrow anything, and
//! a widen sees from its fence whether a recode has begun since. The fence is stored, as both commands outlast a term.

use regrow_proto::codes;

use crate::{
    catalog::{Batch, backend::Key},
    error::{Error, Result},
    term::Locked,
    uploads::Uploads,
};

const FENCES: &[u8] = b"w/";
/// Beyond this, the recode that began first is fenced in again.
const MAX_LIFTED_PREFIXES: usize = 100;

#[derive(Clone, PartialEq, prost::Message)]
struct FenceRecord {
    /// The prefixes of the recodes that have begun since the widen, oldest first.
    #[prost(string, repeated, tag = 1)]
    lifted: Vec<String>,
}

fn fence_key(bucket: &str) -> Key {
    [FENCES, bucket.as_bytes()].concat()
}

/// The right to change a bucket's fence and its code. It is taken before any other lock.
pub(crate) struct LockedFence<'a> {
    uploads: &'a Uploads,
    bucket: &'a str,
    _lock: Locked<'a>,
}

impl LockedFence<'_> {
    /// A widen does this before it looks at any object.
    pub async fn put_up(&self) -> Result<()> {
        self.uploads.catalog().write(Batch::of(fence_key(self.bucket), &FenceRecord::default())).await
    }

    /// Refuses to let a widen go on if a recode has begun since it put the fence up.
    pub async fn check_unbroken(&self) -> Result<()> {
        if self.uploads.fence(self.bucket).await?.is_some_and(|fence| fence.lifted.is_empty()) {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "a recode in the bucket {:?} has begun during this widen, and may undo it: widen again when that has ended",
            self.bucket
        )))
    }

    /// A recode does this before it looks at any object.
    pub async fn lift(&self, prefix: &str) -> Result<()> {
        let Some(mut fence) = self.uploads.fence(self.bucket).await? else { return Ok(()) };
        fence.lifted.retain(|earlier| !earlier.starts_with(prefix));
        if fence.lifted.len() == MAX_LIFTED_PREFIXES {
            fence.lifted.remove(0);
        }
        fence.lifted.push(prefix.into());
        let key = fence_key(self.bucket);
        let batch = if prefix.is_empty() { Batch::removing(key) } else { Batch::of(key, &fence) };
        self.uploads.catalog().write(batch).await
    }
}

impl Uploads {
    pub async fn lock_fence<'a>(&'a self, bucket: &'a str) -> LockedFence<'a> {
        LockedFence { uploads: self, bucket, _lock: self.term.lock(fence_key(bucket)).await }
    }

    /// Refuses to replace the code `from` by a narrower one behind a fence. An empty key stands for the bucket itself.
    pub async fn check_fence(&self, bucket: &str, key: &str, from: &[u8], to: &[u8]) -> Result<()> {
        let is_fenced = |fence: FenceRecord| !fence.lifted.iter().any(|prefix| key.starts_with(prefix));
        if !self.fence(bucket).await?.is_some_and(is_fenced) {
            return Ok(());
        }
        let (from, to) = (codes::from_description(from)?, codes::from_description(to)?);
        let is_narrower = to.n() < from.n() || to.n() - to.k() < from.n() - from.k();
        if !is_narrower {
            return Ok(());
        }
        let subject = if key.is_empty() { "the bucket".into() } else { format!("{key:?}") };
        Err(Error::Refused(format!(
            "a widen in the bucket {bucket:?} has run during this recode, which would narrow {subject} from {} to {}: \
             choose a wider profile, or recode again if that is what you want",
            from.profile(),
            to.profile()
        )))
    }

    async fn fence(&self, bucket: &str) -> Result<Option<FenceRecord>> {
        self.catalog().get(fence_key(bucket)).await
    }
}
