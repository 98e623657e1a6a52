//! What the tests of all back ends share.

use crate::backend::{CatalogService, Lead};

/// Takes the lead, as soon as it can be had.
pub(crate) async fn lead(store: &dyn CatalogService) -> Lead {
    regrow_harness::until("it leads", async || store.try_lead().await.map_err(|error| error.to_string())).await
}
