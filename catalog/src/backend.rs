//! What a catalog needs of the place that it is kept in.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use regrow_proto::v1::CatalogStatus;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::error::Result;

/// Any bytes. Keys are in their byte order.
pub type Key = Vec<u8>;
/// New values by key; `None` removes.
pub type Changes = BTreeMap<Key, Option<Vec<u8>>>;

/// Changes that every back end takes in one call of [`Backend::apply`]. etcd takes 128 by default.
pub const MAX_CHANGES: usize = 120;
/// Bytes in one such call. etcd takes 1.5 MiB by default.
pub const MAX_CHANGE_BYTES: usize = 1 << 20;

/// How often a coordinator that does not lead tries to.
pub(crate) const CAMPAIGN_PAUSE: Duration = Duration::from_millis(150);

/// An ordered map with one writer. Reads return only what is durable.
#[async_trait]
pub trait Backend: Send + Sync {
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

    /// Refuses while another coordinator may have taken the lead. A back end that ends the lead by then has no need to.
    fn check_lease(&self) -> Result<()> {
        Ok(())
    }

    /// The members of the catalog, if it is embedded.
    fn status(&self) -> Option<CatalogStatus> {
        None
    }
}

/// The right to write a catalog.
pub struct Lead {
    /// Fails every write once another coordinator has the lead.
    pub backend: Arc<dyn Backend>,
    /// Cancelled by the store when the lead is lost, and by the holder to give it up.
    pub ended: CancellationToken,
}

/// A place for a catalog, which several coordinators may share.
#[async_trait]
pub trait CatalogService: Send + Sync {
    /// Takes the lead, or fails with `Unavailable` and who has it. Any other error is lasting.
    async fn try_lead(&self) -> Result<Lead>;

    /// Waits until the next try to lead is worth making.
    async fn await_chance_to_lead(&self) {
        tokio::time::sleep(CAMPAIGN_PAUSE).await;
    }

    /// The address of the coordinator that leads, if that is another and is known.
    fn leader_address(&self) -> Option<String> {
        None
    }

    /// Adds the gRPC services that the coordinators need of each other.
    fn add_services(&self, routes: Routes) -> Routes {
        routes
    }

    /// Passes on a lead that has ended, and takes no other.
    async fn close(&self) {}
}
