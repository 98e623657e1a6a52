//! Telling the coordinator what the store holds.

use std::sync::OnceLock;

use parking_lot::Mutex;
use prost::Message;
use regrow_proto::{
    id::{StripeId, UploadId},
    limits::MAX_PAGE,
    v1::{Holding, Holdings},
};

use super::{
    Access, Error, Result, Store,
    record::{ShardKey, ShardRecord},
};

const MAX_PAGE_BYTES: usize = 1 << 20;

/// What has gone wrong in listing the shards. A node that cannot say what it holds must not count
/// as up, or nothing that it has lost would ever be repaired.
#[derive(Default)]
pub(super) struct Listings {
    damage: OnceLock<String>,
    /// A page that failed for another reason, until it can be listed again.
    failed: Mutex<Option<FailedPage>>,
}

#[derive(Clone, Copy)]
struct FailedPage {
    after: Option<StripeId>,
}

impl Store {
    /// Why the shards can never be listed again, if that is so.
    pub fn lasting_damage(&self) -> Option<Error> {
        self.listings.damage.get().cloned().map(Error::Unlistable)
    }

    pub(super) fn retry_failed_listing(&self) -> Result<()> {
        let failed = self.listings.failed.lock().take();
        failed.map_or(Ok(()), |page| self.inventory(page.after, false).map(drop))
    }

    /// The shards held of these stripes.
    pub fn probe(&self, stripes: &[StripeId]) -> Result<Holdings> {
        let _timed = self.watch.time(Access::Read);
        let mut page = Page { store: self, detail: false, holdings: Holdings::default(), upload: None, bytes: 0 };
        for entry in stripes.iter().flat_map(|stripe| self.index.shards.scan_prefix(stripe.to_vec())).take(MAX_PAGE) {
            let (key, record) = entry?;
            page.push(ShardKey::parse(&key)?, &record)?;
        }
        Ok(page.holdings)
    }

    /// A page of the shards that follow a stripe. It never ends in the middle of a stripe.
    pub fn inventory(&self, after: Option<StripeId>, detail: bool) -> Result<Holdings> {
        let _timed = self.watch.time(Access::Read);
        self.list(after, detail).inspect_err(|error| match error {
            Error::Sled(damage @ sled::Error::Corruption { .. }) => {
                self.listings.damage.get_or_init(|| damage.to_string());
            }
            _ => *self.listings.failed.lock() = Some(FailedPage { after }),
        })
    }

    fn list(&self, after: Option<StripeId>, detail: bool) -> Result<Holdings> {
        let start = after.map_or_else(Vec::new, |stripe| [stripe.to_vec(), vec![0xff; 5]].concat());
        let mut page = Page { store: self, detail, holdings: Holdings::default(), upload: None, bytes: 0 };
        let mut last = None;
        for entry in self.index.shards.range(start..) {
            let (key, record) = entry?;
            let key = ShardKey::parse(&key)?;
            let full = page.holdings.holdings.len() >= MAX_PAGE || page.bytes >= MAX_PAGE_BYTES;
            if last.replace(key.stripe) != Some(key.stripe) && full {
                page.holdings.more = true;
                break;
            }
            page.push(key, &record)?;
        }
        Ok(page.holdings)
    }
}

struct Page<'a> {
    store: &'a Store,
    detail: bool,
    holdings: Holdings,
    /// The upload of the last holding, and whether it has a label.
    upload: Option<(UploadId, bool)>,
    bytes: usize,
}

impl Page<'_> {
    fn push(&mut self, key: ShardKey, record: &[u8]) -> Result<()> {
        let record = ShardRecord::read(record)?;
        let upload = key.stripe.upload;
        let (labelled, label) = match self.upload {
            Some((last, labelled)) if last == upload => (labelled, None),
            _ if self.detail => self.store.label(upload).map(|label| (label.is_some(), label))?,
            _ => (self.store.label_head(upload)?.is_some(), None),
        };
        self.upload = Some((upload, labelled));
        let holding = Holding {
            stripe: key.stripe.to_vec(),
            index: key.index,
            digest: record.digest(key.index).to_vec(),
            serial: record.serial,
            damaged: record.damaged,
            unreadable: record.unreadable,
            labelled,
            info: self.detail.then_some(record.info),
            label,
        };
        self.bytes += holding.encoded_len();
        self.holdings.holdings.push(holding);
        Ok(())
    }
}
