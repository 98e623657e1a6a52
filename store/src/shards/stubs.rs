//! Stubs: what stays of a deleted object's shard while its retired label has to be kept.
//!
//! A node keeps a label only beside a shard, and lists it only with one. A stub is a shard of no
//! bytes. It frees the shard's space, keeps the label, and is deleted like any other shard.

use prost::bytes::Bytes;
use regrow_proto::{check, id::UploadId};

use super::Shards;
use crate::{
    error::Result,
    key::Key,
    log::Change,
    record::{Entry, Summary},
};

impl Shards {
    /// Deletes the shards of these uploads, and leaves stubs of those whose label is retired.
    pub fn discard_but_for_stubs(&self, uploads: &[UploadId]) -> Result<()> {
        if uploads.is_empty() {
            return Ok(());
        }
        let mut stubbed = Vec::new();
        let mut others = Vec::new();
        for &upload in uploads {
            // Beside a live label, a stub would pass for the object.
            if self.reads.record(Key::Label(upload))?.is_some_and(|label| label.summary.retired) {
                for shard in self.index.shards_within(&upload.0) {
                    stubbed.push(Key::Shard(shard?.0));
                }
            } else {
                others.push(upload);
            }
        }
        stubbed.sort_unstable();
        stubbed.dedup();
        self.replace_with_stubs(&stubbed)?;
        self.discard(&[], &others)
    }

    fn replace_with_stubs(&self, shards: &[Key]) -> Result<()> {
        let _locked = self.locks.lock(shards.iter().copied());
        let stub = Summary { digest: check::digest(&[]), is_stub: true, ..Summary::default() };
        let mut changes = Vec::new();
        let mut files = Vec::new();
        for &key in shards {
            let Some(record) = self.reads.record(key)?.filter(|record| record.summary != stub) else { continue };
            let entry =
                Entry { key: key.to_vec(), summary: Some(stub.clone()), ends: Some(record.place), ..Entry::default() };
            changes.push(Change { entry, bytes: Bytes::new() });
            files.extend(record.summary.file);
        }
        self.log.commit(changes)?;
        self.remove_files(&files);
        Ok(())
    }
}
