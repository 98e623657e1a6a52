//! What operators ask of the leader.

mod nodes;
mod recover;
mod status;
mod transfer;
mod widen;
