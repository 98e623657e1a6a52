//! Showing the coordinator that a restart has left the store as it was, which spares it an audit.

use std::sync::Arc;

use regrow_proto::v1::{LogPlace, Resumption};

use crate::{
    error::Result,
    index::Index,
    index_upkeep::IndexUpkeep,
    record::{HOLE, PROCESS},
};

/// Tells a restart from a store that has lost something, or was set back in time.
pub struct CleanRestart {
    pub(crate) index_upkeep: Arc<IndexUpkeep>,
    pub(crate) index: Arc<Index>,
}

impl CleanRestart {
    /// The last entry of the log that is durable. This does not touch the disk.
    pub fn log_end(&self) -> LogPlace {
        let place = self.index.applied();
        LogPlace { volume: place.volume, offset: place.offset }
    }

    /// Notes that a new process has the store, and returns how it found it. `None` if any part of it
    /// is known to be damaged, as the last process may not have lived to report that.
    pub fn hand_over_to(&self, process: u64) -> Result<Option<Resumption>> {
        let previous_process = self.index.node_state(PROCESS)?;
        self.index.transact(|index| {
            index.set_node_state(PROCESS, &process);
            Ok(())
        })?;
        self.index_upkeep.flush()?;
        let is_intact = self.index.node_state::<()>(HOLE)?.is_none() && self.index.totals().volumes_in_doubt == 0;
        let resumption = |previous_process| Resumption { previous_process, log_end: Some(self.log_end()) };
        Ok(previous_process.filter(|_| is_intact).map(resumption))
    }
}
