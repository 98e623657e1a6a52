//! What the stripes on one set of nodes need, going by the nodes' states alone.
//!
//! This answers for many stripes at once what `stripe.rs` answers for one, so that a census need
//! read only the stripes that something can be done about.

use regrow_proto::id::NodeId;

use super::{member::Liveness, view::View};
use crate::catalog::index::Cohort;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Nothing,
    /// Something is left to do that cannot be done until a node returns or is added.
    Waits,
    /// A shard can be rebuilt or moved now.
    Work,
}

pub(crate) fn need(view: &View, holders: &[NodeId], cohort: &Cohort) -> Need {
    let k = cohort.shape.k as usize;
    let n = cohort.shape.n as usize;
    let shard_len = cohort.mean_shard_len();
    let live = || holders.iter().filter(|&&node| view.is_up(node));
    let staying = || holders.iter().filter(|&&node| view.liveness(node) != Liveness::Lost);
    let is_whole = live().count() >= n;

    let wants_rebuilding = staying().count() < n && live().count() >= k;
    let wants_draining = live().any(|&node| view.is_draining(node));
    let can_replace = (wants_rebuilding || wants_draining) && view.has_spare_node(holders, shard_len);
    let can_spread = is_whole && view.crowded_holder(holders, shard_len).is_some();
    if can_replace || can_spread {
        Need::Work
    } else if !is_whole || wants_draining {
        Need::Waits
    } else {
        Need::Nothing
    }
}
