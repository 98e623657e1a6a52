//! Regrow's gRPC protocol, and the helpers that clients, nodes and coordinators share.
//!
//! The `.proto` files are the stable interface. The Rust items here serve the other Regrow crates
//! and may change with them; programs use `regrow-client`.

pub mod check;
pub mod codes;
pub mod connect;
pub mod coordinators;
pub mod id;
pub mod limits;
pub mod refusal;
pub mod shard_io;
pub mod wire;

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

/// Runs disk or coding work off the async threads, in the caller's tracing span.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let span = tracing::Span::current();
    joined(tokio::task::spawn_blocking(move || span.in_scope(work))).await
}

/// Awaits a task that nobody aborts, and passes on its panic.
pub async fn joined<T>(task: impl Future<Output = Result<T, tokio::task::JoinError>>) -> T {
    match task.await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(_) => std::future::pending().await,
    }
}

impl v1::Mark {
    /// The mark in a form that compares in the order of history.
    pub fn order(self) -> (u64, u64) {
        (self.term, self.revision)
    }
}

impl v1::Summary {
    /// The object's size.
    pub fn size(&self) -> u64 {
        self.content.as_ref().map_or(0, |content| content.size)
    }

    /// The ETag as S3 computes it, without quotes.
    pub fn etag(&self) -> String {
        let md5 = hex::encode(self.content.as_ref().map_or(&[][..], |content| &content.md5));
        match self.parts {
            0 => md5,
            parts => format!("{md5}-{parts}"),
        }
    }
}

impl v1::ClusterStatus {
    /// Whether every stripe has n shards on n distinct live nodes.
    pub fn is_healthy(&self) -> bool {
        self.health == "healthy"
    }
}
