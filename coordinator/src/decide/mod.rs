//! Every decision about where shards belong and what time it is, as synchronous functions. They do no I/O, and take
//! time and randomness as arguments.

mod absence;
pub(crate) mod auto;
pub(crate) mod balance;
mod burst;
pub(crate) mod capacity;
pub(crate) mod clocks;
mod continuity;
pub(crate) mod copies;
pub(crate) mod deletions;
pub(crate) mod group;
pub(crate) mod judgement;
pub(crate) mod member;
pub(crate) mod members;
pub(crate) mod placement;
pub(crate) mod racks;
pub(crate) mod reach;
pub(crate) mod rebuild;
pub(crate) mod recovery;
pub(crate) mod spread;
pub(crate) mod stripe;
#[cfg(test)]
mod tests;
pub(crate) mod timekeeping;
pub(crate) mod topology;
pub(crate) mod view;
