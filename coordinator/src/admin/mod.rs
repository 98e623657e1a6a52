//! What operators ask of the leader.

mod nodes;
mod notices;
mod recover;
mod status;
mod transfer;
mod widen;
