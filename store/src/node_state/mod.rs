//! The node's own small records. They are only in the index, so a crash may set them back and a rebuild loses them.

mod clean_restart;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use prost::Message;

use crate::{
    error::Result,
    index::Index,
    record::{HOLE, SCRUB, ScrubState},
    space::Space,
    watchdog::{Access, IoWatchdog},
};

/// With less room than this on the disk, a record is not worth the risk of a write that fails.
const ROOM_FOR_A_RECORD: u64 = 4 << 20;

/// The node's own small records.
pub struct NodeState {
    index: Arc<Index>,
    space: Arc<Space>,
    watchdog: Arc<IoWatchdog>,
    had_hole: AtomicBool,
}

impl NodeState {
    pub(crate) fn load(index: Arc<Index>, space: Arc<Space>, watchdog: Arc<IoWatchdog>) -> Result<Self> {
        let had_hole = AtomicBool::new(index.node_state::<()>(HOLE)?.is_some());
        Ok(Self { index, space, watchdog, had_hole })
    }

    /// Whether the index had to be rebuilt, and the shards have not all been checked since.
    pub fn had_hole(&self) -> bool {
        self.had_hole.load(Ordering::Relaxed)
    }

    /// Notes that every shard has been checked.
    pub fn forget_hole(&self) -> Result<()> {
        let _timed = self.watchdog.time(Access::Write);
        self.index.remove_node_state(HOLE)?;
        self.had_hole.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Where the scrub has got to, unless that was never saved.
    pub fn scrub(&self) -> Result<Option<ScrubState>> {
        self.get(SCRUB)
    }

    /// Saves where the scrub has got to.
    pub fn save_scrub(&self, state: &ScrubState) -> Result<()> {
        self.set(SCRUB, state)
    }

    pub(crate) fn get<T: Message + Default>(&self, name: &str) -> Result<Option<T>> {
        self.index.node_state(name)
    }

    /// Sets a record and syncs it. On a disk that is nearly full it does nothing, and returns false.
    pub(crate) fn save_if_there_is_room(&self, name: &str, record: &impl Message) -> Result<bool> {
        if self.space.available_bytes()? < ROOM_FOR_A_RECORD {
            return Ok(false);
        }
        self.set(name, record)?;
        let _timed = self.watchdog.time(Access::Write);
        self.index.sync()?;
        Ok(true)
    }

    fn set(&self, name: &str, record: &impl Message) -> Result<()> {
        let _timed = self.watchdog.time(Access::Write);
        self.index.set_node_state(name, record, None)
    }
}
