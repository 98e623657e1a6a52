//! Hashing an object's bytes beside the rest of its put.

use bytes::Bytes;
use futures::{
    FutureExt,
    future::{BoxFuture, ready},
};
use md5::{Digest, Md5};
use regrow_proto::{check, v1};

use crate::transfer::compute;

/// The two hashes of a part. Each has a thread of its own, and is at most one stripe behind the reader.
pub(crate) struct Hashing {
    md5: Hasher<Md5>,
    blake3: Hasher<Box<blake3::Hasher>>,
}

/// Gives a hash's state once that has taken in all the bytes so far.
struct Hasher<S>(BoxFuture<'static, S>);

impl<S: Send + 'static> Hasher<S> {
    fn new(state: S) -> Self {
        Self(ready(state).boxed())
    }

    async fn update(self, bytes: Bytes, update: fn(&mut S, &[u8])) -> Self {
        let mut state = self.0.await;
        let len = bytes.len();
        let work = move || {
            update(&mut state, &bytes);
            state
        };
        Self(compute(len, work).boxed())
    }
}

impl Hashing {
    pub fn new() -> Self {
        Self { md5: Hasher::new(Md5::new()), blake3: Hasher::new(Box::default()) }
    }

    /// Waits for the bytes before these, and not for these.
    pub async fn update(self, bytes: Bytes) -> Self {
        Self {
            blake3: self.blake3.update(bytes.clone(), |blake3, bytes| _ = blake3.update(bytes)).await,
            md5: self.md5.update(bytes, |md5, bytes| md5.update(bytes)).await,
        }
    }

    /// The digest of a shard that has the bytes so far, and then `padding`.
    pub async fn digest_of_copy(&mut self, padding: &[u8]) -> Vec<u8> {
        let so_far = self.blake3.0.as_mut().await;
        let digest = check::finish_digest(blake3::Hasher::update(&mut so_far.clone(), padding));
        self.blake3 = Hasher::new(so_far);
        digest
    }

    /// Returns the MD5 on its own too.
    pub async fn finish(self, size: u64) -> (v1::Content, [u8; 16]) {
        let md5: [u8; 16] = self.md5.0.await.finalize().into();
        let blake3 = blake3::Hasher::finalize(&*self.blake3.0.await).as_bytes().to_vec();
        (v1::Content { size, md5: md5.to_vec(), blake3, checksums: Default::default() }, md5)
    }
}
