//! Listing a bucket.

use futures::Stream;
use regrow_proto::{limits::MAX_PAGE, v1};

use crate::{Client, ObjectSummary, Result, client::objects};

/// A listing to be made, in the byte order of the keys.
///
/// ```no_run
/// use futures::TryStreamExt;
///
/// # async fn example(client: regrow_client::Client) -> regrow_client::Result<()> {
/// let mut logs = client.list("logs").prefix("2026/").objects();
/// while let Some(object) = logs.try_next().await? {
///     println!("{}", object.key);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct List {
    client: Client,
    request: v1::ListRequest,
}

/// One page of a listing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// The objects.
    pub objects: Vec<ObjectSummary>,
    /// With a delimiter, the common prefixes that stand for the keys below them.
    pub prefixes: Vec<String>,
    /// If there is more, what to give [`List::after`] to get it.
    pub next: Option<String>,
}

impl Client {
    /// Starts a listing of a bucket.
    pub fn list(&self, bucket: &str) -> List {
        let request = v1::ListRequest { bucket: bucket.into(), limit: MAX_PAGE as u32, ..Default::default() };
        List { client: self.clone(), request }
    }
}

impl List {
    /// Only keys that start with this.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.request.prefix = prefix.into();
        self
    }

    /// Folds the keys that have this after the prefix into common prefixes, like folders.
    pub fn delimiter(mut self, delimiter: impl Into<String>) -> Self {
        self.request.delimiter = delimiter.into();
        self
    }

    /// Only keys and common prefixes that sort after this.
    pub fn after(mut self, key: impl Into<String>) -> Self {
        self.request.after = key.into();
        self
    }

    /// At most this many entries in a page, from 1 to 1,000.
    pub fn limit(mut self, entries: usize) -> Self {
        self.request.limit = entries.clamp(1, MAX_PAGE) as u32;
        self
    }

    /// Fetches one page.
    pub async fn page(&self) -> Result<Page> {
        let page = objects!(self.client, list, self.request.clone()).await?;
        let last = page.objects.last().map(|entry| &entry.key).max(page.prefixes.last());
        let next = last.filter(|_| page.more).cloned();
        let summary =
            |entry: v1::list_response::Entry| ObjectSummary::new(entry.key, &entry.summary.unwrap_or_default());
        Ok(Page { objects: page.objects.into_iter().map(summary).collect(), prefixes: page.prefixes, next })
    }

    /// All the objects, fetched a page at a time as the stream is read.
    pub fn objects(mut self) -> impl Stream<Item = Result<ObjectSummary>> + Send + Unpin + 'static {
        Box::pin(async_stream::try_stream! {
            loop {
                let page = self.page().await?;
                for object in page.objects {
                    yield object;
                }
                let Some(next) = page.next else { break };
                self.request.after = next;
            }
        })
    }
}
