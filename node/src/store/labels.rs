//! Labels: what the node keeps of manifests, so that a lost catalog can be rebuilt.
//!
//! A label is stored in chunks, under its upload's id and one byte of chunk number. The first
//! chunk is a record, and the others are the rest of its body.

use regrow_daemon::record::{decode, encode};
use regrow_proto::{id::UploadId, v1::Label};

use super::{Access, Result, Store, body::PIECE_LEN};

fn chunk_key(upload: UploadId, chunk: usize) -> Vec<u8> {
    [&upload.0[..], &[chunk as u8]].concat()
}

impl Store {
    /// Writes a label, if the node has a shard of its upload. It is durable after the next sync.
    pub fn put_label(&self, upload: UploadId, label: &Label) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        let _lock = self.lock()?;
        let stored = self.label_head(upload)?;
        if stored.as_ref().is_some_and(|stored| stored.retired || !label.retired) || !self.has_shard_of(upload)? {
            return Ok(());
        }
        let mut chunks = label.body.chunks(PIECE_LEN);
        let head =
            Label { upload: Vec::new(), retired: label.retired, body: chunks.next().unwrap_or_default().to_vec() };
        // The head goes last, so a label that has one is whole. A retired label is only a head.
        for (number, chunk) in chunks.enumerate() {
            self.labels.insert(chunk_key(upload, number + 1), chunk)?;
        }
        self.labels.insert(chunk_key(upload, 0), encode(&head))?;
        Ok(())
    }

    /// The start of a label. One that cannot be read counts as none, and so is written again.
    pub(super) fn label_head(&self, upload: UploadId) -> Result<Option<Label>> {
        Ok(self.labels.get(chunk_key(upload, 0))?.and_then(|bytes| decode(&bytes).ok()))
    }

    pub(super) fn label(&self, upload: UploadId) -> Result<Option<Label>> {
        let Some(mut label) = self.label_head(upload)? else { return Ok(None) };
        label.upload = upload.to_vec();
        if !label.retired {
            for chunk in self.labels.range(chunk_key(upload, 1)..chunk_key(upload, 255)).values() {
                label.body.extend_from_slice(&chunk?);
            }
        }
        Ok(Some(label))
    }

    pub(super) fn drop_unused_label(&self, upload: UploadId) -> Result<()> {
        let _timed = self.watch.time(Access::Write);
        let _lock = self.lock()?;
        if !self.has_shard_of(upload)? {
            for key in self.labels.scan_prefix(upload.0).keys() {
                self.labels.remove(key?)?;
            }
        }
        Ok(())
    }

    fn has_shard_of(&self, upload: UploadId) -> Result<bool> {
        Ok(self.index.shards.scan_prefix(upload.0).next().transpose()?.is_some())
    }
}
