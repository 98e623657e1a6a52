//! How far the node has heard of deletions, which tells a recovery whether its live labels can be believed.
//!
//! The marks are a note in the index. So a snapshot sets them back together with the labels, and an index that has
//! to be rebuilt, and may have regained a label that was deleted, starts without any.

use parking_lot::Mutex;
use regrow_proto::v1::DeletionMarks;

use super::{Access, Result, Store, index::Index, succession::ROOM_FOR_A_NOTE};

const NOTE: &str = "deletions";

pub(super) struct StoredMarks {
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
    pub fn load(index: &Index) -> Result<Self> {
        let state = State { durable: index.note(NOTE)?.unwrap_or_default(), is_stuck: false };
        Ok(Self { state: Mutex::new(state), writing: Mutex::new(()) })
    }
}

impl Store {
    pub fn deletion_marks(&self) -> DeletionMarks {
        self.deletion_marks.state.lock().durable.clone()
    }

    /// `None` while they cannot be raised, so that the coordinator does not wait for this node.
    pub fn deletion_marks_to_report(&self) -> Option<DeletionMarks> {
        let state = self.deletion_marks.state.lock();
        (!state.is_stuck).then(|| state.durable.clone())
    }

    /// Raises the marks durably. On a full disk they stay as they are, as deleting has to go on.
    pub fn raise_deletion_marks(&self, given: &DeletionMarks) -> Result<()> {
        let _writing = self.deletion_marks.writing.lock();
        let stored = self.deletion_marks();
        let raised = stored.raised_by(given);
        if raised == stored {
            return Ok(());
        }
        if self.space.available_bytes()? < ROOM_FOR_A_NOTE {
            self.deletion_marks.state.lock().is_stuck = true;
            return Ok(());
        }
        self.set_note(NOTE, &raised)?;
        let _timed = self.watch.time(Access::Write);
        self.index.sync()?;
        *self.deletion_marks.state.lock() = State { durable: raised, is_stuck: false };
        Ok(())
    }
}
