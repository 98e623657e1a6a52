//! Looking for strays, and freeing them when the coordinator allows it.

use std::{
    mem,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use regrow_proto::v1;
use regrow_store::{self as store, Search, Strays};

use super::{DiskJob, IDLE_PAUSE, pace::rest_after_patrolling};
use crate::Node;

/// What the rest of the node sees of the strays, and asks for.
#[derive(Default)]
pub(crate) struct KnownStrays(Mutex<Known>);

/// Counts the searches for strays.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SearchNumber(u64);

#[derive(Clone, Copy, Default)]
struct Known {
    search: SearchNumber,
    count: u64,
    bytes: u64,
    may_be_freed: bool,
    /// Nobody has asked for a search since the last one began.
    is_current: bool,
}

impl KnownStrays {
    pub fn ask_for_search(&self) {
        self.0.lock().is_current = false;
    }

    pub fn latest_search(&self) -> SearchNumber {
        self.0.lock().search
    }

    /// Takes in the coordinator's answer to a heartbeat. It holds only for the strays which that heartbeat told of.
    pub fn allow_freeing(&self, allowed: Option<SearchNumber>) {
        let mut known = self.0.lock();
        known.may_be_freed = allowed == Some(known.search);
    }

    fn may_be_freed(&self) -> bool {
        self.0.lock().may_be_freed
    }

    fn publish(&self, strays: &Strays) {
        let mut known = self.0.lock();
        let search = SearchNumber(known.search.0 + 1);
        *known = Known { search, count: strays.count(), bytes: strays.bytes, may_be_freed: false, ..*known };
    }
}

impl Node {
    /// What the vacuum has yet to do. This does not touch the disk.
    pub fn upkeep(&self) -> v1::Upkeep {
        let strays = *self.strays.0.lock();
        v1::Upkeep { strays: strays.count, stray_bytes: strays.bytes, ..self.store.space.upkeep() }
    }
}

#[derive(Default)]
pub(super) struct StraySweep {
    search: Option<Search>,
    /// What the last search has found.
    strays: Strays,
}

impl DiskJob for StraySweep {
    const NAME: &str = "strays";

    fn is_ready(&self, node: &Node) -> bool {
        let known = *node.strays.0.lock();
        (self.search.is_some() || !known.is_current || known.may_be_freed) && node.is_writable()
    }

    fn step(&mut self, node: &Node) -> store::Result<Duration> {
        let outcome = if node.strays.may_be_freed() { self.free(node) } else { self.search(node) };
        outcome.inspect_err(|_| node.strays.ask_for_search())
    }
}

impl StraySweep {
    fn free(&mut self, node: &Node) -> store::Result<Duration> {
        let strays = mem::take(&mut self.strays);
        // A search that is under way may have met these, and the last one may have stopped short of others.
        self.search = None;
        node.strays.ask_for_search();
        node.strays.publish(&self.strays);
        node.store.strays.free(&strays)?;
        tracing::info!(count = strays.count(), bytes = strays.bytes, "freed the strays, as every stripe is whole");
        Ok(IDLE_PAUSE)
    }

    fn search(&mut self, node: &Node) -> store::Result<Duration> {
        let began = Instant::now();
        let mut search = match self.search.take() {
            Some(search) => search,
            None => {
                node.strays.0.lock().is_current = true;
                node.store.strays.search()?
            }
        };
        if !node.store.strays.step(&mut search)? {
            self.search = Some(search);
            return Ok(rest_after_patrolling(began.elapsed()));
        }
        self.strays = search.found;
        node.strays.publish(&self.strays);
        if self.strays.count() > 0 {
            tracing::warn!(
                count = self.strays.count(),
                bytes = self.strays.bytes,
                "found files that no record points to"
            );
        }
        Ok(IDLE_PAUSE)
    }
}

#[test]
fn leave_to_free_strays_does_not_pass_to_those_found_since_it_was_asked_for() {
    let known = KnownStrays::default();
    let asked_for = known.latest_search();
    known.publish(&Strays::default());
    known.allow_freeing(Some(asked_for));
    assert!(!known.may_be_freed());
    known.allow_freeing(Some(known.latest_search()));
    assert!(known.may_be_freed());
}
