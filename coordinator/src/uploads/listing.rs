//! Listing objects and open uploads.

use regrow_disk::record::{Unreadable, decode};
use regrow_proto::{
    limits::{MAX_KEY_LEN, at_most},
    v1::{self, list_response::Entry},
};

use super::Uploads;
use crate::{catalog::keys, error::Result, pages};

/// Entries to read after jumping over a folder, as the next may be as large.
const READ_AFTER_JUMP: usize = 16;

fn check_lengths(texts: &[&String]) -> Result<()> {
    Ok(texts.iter().try_for_each(|text| at_most("bytes in a prefix, delimiter or marker", text.len(), MAX_KEY_LEN))?)
}

impl Uploads {
    pub async fn list(&self, request: v1::ListRequest) -> Result<v1::ListResponse> {
        let v1::ListRequest { bucket, prefix, delimiter, after, limit } = request;
        check_lengths(&[&prefix, &delimiter, &after])?;
        self.buckets.get(&bucket).await?;
        let len = pages::len(limit);
        let bucket_prefix_len = keys::object(&bucket, "").len();
        let mut range = keys::under(&keys::object(&bucket, &prefix));
        range.start = range.start.max(keys::after(&keys::object(&bucket, &after)));

        let mut listing = v1::ListResponse::default();
        let mut read = len + 1;
        loop {
            let page = self.catalog().range(range.clone(), read).await?;
            let mut folded = false;
            for (stored_key, value) in &page {
                if *stored_key < range.start {
                    continue;
                }
                let key = str::from_utf8(&stored_key[bucket_prefix_len..]).map_err(|_| Unreadable::Damaged)?;
                let end = key[prefix.len()..].find(&delimiter).filter(|_| !delimiter.is_empty());
                let folder = end.map(|at| &key[..prefix.len() + at + delimiter.len()]);
                folded = folder.is_some();
                range.start = match folder {
                    Some(folder) => keys::under(&keys::object(&bucket, folder)).end,
                    None => keys::after(stored_key),
                };
                if folder.is_some_and(|folder| folder <= after.as_str()) {
                    continue;
                }
                if listing.objects.len() + listing.prefixes.len() == len {
                    listing.more = true;
                    return Ok(listing);
                }
                match folder {
                    Some(folder) => listing.prefixes.push(folder.into()),
                    None => listing.objects.push(Entry { key: key.into(), summary: Some(decode(value)?) }),
                }
            }
            if page.len() < read {
                return Ok(listing);
            }
            read = if folded { READ_AFTER_JUMP } else { (4 * read).min(len + 1) };
        }
    }

    pub async fn list_uploads(&self, request: v1::ListUploadsRequest) -> Result<v1::ListUploadsResponse> {
        let v1::ListUploadsRequest { bucket, prefix, after_key, after_upload, limit } = request;
        check_lengths(&[&prefix, &after_key])?;
        at_most("bytes in an upload's id", after_upload.len(), 16)?;
        self.buckets.get(&bucket).await?;
        let mut range = keys::under(&keys::open_uploads(&bucket, &prefix));
        if !after_key.is_empty() {
            let of_key = keys::after(&keys::open_uploads(&bucket, &after_key));
            let start = if after_upload.is_empty() {
                keys::under(&of_key).end
            } else {
                keys::after(&[of_key, after_upload].concat())
            };
            range.start = range.start.max(start);
        }
        let len = pages::len(limit);
        let mut uploads = self.catalog().records(range, len + 1).await?;
        Ok(v1::ListUploadsResponse { more: pages::cut(&mut uploads, len), uploads })
    }
}
