//! What operators do to a cluster.

mod catalog;
mod hosts;
mod membership;
mod pacing;
mod placement;
mod recode;
pub mod recover;
mod scrub;
mod undecided;
mod widen;
