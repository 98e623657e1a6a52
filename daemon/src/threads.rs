//! Pools of threads for work that waits for a disk.

use regrow_proto::joined;
use tokio::runtime::{Builder, Runtime};

/// A bounded number of threads. No other work runs on them, so a disk that hangs holds up nothing else.
pub struct DiskThreads(Option<Runtime>);

impl DiskThreads {
    /// Each thread is started when it is first needed.
    pub fn new(most: usize) -> Self {
        let pool = Builder::new_current_thread().max_blocking_threads(most).thread_name("disk").build();
        Self(Some(pool.expect("a runtime without drivers needs nothing from the system")))
    }

    /// Runs work on one of them, in the caller's tracing span.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let span = tracing::Span::current();
        joined(self.0.as_ref().expect("it is taken only by drop").spawn_blocking(move || span.in_scope(work))).await
    }
}

impl Drop for DiskThreads {
    /// A thread that hangs is left behind.
    fn drop(&mut self) {
        if let Some(pool) = self.0.take() {
            pool.shutdown_background();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, RwLock};

    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_hung_disk_holds_no_thread_that_anything_else_needs() {
        let disk = Arc::new(RwLock::new(()));
        let _hang = disk.write().unwrap();
        let [hung, other] = [(); 2].map(|()| DiskThreads::new(4));
        Builder::new_current_thread().max_blocking_threads(1).build().unwrap().block_on(async {
            for disk in std::iter::repeat_n(disk.clone(), 1000) {
                assert_eq!(hung.run(move || drop(disk.read())).now_or_never(), None);
            }
            assert_eq!((other.run(|| 1).await, regrow_proto::blocking(|| 2).await), (1, 2));
            drop(hung);
        });
    }
}
