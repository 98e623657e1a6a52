//! Restoring the buckets from the copy of their list that the nodes keep.

use std::collections::BTreeMap;

use regrow_disk::record::decode;
use regrow_proto::{
    id::{NodeId, RequestId},
    refusal::describe,
    v1::{BucketPage, GetBucketPageRequest, Mark},
};
use tonic::Status;

use super::evidence::merge_buckets;
use crate::{
    admin::CatalogRecovery,
    catalog::records::{BucketPageRecord, BucketRecord},
    decide::member::Member,
    error::{Error, Result},
    labeller::page_number,
};

/// The latest version of each page that any node has, by its number.
pub(super) type BucketList = BTreeMap<u32, ListedPage>;

pub(super) struct ListedPage {
    pub mark: Mark,
    sent_ms: u64,
    pub record: BucketPageRecord,
}

impl ListedPage {
    fn is_later_than(&self, bucket: &BucketRecord) -> bool {
        match bucket.made_after {
            Some(made_after) => self.mark.order() > made_after.order(),
            // Formats 1 and 2 have only the time of day.
            None => self.sent_ms > bucket.created_ms,
        }
    }
}

/// The latest version of a page, without its body, and a node that has it.
struct LatestPage {
    node: NodeId,
    page: BucketPage,
}

impl CatalogRecovery {
    pub(super) async fn latest_bucket_list(&self) -> Result<BucketList> {
        let view = self.roster.view();
        let mut list = BucketList::new();
        for (number, LatestPage { node, .. }) in self.latest_bucket_pages().await? {
            let request = GetBucketPageRequest { node: node.0, number };
            let page = self.term.fleet().get_bucket_page(view.url(node), RequestId::random(), request).await;
            let page = page.map_err(|status| self.no_bucket_list(node, &status))?;
            let record = if page.body.is_empty() { BucketPageRecord::default() } else { decode(&page.body)? };
            list.insert(number, ListedPage { mark: page.mark.unwrap_or_default(), sent_ms: page.sent_ms, record });
        }
        Ok(list)
    }

    pub(super) async fn restore_buckets(&self, list: &BucketList) -> Result<()> {
        for bucket in list.values().flat_map(|page| &page.record.buckets) {
            self.restore_bucket(bucket).await?;
        }
        Ok(())
    }

    async fn latest_bucket_pages(&self) -> Result<BTreeMap<u32, LatestPage>> {
        let mut latest: BTreeMap<u32, LatestPage> = BTreeMap::new();
        // An empty node that has yet to join still has the pages of another cluster.
        let has_joined = |member: &&Member| member.cluster == self.term.cluster_id();
        let nodes: Vec<NodeId> = self.roster.view().up().filter(has_joined).map(Member::id).collect();
        for node in nodes {
            let pages = self.labeller.bucket_pages().on_node(node).await;
            let pages = pages.map_err(|status| self.no_bucket_list(node, &status))?;
            for page in pages {
                if latest.get(&page.number).is_none_or(|other| other.page.order() < page.order()) {
                    latest.insert(page.number, LatestPage { node, page });
                }
            }
        }
        Ok(latest)
    }

    fn no_bucket_list(&self, node: NodeId, status: &Status) -> Error {
        Error::Refused(format!(
            "node {} is up but does not answer ({}): mend or stop it, and run `regrow recover` again",
            self.roster.view().name(node),
            describe(status)
        ))
    }

    /// Stores what a bucket's record adds to the one that the catalog has of that name.
    pub(super) async fn restore_bucket(&self, bucket: &BucketRecord) -> Result<()> {
        let merge = |known: Option<&BucketRecord>| {
            let merged = known.map_or_else(|| bucket.clone(), |known| merge_buckets(known, bucket));
            Ok((known != Some(&merged)).then_some(merged))
        };
        self.buckets.update(&bucket.name, merge).await
    }

    /// Removes the empty buckets that a later version of the list does not have.
    pub(super) async fn remove_deleted_buckets(&self, list: &BucketList) -> Result<()> {
        let was_deleted = |bucket: &&BucketRecord| {
            list.get(&page_number(&bucket.name)).is_some_and(|page| {
                page.is_later_than(bucket) && page.record.buckets.iter().all(|listed| listed.name != bucket.name)
            })
        };
        let deleted: Vec<String> =
            self.buckets.pin().await.iter().filter(was_deleted).map(|bucket| bucket.name.clone()).collect();
        for name in deleted {
            match self.buckets.delete(&name).await {
                Ok(_) | Err(Error::NoSuchBucket(_)) => {}
                // Deleted objects have come back in it. They must not be public again.
                Err(Error::BucketNotEmpty(_)) => {
                    self.buckets.update(&name, |known| Ok(known.map(BucketRecord::without_settings))).await?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
