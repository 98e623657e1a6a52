//! Flushing and compacting the index. They are two jobs, as a compaction can take long.

use std::time::Duration;

use regrow_store as store;

use super::{DiskJob, IDLE_PAUSE};
use crate::Node;

const COMPACTION_CHECK: Duration = Duration::from_secs(1);

pub(super) struct Flush;

impl DiskJob for Flush {
    const NAME: &str = "index flush";

    fn is_ready(&self, node: &Node) -> bool {
        node.store.index_upkeep.is_flush_due() && node.store.log.write_failure().is_none()
    }

    fn step(&mut self, node: &Node) -> store::Result<Duration> {
        node.store.index_upkeep.flush().map(|_| IDLE_PAUSE)
    }
}

pub(super) struct Compaction;

impl DiskJob for Compaction {
    const NAME: &str = "index compaction";

    fn is_ready(&self, node: &Node) -> bool {
        node.is_writable()
    }

    fn step(&mut self, node: &Node) -> store::Result<Duration> {
        node.store.index_upkeep.compact_if_due().map(|_| COMPACTION_CHECK)
    }
}
