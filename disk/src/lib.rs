//! What the node's store and the coordinator's catalog share: data directories, versioned records, and databases
//! that survive a power cut. It knows nothing of the network.
//!
//! This crate serves the other Regrow crates and may change with them.

pub mod checksum;
pub mod database;
pub mod directory;
pub mod record;
pub mod tree;
