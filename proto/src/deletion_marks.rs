//! Merging what nodes and coordinators know of how far deletions have got.

use crate::v1::{DeletionMarks, Mark};

fn later(one: Option<Mark>, other: Option<Mark>) -> Option<Mark> {
    one.into_iter().chain(other).max_by_key(|mark| mark.order())
}

impl DeletionMarks {
    /// Takes in what other marks say of the cluster, which is all but `caught_up`.
    pub fn learn_from(&mut self, other: &Self) {
        self.horizon = later(self.horizon, other.horizon);
        for (&node, &stamp) in &other.missed {
            self.missed.extend(later(self.missed.get(&node).copied(), Some(stamp)).map(|stamp| (node, stamp)));
        }
        // The horizon says as much of those nodes.
        let horizon = self.horizon.unwrap_or_default().order();
        self.missed.retain(|_, stamp| stamp.order() > horizon);
    }

    /// A node's marks, once it has been given these.
    pub fn raised_by(&self, given: &Self) -> Self {
        let mut raised = Self { caught_up: later(self.caught_up, given.caught_up), ..self.clone() };
        raised.learn_from(given);
        raised
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marks(caught_up: u64, horizon: u64, missed: &[(u64, u64)]) -> DeletionMarks {
        let at = |revision| Mark { term: 1, revision };
        let missed = missed.iter().map(|&(node, revision)| (node, at(revision))).collect();
        DeletionMarks { caught_up: Some(at(caught_up)), horizon: Some(at(horizon)), missed }
    }

    #[test]
    fn no_mark_falls_and_the_horizon_replaces_the_misses_that_it_has_passed() {
        let stored = marks(7, 3, &[(1, 4), (2, 9)]);
        assert_eq!(stored.raised_by(&marks(6, 5, &[(2, 8), (3, 6)])), marks(7, 5, &[(2, 9), (3, 6)]));
        assert_eq!(stored.raised_by(&DeletionMarks::default()), stored);
    }
}
