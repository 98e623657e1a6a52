//! Going through a bucket's objects a page at a time, for commands that the caller repeats until the end.

use regrow_proto::v1::{self, list_response::Entry};

use super::CodeChanger;
use crate::error::Result;

const OBJECTS_AT_ONCE: u32 = 256;

impl CodeChanger {
    /// The next objects, and the key to go on after, which is empty if they are the last.
    pub(super) async fn page_of_objects(
        &self,
        bucket: String,
        prefix: String,
        after: String,
    ) -> Result<(Vec<Entry>, String)> {
        let listing = v1::ListRequest { bucket, prefix, after, limit: OBJECTS_AT_ONCE, ..Default::default() };
        let page = self.uploads.list(listing).await?;
        let next = page.objects.last().filter(|_| page.more).map(|entry| entry.key.clone()).unwrap_or_default();
        Ok((page.objects, next))
    }
}
