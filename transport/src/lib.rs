//! How Regrow's processes talk to each other: connections, finding the leader, shard streams and batches.
//!
//! This crate serves the other Regrow crates and may change with them; programs use `regrow-client`.

mod batches;
pub mod connect;
pub mod coordinators;
pub mod credentials;
pub mod pacer;
pub mod plain;
pub mod shard_io;
pub mod socket;
