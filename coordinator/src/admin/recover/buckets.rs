//! Restoring the buckets from the copy of their list that the nodes keep.

use std::collections::BTreeMap;

use regrow_daemon::record::decode;
use regrow_proto::{
    id::{NodeId, RequestId},
    refusal::describe,
    v1::{BucketPage, GetBucketPageRequest},
};
use tonic::{Code, Status};

use super::evidence::recency;
use crate::{
    bucket_pages::page_number,
    catalog::{
        Batch, keys,
        records::{BucketPageRecord, BucketRecord},
    },
    error::{Error, Result},
    leader::Leader,
};

/// The latest version of each page that any node has, by its number.
pub(super) type BucketList = BTreeMap<u32, ListedPage>;

pub(super) struct ListedPage {
    sent_ms: u64,
    buckets: Vec<BucketRecord>,
}

impl Leader {
    pub(super) async fn restore_buckets(&self) -> Result<BucketList> {
        let view = self.view();
        let mut list = BucketList::new();
        for (number, (node, _)) in self.latest_bucket_pages().await? {
            let request = GetBucketPageRequest { node: node.0, number };
            let page = self.fleet.get_bucket_page(view.url(node), RequestId::random(), request).await;
            let page = page.map_err(|status| self.no_bucket_list(node, &status))?;
            let record = if page.body.is_empty() { BucketPageRecord::default() } else { decode(&page.body)? };
            for bucket in &record.buckets {
                self.restore_bucket(bucket.clone()).await?;
            }
            list.insert(number, ListedPage { sent_ms: page.sent_ms, buckets: record.buckets });
        }
        Ok(list)
    }

    /// For each page, a node that has its latest version, and that version without its body.
    async fn latest_bucket_pages(&self) -> Result<BTreeMap<u32, (NodeId, BucketPage)>> {
        let mut latest: BTreeMap<u32, (NodeId, BucketPage)> = BTreeMap::new();
        let nodes: Vec<NodeId> = self.view().up().map(|member| member.id()).collect();
        for node in nodes {
            let pages = match self.put_bucket_pages(node, Vec::new()).await {
                // A node of release 1 keeps none.
                Err(status) if status.code() == Code::Unimplemented => continue,
                answer => answer.map_err(|status| self.no_bucket_list(node, &status))?,
            };
            for page in pages {
                if latest.get(&page.number).is_none_or(|(_, other)| other.order() < page.order()) {
                    latest.insert(page.number, (node, page));
                }
            }
        }
        Ok(latest)
    }

    fn no_bucket_list(&self, node: NodeId, status: &Status) -> Error {
        Error::Refused(format!(
            "node {} is up but does not answer ({}): mend or stop it, and run `regrow recover` again",
            self.view().name(node),
            describe(status)
        ))
    }

    /// Stores a bucket's record, unless the catalog has a later one of that name.
    pub(super) async fn restore_bucket(&self, bucket: BucketRecord) -> Result<()> {
        let mut buckets = self.buckets.write().await;
        if buckets.get(&bucket.name).is_none_or(|known| recency(known) < recency(&bucket)) {
            self.catalog.write(Batch::of(keys::bucket(&bucket.name), &bucket)).await?;
            buckets.insert(bucket.name.clone(), bucket);
        }
        Ok(())
    }

    /// Removes the empty buckets that a later version of the list does not have.
    pub(super) async fn remove_deleted_buckets(&self, list: &BucketList) -> Result<()> {
        let was_deleted = |bucket: &&BucketRecord| {
            list.get(&page_number(&bucket.name)).is_some_and(|page| {
                page.sent_ms > bucket.created_ms && page.buckets.iter().all(|listed| listed.name != bucket.name)
            })
        };
        let mut buckets = self.buckets.write().await;
        let deleted: Vec<String> = buckets.values().filter(was_deleted).map(|bucket| bucket.name.clone()).collect();
        for name in deleted {
            if self.catalog.range(keys::under(&keys::object(&name, "")), 1).await?.is_empty() {
                self.catalog.write(Batch([(keys::bucket(&name), None)].into())).await?;
                buckets.remove(&name);
            }
        }
        Ok(())
    }
}
