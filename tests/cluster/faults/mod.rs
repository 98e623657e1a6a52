//! Faults that have lost data in other stores, each with shards in sled and in files.

mod absence;
mod corruption;
mod crashes;
mod loss;
mod space;
mod stalls;
mod traffic;
mod wrong_catalog;
