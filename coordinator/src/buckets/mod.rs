//! The buckets. They are all kept in memory, as well as in the catalog.

mod codes_in_use;
mod settings;

use std::{
    collections::BTreeMap,
    ops::Bound,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use regrow_proto::{
    id::UploadId,
    limits::{at_most, check_bucket},
    v1,
};
use tokio::sync::{RwLock, RwLockReadGuard};

pub(crate) use self::codes_in_use::CodeInUse;
use self::codes_in_use::CodesInUse;
use crate::{
    catalog::{Batch, keys, records::BucketRecord},
    error::{Error, Result},
    profiles::CodeChoice,
    term::{Term, receipts},
};

const MAX_BUCKETS: usize = 100_000;

type Records = BTreeMap<String, BucketRecord>;

pub(crate) struct Buckets {
    term: Arc<Term>,
    /// As stored.
    records: RwLock<Records>,
    /// How often they have changed in this term. It rises only while they are locked for writing.
    changes: AtomicU64,
    /// Apart from the records, which stay locked while a write to the catalog hangs.
    codes: Mutex<CodesInUse>,
}

/// The buckets, which cannot change for as long as this is kept.
pub(crate) struct Pinned<'a> {
    records: RwLockReadGuard<'a, Records>,
}

impl Pinned<'_> {
    pub fn get(&self, name: &str) -> Option<&BucketRecord> {
        self.records.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &BucketRecord> {
        self.records.values()
    }
}

impl Buckets {
    pub async fn load(term: Arc<Term>) -> Result<Self> {
        let mut records = Records::new();
        let mut scan = term.catalog().scan(keys::under(keys::BUCKETS));
        while let Some(bucket) = scan.next::<BucketRecord>().await? {
            records.insert(bucket.name.clone(), bucket);
        }
        let mut codes = CodesInUse::default();
        records.values().for_each(|bucket| codes.add(bucket));
        Ok(Self { term, records: RwLock::new(records), changes: AtomicU64::new(0), codes: Mutex::new(codes) })
    }

    /// The codes that the buckets have.
    pub fn codes_in_use(&self) -> Vec<CodeInUse> {
        self.codes.lock().all()
    }

    /// A commit pins the buckets, so that its own cannot go meanwhile.
    pub async fn pin(&self) -> Pinned<'_> {
        Pinned { records: self.records.read().await }
    }

    /// A number that rises with each change of the buckets.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        self.codes.lock().is_empty()
    }

    pub async fn get(&self, name: &str) -> Result<BucketRecord> {
        check_bucket(name)?;
        self.records.read().await.get(name).cloned().ok_or_else(|| Error::NoSuchBucket(name.into()))
    }

    /// Up to `limit` of them, in the order of their names.
    pub async fn after(&self, name: String, limit: usize) -> Vec<BucketRecord> {
        let records = self.records.read().await;
        records.range((Bound::Excluded(name), Bound::Unbounded)).take(limit).map(|(_, bucket)| bucket.clone()).collect()
    }

    /// The objects that `auto` has stored in the buckets that have it, by the profile that it chose.
    pub fn auto_objects(&self) -> BTreeMap<String, u64> {
        let mut objects = BTreeMap::new();
        for usage in self.codes.lock().with_auto().filter_map(|name| self.term.catalog().index().usage(name)) {
            usage.auto_objects.into_iter().for_each(|(profile, count)| *objects.entry(profile).or_default() += count);
        }
        objects
    }

    pub async fn create(&self, name: String, choice: &CodeChoice) -> Result<()> {
        // Most calls only make sure of a bucket, and those need not delay commits.
        if self.get(&name).await.is_ok() {
            return Err(Error::BucketExists(name));
        }
        let mut records = self.records.write().await;
        if records.contains_key(&name) {
            return Err(Error::BucketExists(name));
        }
        at_most("buckets", records.len() + 1, MAX_BUCKETS)?;
        let made_after = Some(self.term.catalog().mark());
        let created_ms = self.term.calendar().date_ms();
        let bucket = BucketRecord {
            name,
            code: choice.description().to_vec(),
            created_ms,
            made_after,
            ..BucketRecord::default()
        };
        let mut batch = Batch::default();
        receipts::attach(&mut batch, &v1::Empty {});
        self.store(&mut records, bucket, batch).await
    }

    /// Replaces the record of a name, if `change` returns one for it. `change` is given the present one.
    pub async fn update(
        &self,
        name: &str,
        change: impl FnOnce(Option<&BucketRecord>) -> Result<Option<BucketRecord>>,
    ) -> Result<()> {
        let mut records = self.records.write().await;
        match change(records.get(name))? {
            Some(bucket) => self.store(&mut records, bucket, Batch::default()).await,
            None => Ok(()),
        }
    }

    /// Deletes a bucket that has no objects. Returns an id that is later than those that its uploads
    /// have so far, and earlier than those in any later bucket of its name.
    pub async fn delete(&self, name: &str) -> Result<UploadId> {
        let mut records = self.records.write().await;
        let bucket = records.get(name).ok_or_else(|| Error::NoSuchBucket(name.into()))?;
        let catalog = self.term.catalog();
        if !catalog.range(keys::under(&keys::object(name, "")), 1).await?.is_empty() {
            return Err(Error::BucketNotEmpty(name.into()));
        }
        let mut batch = Batch::removing(keys::bucket(name));
        for &kind in bucket.settings.keys() {
            batch.remove(keys::setting(name, kind));
        }
        receipts::attach(&mut batch, &v1::Empty {});
        catalog.write(batch).await?;
        self.codes.lock().remove(bucket);
        records.remove(name);
        self.changes.fetch_add(1, Ordering::SeqCst);
        Ok(self.term.new_upload_id())
    }

    /// Writes the record together with `batch`.
    async fn store(&self, records: &mut Records, bucket: BucketRecord, mut batch: Batch) -> Result<()> {
        batch.put(keys::bucket(&bucket.name), &bucket);
        self.term.catalog().write(batch).await?;
        let mut codes = self.codes.lock();
        records.get(&bucket.name).into_iter().for_each(|before| codes.remove(before));
        codes.add(&bucket);
        records.insert(bucket.name.clone(), bucket);
        self.changes.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }
}
