//! Concurrent puts, overwrites, deletes and reads, checked against a model while faults go on.
//!
//! The workload takes any client, and the faults are whatever the test does while it runs:
//!
//! ```ignore
//! let workload = Workload::start(&client).await;
//! for _ in 0..rounds {
//!     break_and_mend_something().await;
//!     workload.until_progress().await;
//! }
//! let counts = workload.finish().await;
//! ```

#[cfg(target_os = "linux")]
mod faults;
mod leaders;
mod model;
#[cfg(target_os = "linux")]
mod run;
mod workload;

pub use leaders::{kill_and_freeze_leaders, rounds};
pub use workload::{BUCKET, Workload};
