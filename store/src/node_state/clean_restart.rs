//! Showing the coordinator that a restart has left the store as it was, which spares it an audit.

use regrow_proto::v1::{LogPlace, Resumption};

use super::NodeState;
use crate::{error::Result, index::Account};

/// The name of the record that says which process opened the store last.
const PROCESS: &str = "process";

impl NodeState {
    /// The last entry of the log that is durable. This does not touch the disk.
    pub fn log_end(&self) -> LogPlace {
        let place = self.index.ledger.log_end();
        LogPlace { volume: place.volume, offset: place.offset }
    }

    /// Notes that a new process has the store, and returns how it found it. `None` if any part of it
    /// is known to be damaged, as the last process may not have lived to report that.
    pub fn hand_over_to(&self, process: u64) -> Result<Option<Resumption>> {
        let previous_process = self.get(PROCESS)?;
        self.save_if_there_is_room(PROCESS, &process)?;
        let is_in_doubt =
            |account: &Account| account.is_damaged || account.is_partly_read || account.unsound_entries > 0;
        let is_intact = !self.had_hole() && !self.index.ledger.accounts().iter().any(is_in_doubt);
        let resumption = |previous_process| Resumption { previous_process, log_end: Some(self.log_end()) };
        Ok(previous_process.filter(|_| is_intact).map(resumption))
    }
}
