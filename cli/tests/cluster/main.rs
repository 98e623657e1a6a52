//! Tests against real `regrow` processes on loopback.
//!
//! Random data comes from one seed, which a failing test prints; set `SEED` to repeat it.

use regrow_harness::{self as harness, raw};

mod chaos;
mod command_line;
#[cfg(feature = "etcd")]
mod etcd;
mod fast_paths;
mod faults;
#[cfg(target_os = "linux")]
mod group;
mod library;
mod locality;
mod observability;
mod operations;
#[cfg(target_os = "linux")]
mod postgres;
mod protocol;
mod races;
mod reloading;
mod s3;
mod security;
#[cfg(target_os = "linux")]
mod server;
mod storage;
mod stored;
