//! Telling the coordinator what the store holds.

use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use regrow_proto::{
    id::{StripeId, UploadId},
    limits::MAX_PAGE,
    v1::{Holding, Holdings},
};

use crate::{
    deletion_marks::StoredMarks,
    error::{Error, Result},
    index::Index,
    key::{Key, ShardKey},
    labels::{LabelHead, Labels},
    reads::{Reader, Reads},
    record::{Record, Soundness},
    watchdog::{Access, IoWatchdog},
};

const MAX_PAGE_BYTES: usize = 1 << 20;

/// Lists the shards that the store holds.
pub struct Inventory {
    pub(crate) labels: Arc<Labels>,
    pub(crate) deletion_marks: Arc<StoredMarks>,
    pub(crate) reads: Arc<Reads>,
    pub(crate) index: Arc<Index>,
    pub(crate) watchdog: Arc<IoWatchdog>,
    pub(crate) failed_listing: FailedListing,
}

/// A page that could not be listed, until it can be again. A node that cannot say what it holds
/// must not count as up, or nothing that it has lost would ever be repaired.
#[derive(Default)]
pub(crate) struct FailedListing(Mutex<Option<FailedPage>>);

#[derive(Clone, Copy)]
struct FailedPage {
    after: Option<StripeId>,
}

/// How much an inventory says of each shard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// What the index knows.
    Brief,
    /// Also its stripe's description and its object's label, which a recovery needs.
    Full,
}

impl Inventory {
    pub(crate) fn retry_failed_listing(&self) -> Result<()> {
        let failed = self.failed_listing.0.lock().take();
        failed.map_or(Ok(()), |page| self.page(page.after, Detail::Brief).map(drop))
    }

    /// The names of up to `limit` shards that follow `after`.
    pub(crate) fn keys_after(&self, after: Option<ShardKey>, limit: usize) -> Result<Vec<ShardKey>> {
        let _timed = self.watchdog.time(Access::Read);
        let start = after.map(ShardKey::to_vec).unwrap_or_default();
        self.index.shards_after(&start).take(limit).map(|entry| Ok(entry?.0)).collect()
    }

    /// The shards held of these stripes.
    pub fn probe(&self, stripes: &[StripeId]) -> Result<Holdings> {
        let _timed = self.watchdog.time(Access::Read);
        let mut page =
            Page { inventory: self, detail: Detail::Brief, holdings: Holdings::default(), last_upload: None, bytes: 0 };
        for entry in stripes.iter().flat_map(|stripe| self.index.shards_within(&stripe.to_vec())).take(MAX_PAGE) {
            let (key, record) = entry?;
            page.push(key, record)?;
        }
        Ok(page.holdings)
    }

    /// A page of the shards that follow a stripe. It never ends in the middle of a stripe.
    pub fn page(&self, after: Option<StripeId>, detail: Detail) -> Result<Holdings> {
        let _timed = self.watchdog.time(Access::Read);
        self.list(after, detail).inspect_err(|_| *self.failed_listing.0.lock() = Some(FailedPage { after }))
    }

    fn list(&self, after: Option<StripeId>, detail: Detail) -> Result<Holdings> {
        let start = after.map(|stripe| ShardKey { stripe, index: u32::MAX }.to_vec()).unwrap_or_default();
        let mut page = Page { inventory: self, detail, holdings: Holdings::default(), last_upload: None, bytes: 0 };
        // Read before the labels, so that they promise no more than those keep.
        page.holdings.deletion_marks = (detail == Detail::Full).then(|| self.deletion_marks.durable());
        let mut last = None;
        for entry in self.index.shards_after(&start) {
            let (key, record) = entry?;
            let full = page.holdings.holdings.len() >= MAX_PAGE || page.bytes >= MAX_PAGE_BYTES;
            if last.replace(key.stripe) != Some(key.stripe) && full {
                page.holdings.more = true;
                break;
            }
            page.push(key, record)?;
        }
        Ok(page.holdings)
    }
}

struct Page<'a> {
    inventory: &'a Inventory,
    detail: Detail,
    holdings: Holdings,
    /// The upload of the last holding. Its label is looked up only once.
    last_upload: Option<ListedUpload>,
    bytes: usize,
}

#[derive(Clone, Copy)]
struct ListedUpload {
    id: UploadId,
    label: Option<LabelHead>,
}

impl Page<'_> {
    fn push(&mut self, key: ShardKey, mut record: Record) -> Result<()> {
        let mut info = None;
        if self.detail == Detail::Full {
            match self.inventory.reads.details(&mut Reader::new(Key::Shard(key), record.clone())) {
                Ok(details) => info = details.map(|details| details.info),
                Err(Error::Missing) => return Ok(()),
                Err(Error::Damaged) => record.set_soundness(Soundness::Damaged),
                Err(error) if error.is_lasting() => record.set_soundness(Soundness::Unreadable),
                Err(error) => return Err(error),
            }
        }
        let upload = key.stripe.upload;
        let (head, label) = match self.last_upload {
            Some(last) if last.id == upload => (last.label, None),
            _ if self.detail == Detail::Full => {
                let label = self.inventory.labels.get(upload)?;
                (label.as_ref().map(|label| LabelHead { retired: label.retired, amended: label.amended }), label)
            }
            _ => (self.inventory.labels.head(upload)?, None),
        };
        self.last_upload = Some(ListedUpload { id: upload, label: head });
        let holding = Holding {
            stripe: key.stripe.to_vec(),
            index: key.index,
            serial: record.serial,
            damaged: record.soundness() == Soundness::Damaged,
            unreadable: record.soundness() == Soundness::Unreadable,
            digest: record.summary.digest,
            labelled: head.is_some(),
            label_amended: head.and_then(|head| head.amended),
            label_retired: head.is_some_and(|head| head.retired),
            stub: record.summary.is_stub,
            info,
            label,
        };
        self.bytes += holding.encoded_len();
        self.holdings.holdings.push(holding);
        Ok(())
    }
}
