//! The async client for Regrow, an object store whose lost shards grow back from small helper
//! products.
//!
//! The client encodes and decodes objects itself and talks straight to the storage nodes; the
//! coordinator only tells it where. Reads go round nodes that are down, slow or damaged, calls to
//! the coordinator are retried through a restart or a fail-over, and memory does not grow with the
//! size of an object. It runs on tokio.
//!
//! A put or a delete takes effect once, however often it is retried. Making or deleting a bucket,
//! aborting an upload, removing a key and forgetting a node do too, but if the first answer is lost they report
//! what the retry found, such as [`Error::BucketExists`].
//!
//! ```no_run
//! use regrow_client::Client;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new("http://127.0.0.1:7400")?;
//! client.ensure_bucket("photos").await?;
//!
//! let file = tokio::fs::File::open("cat.jpg").await?;
//! client.put("photos", "2026/cat.jpg").content_type("image/jpeg").send(file).await?;
//!
//! let header = client.get("photos", "2026/cat.jpg").await?.range(..512)?.bytes().await?;
//!
//! for object in client.list("photos").prefix("2026/").page().await?.objects {
//!     println!("{} {}", object.size, object.key);
//! }
//! client.delete("photos", "2026/cat.jpg").await?;
//! # Ok(()) }
//! ```

mod admin;
mod buckets;
mod client;
mod delete;
mod error;
mod export;
#[doc(hidden)]
pub mod gateway;
mod get;
mod hashing;
mod keys;
mod list;
mod multipart;
mod object;
mod part_writer;
mod put;
mod recode;
mod recorder;
mod spares;
mod stripe_reader;
mod stripe_writer;
mod transfer;
mod undecided;

pub use admin::Admin;
pub use buckets::{BucketInfo, BucketUsage};
pub use client::{Client, ClientBuilder};
pub use error::{Error, Result};
pub use get::Download;
pub use keys::{KeyInfo, KeyRights, NewKey};
pub use list::{List, Page};
pub use multipart::{Multipart, PartInfo, PartsPage, StagedPart, UploadInfo, UploadsPage};
pub use object::{Attributes, Condition, ObjectInfo, ObjectSummary};
pub use put::{Put, Staged};
pub use recode::{Recode, RecodeProgress};
pub use regrow_codec::Profile;
pub use undecided::Keys;

/// What [`Admin`] returns. Each report serialises to the JSON that the command line prints.
///
/// Their fields, `Clone`, `Debug`, `PartialEq` and `Serialize` are stable. Other traits that they
/// implement, and accessors named after a field, are not.
pub mod reports {
    pub use regrow_proto::v1::{
        ActiveRepair, CatalogMember, CatalogStatus, Census, ClusterStatus, DecisionReport, Event, HostStatus, Layout,
        NodeStatus, ObjectAtRisk, ProfileStatus, RecoveryReport, RepairStatus, ScrubReport, StripeLayout,
        UndecidedObject, ZoneStatus,
    };
}
