//! The node's copy of the list of buckets, one file a page.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use regrow_daemon::{
    directory,
    record::{Unreadable, decode, encode},
};
use regrow_proto::{check::crc64, limits::BUCKET_PAGES, v1::BucketPage};

use super::{Access, Error, Result, Store};

pub(super) struct BucketPages {
    dir: PathBuf,
    /// The stored pages without their bodies. Never held across disk work, as heartbeats read it.
    pub heads: Mutex<BTreeMap<u32, BucketPage>>,
    writing: Mutex<()>,
}

impl BucketPages {
    /// A page that cannot be read counts as none, and so is sent again.
    pub fn open(node_dir: &Path) -> Self {
        let pages = Self { dir: node_dir.join("buckets"), heads: Mutex::default(), writing: Mutex::new(()) };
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
}

impl Store {
    /// Stores a page durably, unless the node has a later one.
    pub fn put_bucket_page(&self, page: BucketPage) -> Result<()> {
        let pages = &self.bucket_pages;
        let _timed = self.watch.time(Access::Write);
        let _writing = pages.writing.lock();
        if pages.heads.lock().get(&page.number).is_some_and(|stored| stored.order() > page.order()) {
            return Ok(());
        }
        directory::create_durably(&pages.dir)?;
        directory::replace_durably(&pages.path(page.number), &encode(&page))?;
        pages.keep_head(page);
        Ok(())
    }

    pub fn remove_bucket_pages(&self) -> Result<()> {
        let pages = &self.bucket_pages;
        let _timed = self.watch.time(Access::Write);
        let _writing = pages.writing.lock();
        directory::remove_if_present(&pages.dir)?;
        pages.heads.lock().clear();
        Ok(())
    }

    pub fn bucket_page(&self, number: u32) -> Result<BucketPage> {
        let _timed = self.watch.time(Access::Read);
        self.bucket_pages.read(number)?.ok_or(Error::NoBucketPage(number))
    }

    /// The pages without their bodies.
    pub fn bucket_page_heads(&self) -> Vec<BucketPage> {
        self.bucket_pages.heads.lock().values().cloned().collect()
    }

    pub fn buckets_hash(&self) -> u64 {
        self.bucket_pages.heads.lock().values().fold(0, |hash, page| hash ^ page.hash)
    }
}
