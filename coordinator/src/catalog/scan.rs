//! Reading long ranges of the catalog.

use std::{collections::VecDeque, ops::Range};

use prost::Message;
use regrow_catalog::backend::Key;
use regrow_proto::{id::UploadId, v1};

use super::{
    decode_if_present,
    keys::{self, Indexed},
    records::UploadRecord,
    storage::Storage,
};
use crate::error::Result;

pub(super) const SCAN_PAGE: usize = 256;

/// What is left of a range after a page of up to `limit` records has been read from its start.
pub(super) fn rest_of(range: &Range<Key>, page: &[(Key, Vec<u8>)], limit: usize) -> Range<Key> {
    match page.last() {
        Some((last, _)) if page.len() == limit => keys::after(last)..range.end.clone(),
        _ => range.end.clone()..range.end.clone(),
    }
}

/// Reads a range a page at a time. Each page is current when it is read.
pub(crate) struct Scan<'a> {
    storage: &'a Storage,
    keys: Range<Key>,
    page: VecDeque<(Key, Vec<u8>)>,
}

impl<'a> Scan<'a> {
    pub(super) fn new(storage: &'a Storage, keys: Range<Key>) -> Self {
        Self { storage, keys, page: VecDeque::new() }
    }

    pub async fn next_page(&mut self) -> Result<Vec<(Key, Vec<u8>)>> {
        let page = self.storage.range(self.keys.clone(), SCAN_PAGE).await?;
        self.keys = rest_of(&self.keys, &page, SCAN_PAGE);
        Ok(page)
    }

    async fn peek(&mut self) -> Result<Option<&(Key, Vec<u8>)>> {
        if self.page.is_empty() {
            self.page = self.next_page().await?.into();
        }
        Ok(self.page.front())
    }

    pub async fn next_entry(&mut self) -> Result<Option<(Key, Vec<u8>)>> {
        self.peek().await?;
        Ok(self.page.pop_front())
    }

    pub async fn next<T: Message + Default>(&mut self) -> Result<Option<T>> {
        decode_if_present(self.next_entry().await?.map(|(_, value)| value))
    }
}

/// Goes through the uploads in the order of their ids, and through the stripes of each.
pub(crate) struct Walk<'a>(Scan<'a>);

impl<'a> Walk<'a> {
    pub(super) fn new(scan: Scan<'a>) -> Self {
        Self(scan)
    }

    /// The next upload, passing over any stripes that are left of the one before. A record that
    /// cannot be decoded gives its error once, and the walk can go on after it.
    pub async fn next_upload(&mut self) -> Result<Option<(UploadId, UploadRecord)>> {
        while let Some((key, _)) = self.0.peek().await? {
            if let Some(Indexed::Upload(id)) = Indexed::parse(key) {
                return Ok(self.0.next().await?.map(|record| (id, record)));
            }
            self.0.page.pop_front();
        }
        Ok(None)
    }

    pub async fn next_stripe(&mut self, upload: UploadId) -> Result<Option<v1::Stripe>> {
        match self.0.peek().await? {
            Some((key, _)) if key[keys::UPLOADS.len()..].starts_with(&upload.0) => self.0.next().await,
            _ => Ok(None),
        }
    }
}
