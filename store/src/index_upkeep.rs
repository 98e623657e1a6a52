//! Flushing and compacting the index when the disk has room for that. What stays unflushed is replayed at the next start.

use std::sync::Arc;

use crate::{
    error::Result,
    index::Index,
    space::Space,
    watchdog::{Access, IoWatchdog},
};

/// The index's background work.
pub struct IndexUpkeep {
    pub(crate) space: Arc<Space>,
    pub(crate) index: Arc<Index>,
    pub(crate) watchdog: Arc<IoWatchdog>,
}

impl IndexUpkeep {
    /// This does not touch the disk.
    pub fn is_flush_due(&self) -> bool {
        self.index.is_flush_due()
    }

    /// Makes the index's changes durable. Returns false if there is no room to.
    pub fn flush(&self) -> Result<bool> {
        let has_room = self.space.measure_room()?.available >= self.index.room_to_flush();
        if has_room {
            let _timed = self.watchdog.time(Access::Write);
            self.index.flush()?;
        }
        Ok(has_room)
    }

    /// Merges the index's tables if that is due, and returns whether it did. On a large disk it can take a minute.
    pub fn compact_if_due(&self) -> Result<bool> {
        let Some(needed) = self.index.room_to_compact() else { return Ok(false) };
        let has_room = self.space.measure_room()?.available >= needed;
        if has_room {
            self.index.compact()?;
        }
        Ok(has_room)
    }
}
