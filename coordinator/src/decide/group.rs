//! What the stripes on one set of nodes need, going by the nodes' states alone.
//!
//! This answers for many stripes at once what `stripe.rs` answers for one, so that a census need
//! read only the stripes that something can be done about.

use regrow_proto::id::NodeId;

use super::{member::Liveness, racks::Layout, spread::Spread, view::View};
use crate::catalog::index::Cohort;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Nothing,
    /// Something is left to do that cannot be done until a node returns, is added or has room.
    Waits,
    /// A shard can be rebuilt or moved now.
    Work,
}

/// For whole stripes. Their racks are in some order, and so are the shards of each.
pub(crate) fn layout(holders: &[NodeId], cohort: &Cohort) -> Layout {
    let racks = &cohort.shape.racks;
    let mut nodes: Vec<_> = holders.iter().copied().enumerate().collect();
    nodes.sort_by_key(|&(position, _)| racks.get(position));
    let rack_size = racks.iter().filter(|&&rack| rack == 0).count().max(1);
    Layout::new(nodes.into_iter().map(|(_, node)| Some(node)), rack_size)
}

/// Stripes that are not whole count as even, as their missing shards come first.
pub(crate) fn spread(view: &View, holders: &[NodeId], cohort: &Cohort) -> Spread {
    let is_whole = holders.iter().filter(|&&node| view.is_up(node)).count() >= cohort.shape.n as usize;
    if is_whole {
        view.spread_of(&layout(holders, cohort), cohort.shape.k as usize, cohort.mean_shard_len())
    } else {
        Spread::Even
    }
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
    if can_replace || spread.has_move() {
        Need::Work
    } else if !is_whole || wants_draining || spread == Spread::Blocked {
        Need::Waits
    } else {
        Need::Nothing
    }
}
