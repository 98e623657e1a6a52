//! Faults that have lost data in other stores. Those that depend on the store run with shards in sled
//! and in files.

mod absence;
#[cfg(target_os = "linux")]
mod catalog_disk;
mod clocks;
mod corruption;
mod crashes;
#[cfg(target_os = "linux")]
mod disk_reads;
#[cfg(target_os = "linux")]
mod disks;
mod empty_and;
mod holes;
mod identity;
mod loss;
#[cfg(target_os = "linux")]
mod power_cut;
mod restarts;
mod slow_puts;
mod space;
mod stalls;
mod traffic;
mod unreachable;
mod wrong_catalog;
