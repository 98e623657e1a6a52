//! The node's copy of the list of buckets, one file a page.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::{Mutex, MutexGuard};
use regrow_disk::{
    directory,
    record::{Unreadable, decode, encode},
};
use regrow_proto::{check::crc64, limits::BUCKET_PAGES, v1::BucketPage};

use crate::{
    error::{Error, Result},
    folders::create_beside_the_volumes,
    watchdog::{Access, IoWatchdog},
};

/// The node's copy of the list of buckets.
pub struct BucketPages {
    watchdog: Arc<IoWatchdog>,
    dir: PathBuf,
    /// The stored pages without their bodies. Never held across disk work, as heartbeats read it.
    heads: Mutex<BTreeMap<u32, BucketPage>>,
    /// Held for each change. It says whether the store has been closed.
    writing: Mutex<bool>,
}

impl BucketPages {
    /// A page that cannot be read counts as none, and so is sent again.
    pub(crate) fn open(node_dir: &Path, watchdog: Arc<IoWatchdog>) -> Self {
        let pages =
            Self { watchdog, dir: node_dir.join("buckets"), heads: Mutex::default(), writing: Mutex::new(false) };
        for number in 0..BUCKET_PAGES {
            if let Ok(Some(page)) = pages.read(number) {
                pages.keep_head(page);
            }
        }
        pages
    }

    fn path(&self, number: u32) -> PathBuf {
        self.dir.join(format!("{number:02x}"))
    }

    fn keep_head(&self, page: BucketPage) {
        self.heads.lock().insert(page.number, BucketPage { body: Vec::new(), ..page });
    }

    fn read(&self, number: u32) -> Result<Option<BucketPage>> {
        let Some(bytes) = directory::if_present(fs::read(self.path(number)))? else { return Ok(None) };
        match decode::<BucketPage>(&bytes) {
            Ok(page) => Ok((page.number == number && page.hash == crc64(&[&page.body])).then_some(page)),
            Err(Unreadable::Damaged) => Ok(None),
            Err(newer) => Err(newer.into()),
        }
    }

    fn begin_writing(&self) -> Result<MutexGuard<'_, bool>> {
        Some(self.writing.lock()).filter(|is_closed| !**is_closed).ok_or(Error::Closed)
    }

    /// Refuses further changes.
    pub(crate) fn close(&self) {
        *self.writing.lock() = true;
    }

    /// Stores a page durably, unless the node has a later one.
    pub fn put(&self, page: BucketPage) -> Result<()> {
        let _timed = self.watchdog.time(Access::Write);
        let _writing = self.begin_writing()?;
        if self.heads.lock().get(&page.number).is_some_and(|stored| stored.order() > page.order()) {
            return Ok(());
        }
        create_beside_the_volumes(&self.dir)?;
        directory::replace_durably(&self.path(page.number), &encode(&page))?;
        self.keep_head(page);
        Ok(())
    }

    /// Removes all pages.
    pub fn clear(&self) -> Result<()> {
        let _timed = self.watchdog.time(Access::Write);
        let _writing = self.begin_writing()?;
        directory::remove_if_present(&self.dir)?;
        self.heads.lock().clear();
        Ok(())
    }

    /// One page with its body.
    pub fn get(&self, number: u32) -> Result<BucketPage> {
        let _timed = self.watchdog.time(Access::Read);
        self.read(number)?.ok_or(Error::NoBucketPage(number))
    }

    /// The pages without their bodies.
    pub fn heads(&self) -> Vec<BucketPage> {
        self.heads.lock().values().cloned().collect()
    }

    /// The hash of the whole list.
    pub fn hash(&self) -> u64 {
        self.heads.lock().values().fold(0, |hash, page| hash ^ page.hash)
    }
}
