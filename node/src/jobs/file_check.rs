//! Running the check of the volumes' files.

use std::time::{Duration, Instant};

use regrow_store::{self as store, FileCheck};

use super::{DiskJob, pace::rest_after_patrolling};
use crate::Node;

const BETWEEN_ROUNDS: Duration = Duration::from_secs(10);

impl DiskJob for FileCheck {
    const NAME: &str = "file check";
    const FIRST_REST: Duration = BETWEEN_ROUNDS;

    fn is_ready(&self, node: &Node) -> bool {
        node.is_writable()
    }

    fn step(&mut self, node: &Node) -> store::Result<Duration> {
        let began = Instant::now();
        let has_ended = FileCheck::step(self, &|shard, error| node.report_failure(shard, error))?;
        Ok(if has_ended { BETWEEN_ROUNDS } else { rest_after_patrolling(began.elapsed()) })
    }
}
