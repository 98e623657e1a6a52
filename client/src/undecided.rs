//! The objects of which a recovery could not tell whether they were deleted.

use futures::{Stream, TryStreamExt, stream};
use regrow_proto::v1::{self, decide_request::Decision};

use crate::{
    Admin, Error, Result,
    admin::{LONG_DEADLINE, admin},
    client::CALL_DEADLINE,
    reports::{DecisionReport, UndecidedObject},
};

/// The keys of a bucket that a decision is for.
#[derive(Clone, Copy, Debug)]
pub enum Keys<'a> {
    /// Exactly this key.
    One(&'a str),
    /// All keys that begin with this.
    Prefix(&'a str),
}

impl Admin {
    /// The undecided and the incomplete objects under a prefix, in the order of their keys. An
    /// empty bucket and prefix give those of all buckets.
    pub fn undecided(&self, bucket: &str, prefix: &str) -> impl Stream<Item = Result<UndecidedObject>> + Send + use<> {
        let first = v1::ListUndecidedRequest { bucket: bucket.into(), prefix: prefix.into(), after: Vec::new() };
        let pages = stream::try_unfold((self.clone(), Some(first)), |(admin, request)| async move {
            let Some(request) = request else { return Ok::<_, Error>(None) };
            let page = admin!(admin, CALL_DEADLINE, list_undecided, request.clone()).await?;
            let next = (!page.next.is_empty()).then_some(v1::ListUndecidedRequest { after: page.next, ..request });
            Ok(Some((stream::iter(page.objects.into_iter().map(Ok)), (admin, next))))
        });
        pages.try_flatten()
    }

    /// Makes undecided objects their keys' current ones. One whose key has a newer object stays undecided.
    pub async fn publish_undecided(&self, bucket: &str, keys: Keys<'_>) -> Result<DecisionReport> {
        self.decide(Decision::Publish, bucket, keys).await
    }

    /// Deletes undecided objects for good.
    pub async fn discard_undecided(&self, bucket: &str, keys: Keys<'_>) -> Result<DecisionReport> {
        self.decide(Decision::Discard, bucket, keys).await
    }

    /// Deletes incomplete objects for good. A recovery has found too few of their shards, and might find more later.
    pub async fn discard_incomplete(&self, bucket: &str, keys: Keys<'_>) -> Result<DecisionReport> {
        self.decide(Decision::DiscardIncomplete, bucket, keys).await
    }

    async fn decide(&self, decision: Decision, bucket: &str, keys: Keys<'_>) -> Result<DecisionReport> {
        let (Keys::One(key) | Keys::Prefix(key)) = keys;
        let mut request = v1::DecideRequest {
            decision: decision.into(),
            bucket: bucket.into(),
            key: key.into(),
            is_prefix: matches!(keys, Keys::Prefix(_)),
            after: Vec::new(),
        };
        let mut total = DecisionReport::default();
        loop {
            let page = admin!(self, LONG_DEADLINE, decide, request.clone()).await?;
            let report = page.report.unwrap_or_default();
            total.published += report.published;
            total.discarded += report.discarded;
            total.superseded += report.superseded;
            if page.next.is_empty() {
                return Ok(total);
            }
            request.after = page.next;
        }
    }
}
