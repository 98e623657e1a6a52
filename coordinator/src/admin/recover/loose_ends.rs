//! Removing the entries of the listings whose uploads are gone, as a hole in the catalog leaves them.

use regrow_daemon::record::decode;
use regrow_proto::{
    id::UploadId,
    v1::{OpenUpload, RecoveryReport, Summary},
};

use crate::{
    admin::Admin,
    catalog::{Batch, keys, records::State},
    error::Result,
};

#[derive(Default)]
struct Swept {
    kept: u64,
    removed: u64,
}

impl Admin {
    pub(super) async fn remove_loose_ends(&self, report: &mut RecoveryReport) -> Result<()> {
        let objects = self.sweep(keys::OBJECTS, State::Committed, |value| Ok(decode::<Summary>(value)?.upload)).await?;
        report.objects = objects.kept;
        report.removed += objects.removed;
        self.sweep(keys::OPEN_UPLOADS, State::Open, |value| Ok(decode::<OpenUpload>(value)?.upload)).await.map(drop)
    }

    /// Removes the entries of a table whose upload is not in this state.
    async fn sweep(&self, table: &[u8], state: State, upload_of: impl Fn(&[u8]) -> Result<Vec<u8>>) -> Result<Swept> {
        let mut swept = Swept::default();
        let mut scan = self.catalog().scan(keys::under(table));
        loop {
            let page = scan.next_page().await?;
            if page.is_empty() {
                return Ok(swept);
            }
            let mut removals = Batch::default();
            for (key, value) in page {
                let upload = self.catalog().upload(UploadId::parse(&upload_of(&value)?)?).await?;
                if upload.is_some_and(|upload| upload.state() == state) {
                    swept.kept += 1;
                } else {
                    swept.removed += 1;
                    removals.remove(key);
                }
            }
            self.catalog().write_in_pieces(removals).await?;
        }
    }
}
