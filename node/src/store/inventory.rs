//! Telling the coordinator what the store holds.

use prost::Message;
use regrow_proto::{
    id::{StripeId, UploadId},
    limits::MAX_PAGE,
    v1::{Holding, Holdings},
};

use super::{
    Error, Result, Store,
    record::{ShardKey, ShardRecord},
};

const MAX_PAGE_BYTES: usize = 1 << 20;

impl Store {
    /// The shards held of these stripes.
    pub fn probe(&self, stripes: &[StripeId]) -> Result<Holdings> {
        let mut page = Page { store: self, detail: false, holdings: Holdings::default(), upload: None, bytes: 0 };
        for entry in stripes.iter().flat_map(|stripe| self.shards.scan_prefix(stripe.to_vec())).take(MAX_PAGE) {
            let (key, record) = entry?;
            page.push(ShardKey::parse(&key)?, &record)?;
        }
        Ok(page.holdings)
    }

    /// A page of the shards that follow a stripe. It never ends in the middle of a stripe.
    pub fn inventory(&self, after: Option<StripeId>, detail: bool) -> Result<Holdings> {
        self.list(after, detail).inspect_err(|error| {
            // While such a node stayed up, nothing that it had lost would ever be repaired.
            if let Error::Sled(damage @ sled::Error::Corruption { .. }) = error {
                self.unlistable.get_or_init(|| format!("its list of shards is damaged ({damage})"));
            }
        })
    }

    fn list(&self, after: Option<StripeId>, detail: bool) -> Result<Holdings> {
        let start = after.map_or_else(Vec::new, |stripe| [stripe.to_vec(), vec![0xff; 5]].concat());
        let mut page = Page { store: self, detail, holdings: Holdings::default(), upload: None, bytes: 0 };
        let mut last = None;
        for entry in self.shards.range(start..) {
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
            labelled,
            info: self.detail.then_some(record.info),
            label,
        };
        self.bytes += holding.encoded_len();
        self.holdings.holdings.push(holding);
        Ok(())
    }
}
