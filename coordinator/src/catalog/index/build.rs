//! Building the index of a catalog that has none, while it serves.
//!
//! The stored [`Coverage`] names the keys that are not indexed yet, and moves on in the same write
//! that indexes them. A write to such a key leaves the index alone, as the builder will come to it.

use regrow_catalog::backend::Changes;
use regrow_disk::record::encode;
use regrow_proto::id::UploadId;

use super::{
    Index, Turn,
    counters::Counters,
    derive::{Derived, StoredPage},
    records::Coverage,
};
use crate::{
    catalog::{SCAN_PAGE, keys, rest_of},
    error::Result,
};

/// An entry or a task, and a counter.
const CHANGES_A_RECORD: usize = 2;

impl Index {
    /// Gives up what the index has, so that it is built anew.
    pub async fn abandon(&self) -> Result<()> {
        let mut turn = self.turn.lock().await;
        self.set_coverage(&mut turn, Coverage::abandoned(), Derived::default()).await?;
        self.state.write().counters = Counters::default();
        turn.check = None;
        Ok(())
    }

    /// Begins a build, once all that was left of an abandoned index has been removed. Uploads that
    /// are begun from now on are indexed at once, so the build ends however many there are.
    pub async fn begin_build(&self, next_upload: impl FnOnce() -> UploadId) -> Result<()> {
        let mut turn = self.turn.lock().await;
        let mut gap = keys::under(keys::UPLOADS);
        let horizon = keys::upload(next_upload());
        if self.storage.range(horizon.clone()..gap.end.clone(), 1).await?.is_empty() {
            gap.end = horizon;
        }
        self.set_coverage(&mut turn, Coverage::all_but(gap), Derived::default()).await
    }

    /// Indexes as many more records as one write can take.
    pub async fn build_some(&self) -> Result<()> {
        let mut turn = self.turn.lock().await;
        let gap = self.coverage().gap();
        if gap.is_empty() {
            return Ok(());
        }
        let limit = SCAN_PAGE.min((self.storage.lead.backend.max_changes() - 1) / CHANGES_A_RECORD);
        let records = self.storage.range(gap.clone(), limit).await?;
        let derived = StoredPage::decode(&self.storage, &records).await?.as_new();
        self.set_coverage(&mut turn, Coverage::all_but(rest_of(&gap, &records, limit)), derived).await
    }

    async fn set_coverage(&self, turn: &mut Turn, coverage: Coverage, derived: Derived) -> Result<()> {
        let changes = Changes::from([(keys::COVERAGE.into(), Some(encode(&coverage)))]);
        self.apply(turn, changes, derived).await?;
        self.state.write().coverage = coverage;
        Ok(())
    }
}
