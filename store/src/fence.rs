//! Refusing the orders of a coordinator that has lost the lead.

use parking_lot::Mutex;
use regrow_proto::v1::Mark;

use crate::error::{Error, Result};

/// Keeps the *mark*, which is the latest point in the catalog's history that the node has heard of.
/// Its lock is never held across disk work, as heartbeats read it.
pub struct Fence(Mutex<Mark>);

impl Fence {
    pub(crate) fn new(mark: Mark) -> Self {
        Self(Mutex::new(mark))
    }

    /// The mark.
    pub fn mark(&self) -> Mark {
        *self.0.lock()
    }

    /// Notes a mark if it is later than any before. It is durable with the log's next change or sync.
    pub fn raise_mark(&self, mark: Mark) {
        let mut latest = self.0.lock();
        if mark.order() > latest.order() {
            *latest = mark;
        }
    }

    /// For a node that changes its cluster, as the marks of two cannot be compared.
    pub fn clear_mark(&self) {
        *self.0.lock() = Mark::default();
    }

    /// Refuses an order from a term before the mark's.
    pub fn check_term(&self, term: u64) -> Result<()> {
        self.raise_mark(Mark { term, revision: 0 });
        let current = self.mark().term;
        if term < current { Err(Error::Deposed { given: term, current }) } else { Ok(()) }
    }
}
