//! What the stripes on one set of nodes need, going by the nodes' states alone.
//!
//! This answers for many stripes at once what `stripe.rs` answers for one, so that a census need
//! read only the stripes that something can be done about.

use regrow_proto::id::NodeId;

use super::{member::Liveness, spread::Spread, view::View};
use crate::catalog::index::Cohort;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Nothing,
    /// Something is left to do that cannot be done until a node returns, is added or has room.
    Waits,
    /// A shard can be rebuilt or moved now.
    Work,
}

/// Stripes that are not whole count as even, as their missing shards come first.
pub(crate) fn spread(view: &View, holders: &[NodeId], cohort: &Cohort) -> Spread {
    let is_whole = holders.iter().filter(|&&node| view.is_up(node)).count() >= cohort.shape.n as usize;
    if is_whole { view.spread_of(holders, cohort.shape.k as usize, cohort.mean_shard_len()) } else { Spread::Even }
}

pub(crate) fn need(view: &View, holders: &[NodeId], cohort: &Cohort, spread: Spread) -> Need {
    let k = cohort.shape.k as usize;
    let n = cohort.shape.n as usize;
    let shard_len = cohort.mean_shard_len();
    let live = || holders.iter().filter(|&&node| view.is_up(node));
    let staying = || holders.iter().filter(|&&node| view.liveness(node) != Liveness::Lost);
    let is_whole = live().count() >= n;

    let wants_rebuilding = staying().count() < n && live().count() >= k;
    let wants_draining = live().any(|&node| view.is_draining(node));
    let can_replace = (wants_rebuilding || wants_draining) && view.has_spare_node(holders, shard_len);
    if can_replace || matches!(spread, Spread::Improvable(_)) {
        Need::Work
    } else if !is_whole || wants_draining || spread == Spread::Blocked {
        Need::Waits
    } else {
        Need::Nothing
    }
}
