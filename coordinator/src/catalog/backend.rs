//! What a catalog needs of the place that it is kept in.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use async_trait::async_trait;
use tokio_util::sync::CancellationToken;

use crate::error::Result;

pub(crate) type Key = Vec<u8>;
/// New values by key; `None` removes.
pub(crate) type Changes = BTreeMap<Key, Option<Vec<u8>>>;

/// Changes that every back end takes in one call of [`Backend::apply`]. etcd takes 128 by default.
pub(crate) const MAX_CHANGES: usize = 120;
/// Bytes in one such call. etcd takes 1.5 MiB by default.
pub(crate) const MAX_CHANGE_BYTES: usize = 1 << 20;

/// An ordered map with one writer. Reads return only what is durable.
#[async_trait]
pub(crate) trait Backend: Send + Sync {
    /// The first `limit` entries in the range.
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>>;

    /// Makes all the changes durably, or none. After an error they may have been made, so the
    /// caller must give up the lead.
    async fn apply(&self, changes: &Changes) -> Result<()>;

    /// Changes that one call of `apply` may make.
    fn max_changes(&self) -> usize {
        MAX_CHANGES
    }

    /// What the operator should know about this place, if anything.
    fn notice(&self) -> Option<String> {
        None
    }
}

/// The right to write a catalog.
pub(crate) struct Lead {
    /// Fails every write once another coordinator has the lead.
    pub backend: Arc<dyn Backend>,
    /// Cancelled by the store when the lead is lost, and by the holder to give it up.
    pub ended: CancellationToken,
}

/// A place for a catalog, which several coordinators may share.
#[async_trait]
pub(crate) trait CatalogService: Send + Sync {
    /// Takes the lead, or fails with `Unavailable` and who has it. Any other error is lasting.
    async fn try_lead(&self) -> Result<Lead>;

    /// Waits until a lead that has ended has been handed back.
    async fn close(&self) {}
}
