//! The node's background jobs. Each takes its steps on a thread of the disk.

mod disk_check;
mod file_check;
mod index;
mod pace;
mod scrub;
mod strays;
mod vacuum;

use std::{future::pending, sync::Arc, time::Duration};

use regrow_daemon::job::Job;
use regrow_store::{self as store, FileCheck};

pub(crate) use self::{
    disk_check::{Health, hang},
    strays::KnownStrays,
};
use crate::Node;

/// Between two looks for work that touch no disk.
const IDLE_PAUSE: Duration = Duration::from_millis(250);

/// As a [`Job`], with a step that blocks.
trait DiskJob: Send + 'static {
    const NAME: &str;
    const FIRST_REST: Duration = Duration::ZERO;

    /// Whether a step is worth taking now. This does not touch the disk.
    fn is_ready(&self, node: &Node) -> bool;

    fn step(&mut self, node: &Node) -> store::Result<Duration>;

    fn woken(_: &Node) -> impl Future<Output = ()> + Send {
        pending()
    }
}

struct OnDisk<J> {
    node: Arc<Node>,
    /// Absent while a thread has it.
    job: Option<J>,
}

impl<J: DiskJob> Job for OnDisk<J> {
    type Error = store::Error;

    fn name(&self) -> &'static str {
        J::NAME
    }

    fn first_rest(&self) -> Duration {
        J::FIRST_REST
    }

    async fn step(&mut self) -> store::Result<Duration> {
        let Some(mut job) = self.job.take_if(|job| job.is_ready(&self.node)) else { return Ok(IDLE_PAUSE) };
        let (outcome, job) = self.node.job_step(move |node| (job.step(node), job)).await;
        self.job = Some(job);
        outcome.inspect_err(|error| self.node.notice(error))
    }

    async fn woken(&mut self) {
        J::woken(&self.node).await;
    }
}

pub(crate) fn start(node: &Arc<Node>, file_check: FileCheck) {
    fn start_one(node: &Arc<Node>, job: impl DiskJob) {
        node.jobs.start(OnDisk { node: node.clone(), job: Some(job) });
    }
    start_one(node, disk_check::DiskCheck::default());
    start_one(node, file_check);
    start_one(node, index::Flush);
    start_one(node, index::Compaction);
    start_one(node, scrub::Scrubber::default());
    start_one(node, strays::StraySweep::default());
    start_one(node, vacuum::Vacuumer::new(node));
}

impl Node {
    /// Whether background work may change the store.
    fn is_writable(&self) -> bool {
        self.trouble().is_none() && self.store.log.write_failure().is_none()
    }
}
