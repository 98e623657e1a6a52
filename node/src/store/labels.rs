//! Labels: what the node keeps of manifests, so that a lost catalog can be rebuilt.

use std::collections::{BTreeMap, BTreeSet};

use regrow_proto::{
    amendment_order, check,
    id::UploadId,
    v1::{Label, Mark},
};

use super::{
    Access, Error, Key, Result, Store,
    log::Change,
    record::{Entry, Record, Summary},
};

impl Summary {
    pub(super) fn of_label(label: &Label) -> Self {
        Self {
            digest: check::digest(&label.body),
            len: label.body.len() as u32,
            retired: label.retired,
            amended: label.amended,
            ..Self::default()
        }
    }
}

/// What the index says of a label.
#[derive(Clone, Copy)]
pub(super) struct LabelHead {
    pub retired: bool,
    pub amended: Option<Mark>,
}

/// Retirement is final. Otherwise a label is written again only if it cannot be read, or its object has been amended.
fn supersedes(label: &Label, stored: &Record) -> bool {
    match (stored.summary.retired, label.retired) {
        (true, false) => false,
        (false, true) => true,
        _ => !stored.is_sound() || amendment_order(label.amended) > amendment_order(stored.summary.amended),
    }
}

/// One label for each upload: a retired one if there is any, or else the one that was amended last.
pub(super) fn latest(labels: Vec<(UploadId, Label)>) -> BTreeMap<UploadId, Label> {
    let mut latest: BTreeMap<UploadId, Label> = BTreeMap::new();
    let rank = |label: &Label| (label.retired, amendment_order(label.amended));
    for (upload, label) in labels {
        if latest.get(&upload).is_none_or(|earlier| rank(&label) > rank(earlier)) {
            latest.insert(upload, label);
        }
    }
    latest
}

impl Store {
    /// What stores these labels, apart from those of uploads that the node has no shard of. The caller holds their locks.
    pub(super) fn changes_for_labels(&self, labels: BTreeMap<UploadId, Label>) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        for (upload, label) in labels {
            let key = Key::Label(upload);
            let stored = self.record(key)?;
            if stored.as_ref().is_none_or(|stored| supersedes(&label, stored)) && self.has_shard_of(upload)? {
                let summary = Some(Summary::of_label(&label));
                let ends = stored.map(|stored| stored.place);
                let entry = Entry { key: key.to_vec(), summary, ends, ..Entry::default() };
                changes.push(Change { entry, bytes: label.body.into() });
            }
        }
        Ok(changes)
    }

    /// One that cannot be read counts as none, and so is sent again.
    pub(super) fn label_head(&self, upload: UploadId) -> Result<Option<LabelHead>> {
        let record = self.record(Key::Label(upload))?.filter(Record::is_sound);
        Ok(record.map(|record| LabelHead { retired: record.summary.retired, amended: record.summary.amended }))
    }

    pub(super) fn label(&self, upload: UploadId) -> Result<Option<Label>> {
        let key = Key::Label(upload);
        let Some(record) = self.record(key)? else { return Ok(None) };
        match self.read_whole(key, record.clone()) {
            Ok(whole) => {
                let Summary { retired, amended, .. } = record.summary;
                Ok(Some(Label { upload: upload.to_vec(), retired, amended, body: whole.bytes }))
            }
            Err(error) if error.is_lasting() => Ok(None),
            // It has been retired or deleted meanwhile.
            Err(Error::Missing) => self.label(upload),
            Err(error) => Err(error),
        }
    }

    pub(super) fn drop_unused_labels(&self, uploads: &BTreeSet<UploadId>) -> Result<()> {
        let _locked = self.locks.lock(uploads.iter().copied().map(Key::Label));
        let mut changes = Vec::new();
        for &upload in uploads {
            let key = Key::Label(upload);
            if let Some(record) = self.record(key)?
                && !self.has_shard_of(upload)?
            {
                changes.push(Change::deletion(key, &record));
            }
        }
        self.commit(changes)
    }

    pub(super) fn has_shard_of(&self, upload: UploadId) -> Result<bool> {
        let _timed = self.watch.time(Access::Read);
        Ok(self.index.shards_within(&upload.0).next().transpose()?.is_some())
    }
}
