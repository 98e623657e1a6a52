//! What operators ask of the leader.

mod evidence;
mod nodes;
mod recover;
mod status;
mod transfer;
mod widen;
