//! Running the store's vacuum.

use std::{
    mem,
    time::{Duration, Instant},
};

use regrow_store::{self as store, Step, Vacuum};

use super::{
    DiskJob, IDLE_PAUSE,
    pace::{LoadGauge, rest_after},
};
use crate::Node;

pub(super) struct Vacuumer {
    vacuum: Vacuum,
    load: LoadGauge,
}

impl Vacuumer {
    pub fn new(node: &Node) -> Self {
        Self { vacuum: node.store.vacuum(), load: LoadGauge::default() }
    }
}

impl DiskJob for Vacuumer {
    const NAME: &str = "vacuum";

    fn is_ready(&self, node: &Node) -> bool {
        node.is_writable()
    }

    fn step(&mut self, node: &Node) -> store::Result<Duration> {
        let began = Instant::now();
        let step = self.vacuum.step(&|shard, error| node.report_failure(shard, error));
        node.counters.vacuumed_bytes.add(mem::take(&mut self.vacuum.moved_bytes));
        if mem::take(&mut self.vacuum.has_left_a_stray) {
            node.strays.ask_for_search();
        }
        let load = self.load.read(node);
        Ok(match step? {
            Step::NothingToDo => IDLE_PAUSE,
            Step::Worked(urgency) => rest_after(began.elapsed(), urgency, load),
        })
    }
}
