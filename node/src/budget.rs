//! Bounds on the memory, threads and file descriptors that each kind of work may hold.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Node, gather::MOST_GATHERERS};

const MIB: usize = 1 << 20;
const READING_THREADS: usize = 16;
const WRITING_THREADS: usize = 48;
/// One for each background job, so that none queues behind a busy disk's other work.
const JOB_THREADS: usize = 8;
/// For opening and closing the store.
const SUNDRY_THREADS: usize = 4;
pub(crate) const DISK_THREADS: usize = READING_THREADS + WRITING_THREADS + JOB_THREADS + SUNDRY_THREADS;

/// One budget for each kind of work: a newcomer waits on other nodes' helping and receiving, so
/// sharing one could deadlock two nodes.
pub(crate) struct Budgets {
    /// Bytes for shards that are on their way in, taken as they arrive.
    pub arriving: Budget,
    /// Bytes for whole shards, taken ahead when `arriving` has run out.
    pub reserved: Budget,
    /// Bytes that are on their way out to readers, and gathered terms that wait for their receiver.
    pub sending: Budget,
    pub helping: Budget,
    /// For gathering from plain helpers, and for gathering from other gatherers.
    pub gathering: [Budget; MOST_GATHERERS],
    pub rebuilding: Budget,
    // Each of these is one thread and at most one open file.
    disk_reads: Budget,
    disk_writes: Budget,
    disk_jobs: Budget,
}

impl Budgets {
    /// Waits for all disk work that has begun or is waiting to.
    pub async fn until_disk_is_idle(&self) {
        for turns in [&self.disk_jobs, &self.disk_writes, &self.disk_reads] {
            drop(turns.take(turns.total).await);
        }
    }
}

impl Default for Budgets {
    fn default() -> Self {
        Self {
            arriving: Budget::new(16 * MIB),
            reserved: Budget::new(16 * MIB),
            sending: Budget::new(128 * MIB),
            helping: Budget::new(16 * MIB),
            gathering: std::array::from_fn(|_| Budget::new(24 * MIB)),
            rebuilding: Budget::new(40 * MIB),
            disk_reads: Budget::new(READING_THREADS),
            disk_writes: Budget::new(WRITING_THREADS),
            disk_jobs: Budget::new(JOB_THREADS),
        }
    }
}

pub(crate) struct Budget {
    left: Arc<Semaphore>,
    total: usize,
}

/// Part of a budget, which goes back when this is dropped.
pub(crate) type Share = OwnedSemaphorePermit;

impl Budget {
    pub fn new(total: usize) -> Self {
        Self { left: Arc::new(Semaphore::new(total)), total }
    }

    /// Waits for room. Work that is larger than the whole budget runs alone.
    pub async fn take(&self, amount: usize) -> Share {
        self.left.clone().acquire_many_owned(amount.min(self.total) as u32).await.expect("a budget is never closed")
    }

    pub fn try_take(&self, amount: usize) -> Option<Share> {
        self.left.clone().try_acquire_many_owned(amount as u32).ok()
    }

    /// Whether nothing is left, as is always so while anyone waits for room.
    pub fn is_exhausted(&self) -> bool {
        self.left.available_permits() == 0
    }
}

impl Node {
    /// Runs work that reads from the disk, when its turn comes.
    pub async fn read_disk<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        self.use_disk(&self.budgets.disk_reads, work).await
    }

    /// Runs work that writes to the disk, when its turn comes.
    pub async fn write_disk<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        self.use_disk(&self.budgets.disk_writes, work).await
    }

    /// Runs a step of a background job.
    pub async fn job_step<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        self.use_disk(&self.budgets.disk_jobs, work).await
    }

    async fn use_disk<T: Send + 'static>(
        self: &Arc<Self>,
        turns: &Budget,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let turn = turns.take(1).await;
        let node = self.clone();
        // The turn lasts as long as the thread is busy, even if the caller has given up.
        self.threads
            .run(move || {
                let _turn = turn;
                work(&node)
            })
            .await
    }
}
