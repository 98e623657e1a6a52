//! How far the node has heard of deletions, which tells a recovery whether its live labels can be believed.
//!
//! The marks go through the log, so a snapshot sets them back together with the labels. An index that has to be
//! rebuilt, and may have regained a label that was deleted, starts without any.

use std::sync::Arc;

use parking_lot::Mutex;
use regrow_proto::v1::DeletionMarks;

use crate::{
    error::Result,
    index::Index,
    log::{Change, Log},
    record::DELETION_MARKS,
    space::Space,
};

/// With less room than this on the disk, the marks are not worth the risk of a write that fails.
const ROOM_TO_RAISE: u64 = 4 << 20;

/// How far the node has heard of deletions.
pub struct StoredMarks {
    log: Arc<Log>,
    space: Arc<Space>,
    /// Never held across disk work, as heartbeats read it.
    state: Mutex<State>,
    writing: Mutex<()>,
}

struct State {
    durable: DeletionMarks,
    /// The last attempt to raise them found no room.
    is_stuck: bool,
}

impl StoredMarks {
    pub(crate) fn load(log: Arc<Log>, space: Arc<Space>, index: &Index) -> Result<Self> {
        let state = State { durable: index.node_state(DELETION_MARKS)?.unwrap_or_default(), is_stuck: false };
        Ok(Self { log, space, state: Mutex::new(state), writing: Mutex::new(()) })
    }

    /// As they are on the disk.
    pub fn durable(&self) -> DeletionMarks {
        self.state.lock().durable.clone()
    }

    /// `None` while they cannot be raised, so that the coordinator does not wait for this node.
    pub fn to_report(&self) -> Option<DeletionMarks> {
        let state = self.state.lock();
        (!state.is_stuck).then(|| state.durable.clone())
    }

    /// Raises the marks durably. On a full disk they stay as they are, as deleting has to go on.
    pub fn raise(&self, given: &DeletionMarks) -> Result<()> {
        let _writing = self.writing.lock();
        let stored = self.durable();
        let raised = stored.raised_by(given);
        if raised == stored {
            return Ok(());
        }
        let is_saved = self.space.measure_room()?.available >= ROOM_TO_RAISE;
        if is_saved {
            self.log.commit(vec![Change::deletion_marks(raised.clone())])?;
        }
        *self.state.lock() = State { durable: if is_saved { raised } else { stored }, is_stuck: !is_saved };
        Ok(())
    }
}
