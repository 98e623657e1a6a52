//! Working out what a write changes in the index.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::try_join_all;
use prost::Message;
use regrow_catalog::backend::Key;
use regrow_disk::record::decode;
use regrow_proto::{
    id::{StripeId, UploadId},
    v1,
};

use super::{
    footprint::{self, Edit, Footprint, due_entry, entry_key},
    keys::Queued,
    records::{Coverage, StripeEntry},
};
use crate::{
    catalog::{
        Batch,
        keys::{self, Indexed},
        records::UploadRecord,
        storage::Storage,
    },
    error::Result,
};

/// What is to change in the index.
#[derive(Default)]
pub(super) struct Derived {
    pub edits: Vec<Edit>,
    pub tasks: Vec<Queued>,
}

/// A record that cannot be decoded has no footprint. The audit reports it.
fn readable<T: Message + Default>(value: Option<&Vec<u8>>) -> Option<T> {
    decode(value?).ok()
}

/// The entry that a stripe has now.
pub(super) async fn stored_entry(storage: &Storage, id: StripeId, stripe: &v1::Stripe) -> Result<Option<StripeEntry>> {
    Ok(readable(storage.get_cached(&entry_key(id, stripe)).await?.as_ref()))
}

/// A batch that is about to be written. The caller has the index's turn, so nothing changes meanwhile.
pub(super) struct Pending<'a> {
    pub storage: &'a Storage,
    pub batch: &'a Batch,
}

impl Pending<'_> {
    pub async fn derive(&self, coverage: &Coverage, revision: u64) -> Result<Derived> {
        let mut uploads = BTreeSet::new();
        let mut stripes = BTreeSet::new();
        let reindexed: Vec<Key> = self.batch.reindexed.iter().map(|&id| keys::stripe(id)).collect();
        for key in self.batch.changes.keys().chain(&reindexed).filter(|key| coverage.includes(key)) {
            match Indexed::parse(key) {
                Some(Indexed::Upload(id)) => uploads.insert(id),
                Some(Indexed::Stripe(id)) => stripes.insert(id),
                None => false,
            };
        }
        let concerned: BTreeSet<UploadId> = stripes.iter().map(|id| id.upload).chain(uploads.iter().copied()).collect();
        let read = async |id: UploadId| self.record::<UploadRecord>(keys::upload(id)).await.map(|record| (id, record));
        let records = BTreeMap::from_iter(try_join_all(concerned.into_iter().map(read).collect::<Vec<_>>()).await?);

        let edit_stripe = |id: StripeId| self.edit_stripe(id, records[&id.upload].after.as_ref());
        let edits = try_join_all(stripes.into_iter().map(edit_stripe).collect::<Vec<_>>()).await?;
        let mut derived = Derived { edits, tasks: Vec::new() };
        for id in uploads {
            let before = records[&id].before.as_ref();
            let after = records[&id].after.as_ref();
            derived.tasks.extend(footprint::tasks(id, before, after, revision));
            derived.edits.push(Edit {
                record: keys::upload(id),
                before: Footprint::of_upload(id, before),
                after: Footprint::of_upload(id, after),
            });
        }
        Ok(derived)
    }

    /// A stripe's entry may lag behind its upload, so the one that it has is read rather than derived.
    async fn edit_stripe(&self, id: StripeId, upload: Option<&UploadRecord>) -> Result<Edit> {
        let record = self.record::<v1::Stripe>(keys::stripe(id)).await?;
        let before = match &record.before {
            Some(stripe) => Footprint::of_stripe(id, stripe, stored_entry(self.storage, id, stripe).await?),
            None => Footprint::default(),
        };
        let after = record.after.map(|stripe| Footprint::of_stripe(id, &stripe, due_entry(&stripe, upload)));
        Ok(Edit { record: keys::stripe(id), before, after: after.unwrap_or_default() })
    }

    async fn record<T: Message + Default + Clone>(&self, key: Key) -> Result<Versions<T>> {
        let is_new = self.batch.created.contains(&key);
        let before: Option<T> = if is_new { None } else { readable(self.storage.get_cached(&key).await?.as_ref()) };
        let after = self.batch.changes.get(&key).map_or_else(|| before.clone(), |value| readable(value.as_ref()));
        Ok(Versions { before, after })
    }
}

/// A record before and after the batch.
struct Versions<T> {
    before: Option<T>,
    after: Option<T>,
}

/// A stripe, with the entry that its upload calls for.
pub(super) struct StoredStripe {
    pub id: StripeId,
    pub stripe: v1::Stripe,
    pub due_entry: Option<StripeEntry>,
}

/// The uploads and stripes among some consecutive records.
#[derive(Default)]
pub(super) struct StoredPage {
    pub uploads: BTreeMap<UploadId, UploadRecord>,
    pub stripes: Vec<StoredStripe>,
}

impl StoredPage {
    pub async fn decode(storage: &Storage, records: &[(Key, Vec<u8>)]) -> Result<Self> {
        // The page may begin among the stripes of an upload.
        let mut owner = match records.first().and_then(|(key, _)| Indexed::parse(key)) {
            Some(Indexed::Stripe(id)) => {
                readable(storage.get(&keys::upload(id.upload)).await?.as_ref()).map(|upload| (id.upload, upload))
            }
            _ => None,
        };
        let mut page = Self::default();
        for (key, value) in records {
            match Indexed::parse(key) {
                Some(Indexed::Upload(id)) => {
                    owner = readable(Some(value)).map(|upload: UploadRecord| (id, upload));
                    page.uploads.extend(owner.clone());
                }
                Some(Indexed::Stripe(id)) => {
                    let Some(stripe) = readable(Some(value)) else { continue };
                    let upload = owner.as_ref().filter(|(owner, _)| *owner == id.upload).map(|(_, upload)| upload);
                    page.stripes.push(StoredStripe { id, due_entry: due_entry(&stripe, upload), stripe });
                }
                None => {}
            }
        }
        Ok(page)
    }

    /// What it takes to put these records into an index that does not have them.
    pub fn as_new(&self) -> Derived {
        let mut derived = Derived::default();
        for (&id, upload) in &self.uploads {
            derived.tasks.extend(footprint::tasks(id, None, Some(upload), 0));
            let after = Footprint::of_upload(id, Some(upload));
            derived.edits.push(Edit { record: keys::upload(id), before: Footprint::default(), after });
        }
        for StoredStripe { id, stripe, due_entry } in &self.stripes {
            let after = Footprint::of_stripe(*id, stripe, due_entry.clone());
            derived.edits.push(Edit { record: keys::stripe(*id), before: Footprint::default(), after });
        }
        derived
    }
}
