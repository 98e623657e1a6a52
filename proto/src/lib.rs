//! Regrow's gRPC protocol, with its ids, limits and checksums.
//!
//! The `.proto` files are the stable interface. The Rust items here serve the other Regrow crates
//! and may change with them; programs use `regrow-client`.

pub mod advice;
pub mod auto;
pub mod check;
pub mod codes;
mod deletion_marks;
pub mod expiry;
pub mod hosts;
pub mod id;
pub mod limits;
mod messages;
pub mod protocol;
pub mod refusal;
mod task;
pub mod wire;

pub use messages::amendment_order;
pub use task::{blocking, joined};

/// The generated messages and services of the package `regrow.v1`.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("regrow.v1");
}

/// The package's `FileDescriptorSet`, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// Builds one of the `#[non_exhaustive]` reports from the given fields and defaults for the rest.
#[macro_export]
macro_rules! report {
    ($name:ident { $($field:ident: $value:expr),* $(,)? }) => {{
        let mut report = $crate::v1::$name::default();
        $(report.$field = $value;)*
        report
    }};
}
