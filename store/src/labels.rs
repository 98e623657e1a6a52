//! Labels: what the node keeps of manifests, so that a lost catalog can be rebuilt.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use regrow_proto::{
    amendment_order,
    id::UploadId,
    v1::{Label, Mark},
};

use crate::{
    error::{Error, Result},
    key::Key,
    locks::KeyLocks,
    log::{Change, Log},
    reads::Reads,
    record::{Entry, Record, Summary},
};

pub(crate) struct Labels {
    pub reads: Arc<Reads>,
    pub log: Arc<Log>,
    pub locks: Arc<KeyLocks>,
}

/// What the index says of a label.
#[derive(Clone, Copy)]
pub(crate) struct LabelHead {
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
pub(crate) fn latest(labels: Vec<(UploadId, Label)>) -> BTreeMap<UploadId, Label> {
    let mut latest: BTreeMap<UploadId, Label> = BTreeMap::new();
    let rank = |label: &Label| (label.retired, amendment_order(label.amended));
    for (upload, label) in labels {
        if latest.get(&upload).is_none_or(|earlier| rank(&label) > rank(earlier)) {
            latest.insert(upload, label);
        }
    }
    latest
}

impl Labels {
    /// What stores these labels, apart from those of uploads that the node has no shard of. The caller holds their locks.
    pub(crate) fn changes_for(&self, labels: BTreeMap<UploadId, Label>) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        for (upload, label) in labels {
            let key = Key::Label(upload);
            let stored = self.reads.record(key)?;
            if stored.as_ref().is_none_or(|stored| supersedes(&label, stored)) && self.reads.has_shard_of(upload)? {
                let summary = Some(Summary::of_label(&label));
                let ends = stored.map(|stored| stored.place);
                let entry = Entry { key: key.to_vec(), summary, ends, ..Entry::default() };
                changes.push(Change { entry, bytes: label.body.into() });
            }
        }
        Ok(changes)
    }

    /// One that cannot be read counts as none, and so is sent again.
    pub(crate) fn head(&self, upload: UploadId) -> Result<Option<LabelHead>> {
        let record = self.reads.record(Key::Label(upload))?.filter(Record::is_sound);
        Ok(record.map(|record| LabelHead { retired: record.summary.retired, amended: record.summary.amended }))
    }

    pub(crate) fn get(&self, upload: UploadId) -> Result<Option<Label>> {
        let key = Key::Label(upload);
        let Some(record) = self.reads.record(key)? else { return Ok(None) };
        match self.reads.read_whole(key, record.clone()) {
            Ok(whole) => {
                let Summary { retired, amended, .. } = record.summary;
                Ok(Some(Label { upload: upload.to_vec(), retired, amended, body: whole.bytes }))
            }
            Err(error) if error.is_lasting() => Ok(None),
            // It has been retired or deleted meanwhile.
            Err(Error::Missing) => self.get(upload),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn drop_unused(&self, uploads: &BTreeSet<UploadId>) -> Result<()> {
        let _locked = self.locks.lock(uploads.iter().copied().map(Key::Label));
        let mut changes = Vec::new();
        for &upload in uploads {
            let key = Key::Label(upload);
            if let Some(record) = self.reads.record(key)?
                && !self.reads.has_shard_of(upload)?
            {
                changes.push(Change::deletion(key, &record));
            }
        }
        self.log.commit(changes)
    }
}
