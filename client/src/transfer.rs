//! What puts and gets share while they run.

use std::{fmt, sync::Arc, time::Duration};

use futures::future::{Either, ready};
use regrow_proto::{id::RequestId, joined, v1};
use tokio_util::task::AbortOnDropHandle;

use crate::{Client, client::objects};

/// Up to this many bytes, coding takes less time than handing it to another thread.
const INLINE_WORK_LEN: usize = 64 << 10;

/// Keeps an upload from being collected for as long as it lives, however slow the caller is.
#[derive(Debug)]
pub(crate) struct Hold {
    _renewal: AbortOnDropHandle<()>,
}

impl Hold {
    pub fn new(client: &Client, id: RequestId, upload: Vec<u8>, every_ms: u32) -> Self {
        let client = client.clone();
        let renewal = tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_millis(every_ms.max(50).into())).await;
                // If the upload is gone, the transfer itself will find that out and report it.
                let _ = objects!(client, id, hold, v1::HoldRequest { upload: upload.clone() }).await;
            }
        });
        Self { _renewal: AbortOnDropHandle::new(renewal) }
    }
}

/// A caller's progress callback, if it gave one.
#[derive(Clone, Default)]
pub(crate) struct Progress(Option<Arc<dyn Fn(u64) + Send + Sync>>);

impl Progress {
    pub fn new(callback: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(callback)))
    }

    pub fn report(&self, bytes: u64) {
        if let Some(callback) = &self.0 {
            callback(bytes);
        }
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Progress")
    }
}

/// Does work on `len` bytes without holding up the caller's async threads. It begins at once, awaited or not.
pub(crate) fn compute<T: Send + 'static>(
    len: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    if len <= INLINE_WORK_LEN {
        return Either::Left(ready(work()));
    }
    let span = tracing::Span::current();
    Either::Right(joined(tokio::task::spawn_blocking(move || span.in_scope(work))))
}
