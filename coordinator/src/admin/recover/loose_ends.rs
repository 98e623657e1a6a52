//! Removing the entries of the listings whose uploads are gone, as a hole in the catalog leaves them, and
//! going through what stays withheld.

use regrow_disk::record::decode;
use regrow_proto::{
    id::UploadId,
    v1::{OpenUpload, RecoveryReport, Summary},
};

use super::UnclaimedShards;
use crate::{
    admin::CatalogRecovery,
    catalog::{
        Batch, keys,
        records::{State, Version, WithheldRecord},
    },
    error::Result,
};

/// Of each kind, in a report.
const NAMED_OBJECTS: usize = 100;

#[derive(Default)]
struct Swept {
    kept: u64,
    removed: u64,
}

impl CatalogRecovery {
    pub(super) async fn remove_loose_ends(&self, report: &mut RecoveryReport) -> Result<()> {
        let objects = self.sweep(keys::OBJECTS, State::Committed, |value| Ok(decode::<Summary>(value)?.upload)).await?;
        report.objects = objects.kept;
        report.removed += objects.removed;
        self.sweep(keys::OPEN_UPLOADS, State::Open, |value| Ok(decode::<OpenUpload>(value)?.upload)).await.map(drop)
    }

    /// Counts and names the withheld uploads. Those that a newer object has replaced are discarded instead.
    pub(super) async fn report_withheld(&self, unclaimed: UnclaimedShards, report: &mut RecoveryReport) -> Result<()> {
        let mut scan = self.catalog().scan(keys::under(keys::WITHHELD));
        while let Some((key, value)) = scan.next_entry().await? {
            let entry: WithheldRecord = decode(&value)?;
            let upload = self.catalog().upload(UploadId::parse(&entry.summary.upload)?).await?;
            if upload.is_none_or(|upload| !upload.state().is_withheld()) {
                self.catalog().write(Batch::removing(key)).await?;
                continue;
            }
            let current: Option<Summary> = self.catalog().get(keys::object(&entry.bucket, &entry.key)).await?;
            if current.is_some_and(|current| Version::of(&current) > entry.version()) {
                self.uploads.discard_withheld(&entry).await?;
                continue;
            }
            let (count, names) = if entry.state() == State::Undecided {
                (&mut report.undecided, &mut report.undecided_names)
            } else {
                if unclaimed == UnclaimedShards::Discard {
                    self.uploads.discard_withheld(&entry).await?;
                }
                (&mut report.incomplete, &mut report.incomplete_names)
            };
            *count += 1;
            if names.len() < NAMED_OBJECTS {
                names.push(format!("{}/{}", entry.bucket, entry.key));
            }
        }
        Ok(())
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
