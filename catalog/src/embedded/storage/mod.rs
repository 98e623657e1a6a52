//! One member's copy of the catalog on its disk: Raft's log, and the *state*, which is the records that the log has made.
//!
//! The log is synced before a write counts. The state is made durable now and then, at a *checkpoint*, and only the
//! entries before the last checkpoint may leave the log.

mod empty_ranges;
mod faults;
mod home;
mod log;
mod log_format;
mod quick_reads;
mod seed;
mod sled_catalog;
mod snapshot;
mod state;
mod store;
#[cfg(test)]
mod tests;

pub(super) use self::{
    faults::{Fault, Faults},
    home::{Fate, Home, MemberRecord, has_member},
    log::Log,
    seed::{Remains, prepare, salvage, start_empty, take_over},
    snapshot::{Incoming, Snapshot},
    state::State,
    store::Store,
};
