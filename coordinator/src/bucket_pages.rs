//! Keeping a copy of the list of buckets on every node, for recovery.
//!
//! Labels bring back only the buckets that have objects. The whole list is cut into pages by the
//! hash of each name, so a change costs one page, and a deletion needs no record of its own. Each
//! heartbeat carries a hash of the node's pages, and a node whose hash is not the leader's is sent
//! the pages that differ.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use regrow_daemon::record::encode;
use regrow_proto::{
    check::crc64,
    id::{NodeId, RequestId},
    limits::BUCKET_PAGES,
    refusal::describe,
    v1::{BucketPage, PutBucketPagesRequest},
};
use tonic::Status;

use crate::{
    catalog::records::{BucketPageRecord, BucketRecord},
    leader::Leader,
};

/// Nodes that are sent a change before it is acknowledged. The others follow within a heartbeat.
const FIRST_COPIES: usize = 3;
const FIRST_COPIES_PATIENCE: Duration = Duration::from_secs(2);
const PAGES_A_CALL: usize = 16;

#[derive(Default)]
pub(crate) struct BucketPages {
    /// `None` from a change of the buckets until the pages are next needed.
    current: Mutex<Option<Arc<Edition>>>,
    /// The nodes that are being brought up to date because of a heartbeat.
    catching_up: Mutex<BTreeSet<NodeId>>,
}

/// All the pages as of one moment.
struct Edition {
    pages: Vec<BucketPage>,
    hash: u64,
}

impl BucketPages {
    /// To be called with the buckets locked for writing.
    pub fn note_change(&self) {
        *self.current.lock() = None;
    }
}

pub(crate) fn page_number(bucket: &str) -> u32 {
    (crc64(&[bucket]) % u64::from(BUCKET_PAGES)) as u32
}

impl Leader {
    /// Has a node brought up to date, if the hash in its heartbeat is not that of today's pages.
    pub fn compare_bucket_pages(self: &Arc<Self>, node: NodeId, hash: u64) {
        let is_current = self.bucket_pages.current.lock().as_ref().is_some_and(|edition| edition.hash == hash);
        if is_current || !self.bucket_pages.catching_up.lock().insert(node) {
            return;
        }
        let leader = self.clone();
        self.spawn(async move {
            if leader.edition().await.hash != hash {
                leader.send_bucket_pages(node).await;
            }
            leader.bucket_pages.catching_up.lock().remove(&node);
        });
    }

    /// Sends a change of the buckets to a few nodes, and waits a little for them.
    pub async fn spread_bucket_change(&self) {
        let view = self.view();
        let prompt = view.up().map(|member| member.id()).filter(|&node| !view.lags(node));
        let sends: Vec<_> = prompt.take(FIRST_COPIES).map(|node| self.send_bucket_pages(node)).collect();
        let _ = tokio::time::timeout(FIRST_COPIES_PATIENCE, join_all(sends)).await;
    }

    async fn send_bucket_pages(&self, node: NodeId) {
        let edition = self.edition().await;
        // A catalog in doubt must not replace the evidence against it.
        if self.check_ready().is_ok()
            && let Err(status) = self.send_differences(node, &edition).await
        {
            tracing::debug!(%node, cause = describe(&status), "a node's list of buckets stays behind for now");
        }
    }

    async fn send_differences(&self, node: NodeId, edition: &Edition) -> Result<(), Status> {
        let held = self.put_bucket_pages(node, Vec::new()).await?;
        let held: BTreeMap<u32, u64> = held.iter().map(|page| (page.number, page.hash)).collect();
        let differs = |page: &&BucketPage| held.get(&page.number).copied().unwrap_or(0) != page.hash;
        let differing: Vec<_> = edition.pages.iter().filter(differs).cloned().collect();
        for pages in differing.chunks(PAGES_A_CALL) {
            self.put_bucket_pages(node, pages.to_vec()).await?;
        }
        Ok(())
    }

    /// Stores pages on a node, and returns all that it then has, without their bodies.
    pub async fn put_bucket_pages(&self, node: NodeId, pages: Vec<BucketPage>) -> Result<Vec<BucketPage>, Status> {
        let request = PutBucketPagesRequest { node: node.0, pages };
        Ok(self.fleet.put_bucket_pages(self.view().url(node), RequestId::random(), request).await?.pages)
    }

    async fn edition(&self) -> Arc<Edition> {
        let buckets = self.buckets.read().await;
        self.bucket_pages.current.lock().get_or_insert_with(|| Arc::new(self.paginate(buckets.values()))).clone()
    }

    fn paginate<'a>(&self, buckets: impl Iterator<Item = &'a BucketRecord>) -> Edition {
        let mut records = vec![BucketPageRecord::default(); BUCKET_PAGES as usize];
        buckets.for_each(|bucket| records[page_number(&bucket.name) as usize].buckets.push(bucket.clone()));
        let page = |(number, record): (u32, BucketPageRecord)| {
            let body = if record.buckets.is_empty() { Vec::new() } else { encode(&record) };
            BucketPage { number, mark: Some(self.catalog.mark()), sent_ms: self.now_ms(), hash: crc64(&[&body]), body }
        };
        let pages: Vec<_> = (0..).zip(records).map(page).collect();
        Edition { hash: pages.iter().fold(0, |hash, page| hash ^ page.hash), pages }
    }
}
