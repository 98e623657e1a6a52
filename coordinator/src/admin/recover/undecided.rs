//! The operator's part in a recovery: listing the undecided and the incomplete objects, and publishing or discarding them.

use futures::future::join_all;
use regrow_catalog::backend::Key;
use regrow_disk::record::decode;
use regrow_proto::{
    codes,
    id::UploadId,
    limits::{MAX_KEY_LEN, MAX_PAGE, at_most, check_bucket, check_name},
    report,
    v1::{self, decide_request::Decision},
};

use crate::{
    admin::CatalogRecovery,
    agenda::SurveyReason,
    catalog::{
        keys,
        records::{State, WithheldRecord},
    },
    decide::member::Member,
    error::{Error, Result},
    uploads::Publication,
};

/// Each of them waits for the nodes to store its label.
const DECIDED_AT_ONCE: usize = 128;

struct Page {
    withheld: Vec<WithheldRecord>,
    /// Empty after the last page.
    next: Key,
}

impl CatalogRecovery {
    pub async fn list_undecided(&self, request: v1::ListUndecidedRequest) -> Result<v1::ListUndecidedResponse> {
        let v1::ListUndecidedRequest { bucket, prefix, after } = request;
        let start =
            if bucket.is_empty() && prefix.is_empty() { keys::WITHHELD.into() } else { under(&bucket, &prefix)? };
        let page = self.withheld_page(&start, &after, MAX_PAGE).await?;
        let describe = |entry: WithheldRecord| {
            report!(UndecidedObject {
                size: entry.summary.size(),
                modified_ms: entry.summary.modified_ms,
                etag: entry.summary.etag(),
                incomplete: entry.state() == State::Incomplete,
                bucket: entry.bucket,
                key: entry.key,
            })
        };
        let objects = page.withheld.into_iter().filter(|entry| entry.key.starts_with(&prefix)).map(describe).collect();
        Ok(v1::ListUndecidedResponse { objects, next: page.next })
    }

    pub async fn decide(&self, request: v1::DecideRequest) -> Result<v1::DecideResponse> {
        let v1::DecideRequest { bucket, key, is_prefix, after, .. } = &request;
        let start = if *is_prefix {
            under(bucket, key)?
        } else {
            check_name(bucket, key)?;
            keys::withheld_versions(bucket, key)
        };
        // A recovery rewrites records without their locks.
        let _working = self.term.enter_background_work().await;
        self.roster.check_ready()?;
        let Page { mut withheld, next } = self.withheld_page(&start, after, DECIDED_AT_ONCE).await?;
        withheld.retain(|entry| if *is_prefix { entry.key.starts_with(key) } else { entry.key == *key });
        let report = match request.decision() {
            Decision::Publish => self.publish_all(withheld).await,
            Decision::Discard => self.discard_all(withheld, State::Undecided).await,
            Decision::DiscardIncomplete => self.discard_all(withheld, State::Incomplete).await,
            Decision::Unspecified => return Err(Error::invalid("the decision must be to publish or to discard")),
        };
        // The audit counts the undecided objects, and finds what the published ones lack.
        self.agenda.surveys().ask(SurveyReason::InventoryInDoubt);
        Ok(v1::DecideResponse { report: Some(report?), next })
    }

    /// Refuses if a withheld object could not be read without this node.
    pub(in crate::admin) async fn check_nothing_withheld_depends_on(&self, member: &Member) -> Result<()> {
        let view = self.roster.view();
        let mut withheld = self.catalog().scan(keys::under(keys::WITHHELD));
        while let Some(entry) = withheld.next::<WithheldRecord>().await? {
            let id = UploadId::parse(&entry.summary.upload)?;
            let Some(upload) = self.catalog().upload(id).await? else { continue };
            let k = codes::from_description(&upload.code)?.k();
            let mut stripes = self.catalog().scan(keys::stripes_of(id));
            while let Some(stripe) = stripes.next::<v1::Stripe>().await? {
                let others = stripe.holders().filter(|&node| node != member.id() && view.is_up(node));
                if stripe.holders().any(|node| node == member.id()) && others.count() < k {
                    let (kind, advice) = match entry.state() {
                        State::Undecided => ("undecided", "publish or discard it with `regrow undecided`"),
                        _ => ("incomplete", "give it up with `regrow undecided discard --incomplete`"),
                    };
                    return Err(Error::Refused(format!(
                        "the {kind} object {}/{} needs node {}: {advice} first",
                        entry.bucket,
                        entry.key,
                        member.name()
                    )));
                }
            }
        }
        Ok(())
    }

    async fn publish_all(&self, mut withheld: Vec<WithheldRecord>) -> Result<v1::DecisionReport> {
        withheld.dedup_by(|one, other| one.key == other.key);
        let publish = withheld.iter().map(|entry| self.uploads.publish_undecided(&entry.bucket, &entry.key));
        let mut report = v1::DecisionReport::default();
        for publication in join_all(publish.collect::<Vec<_>>()).await {
            match publication? {
                Publication::Done { discarded } => {
                    report.published += 1;
                    report.discarded += discarded;
                }
                Publication::Superseded => report.superseded += 1,
                Publication::Nothing => {}
            }
        }
        Ok(report)
    }

    async fn discard_all(&self, withheld: Vec<WithheldRecord>, state: State) -> Result<v1::DecisionReport> {
        let chosen = withheld.iter().filter(|entry| entry.state() == state);
        let discards = chosen.map(|entry| self.uploads.discard_withheld(entry));
        let mut report = v1::DecisionReport::default();
        for was_discarded in join_all(discards.collect::<Vec<_>>()).await {
            report.discarded += u64::from(was_discarded?);
        }
        Ok(report)
    }

    /// The next `limit` withheld uploads whose entries begin with `start`.
    async fn withheld_page(&self, start: &[u8], after: &[u8], limit: usize) -> Result<Page> {
        let mut range = keys::under(start);
        range.start = range.start.max(keys::after(after)).min(range.end.clone());
        let entries = self.catalog().range(range, limit).await?;
        let next = entries.last().filter(|_| entries.len() == limit).map(|(key, _)| key.clone()).unwrap_or_default();
        let withheld = entries.iter().map(|(_, value)| decode(value)).collect::<Result<_, _>>()?;
        Ok(Page { withheld, next })
    }
}

fn under(bucket: &str, prefix: &str) -> Result<Key> {
    check_bucket(bucket)?;
    at_most("bytes in a prefix", prefix.len(), MAX_KEY_LEN)?;
    Ok(keys::withheld_under(bucket, prefix))
}
