//! The life of an object: begin, commit, read, retire, collect.
//!
//! An upload is one attempt to write a key. All that is known of it is in the catalog. While clients
//! are served, the record of an upload that has yet to be collected changes only under its lock.

mod amending;
mod commit;
mod deleting;
mod listing;
mod parts;
mod quorum;
mod reading;
mod recoding;
mod retiring;
mod spares;
mod withheld;
mod writing;

use std::sync::Arc;

use parking_lot::Mutex;
use regrow_proto::{id::UploadId, v1};

pub(crate) use self::{
    deleting::Lifecycle,
    recoding::check_undoes_no_widen,
    retiring::{Collection, leave_open},
    withheld::Publication,
};
use crate::{
    agenda::Agenda,
    buckets::Buckets,
    catalog::{
        Catalog, keys,
        records::{State, UploadRecord},
    },
    decide::placement::StickyPlacement,
    error::{Error, Result},
    labeller::Labeller,
    roster::Roster,
    term::{Locked, Term},
};

pub(crate) struct Uploads {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    buckets: Arc<Buckets>,
    roster: Arc<Roster>,
    labeller: Arc<Labeller>,
    /// Places the objects that are stored as whole copies.
    sticky_placement: Mutex<StickyPlacement>,
    /// Spares puts and deletions a look at the withheld uploads, where there are none.
    term_has_withheld: tokio::sync::OnceCell<bool>,
}

/// An upload's record, with its lock.
pub(crate) struct LockedUpload<'a> {
    pub id: UploadId,
    pub record: UploadRecord,
    lock: Locked<'a>,
}

/// An upload's record as it was at some moment.
struct Upload {
    id: UploadId,
    record: UploadRecord,
}

impl LockedUpload<'_> {
    fn unlock(self) -> Upload {
        drop(self.lock);
        Upload { id: self.id, record: self.record }
    }
}

impl Uploads {
    pub fn new(
        term: Arc<Term>,
        agenda: Arc<Agenda>,
        buckets: Arc<Buckets>,
        roster: Arc<Roster>,
        labeller: Arc<Labeller>,
    ) -> Self {
        Self {
            term,
            agenda,
            buckets,
            roster,
            labeller,
            sticky_placement: Mutex::default(),
            term_has_withheld: Default::default(),
        }
    }

    pub async fn lock(&self, id: UploadId) -> Result<LockedUpload<'_>> {
        let lock = self.term.lock(keys::upload(id)).await;
        let record = self.catalog().upload_to_change(id).await?.ok_or(Error::NoSuchUpload)?;
        Ok(LockedUpload { id, record, lock })
    }

    /// As `lock`, but may take the record from the catalog's cache.
    pub async fn lock_cached(&self, id: UploadId) -> Result<LockedUpload<'_>> {
        let lock = self.term.lock(keys::upload(id)).await;
        let record = self.catalog().get_cached(keys::upload(id)).await?.ok_or(Error::NoSuchUpload)?;
        Ok(LockedUpload { id, record, lock })
    }

    /// Locks the upload that a caller names in full.
    async fn lock_named(&self, name: &v1::UploadName) -> Result<LockedUpload<'_>> {
        let upload = self.lock(UploadId::parse(&name.upload)?).await?;
        if upload.record.bucket != name.bucket || upload.record.key != name.key {
            return Err(Error::NoSuchUpload);
        }
        Ok(upload)
    }

    /// Starts an upload's grace time afresh, as it has entered a new state or begun a part.
    fn touch(&self, upload: &mut UploadRecord) {
        upload.touched_ms = self.term.calendar().date_ms();
        upload.used_ms = self.term.stopwatch().read();
    }

    fn catalog(&self) -> &Catalog {
        self.term.catalog()
    }
}

fn check_open(upload: &UploadRecord) -> Result<()> {
    if upload.state() == State::Open { Ok(()) } else { Err(Error::NoSuchUpload) }
}
