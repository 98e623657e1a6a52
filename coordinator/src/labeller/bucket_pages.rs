//! Keeping a copy of the list of buckets on every node, for recovery.
//!
//! Labels bring back only the buckets that have objects. The whole list is cut into pages by the
//! hash of each name, so a change costs one page, and a deletion needs no record of its own. Each
//! heartbeat carries a hash of the node's pages, and a node whose hash is not the leader's is sent
//! the pages that differ.
//!
//! The pages also name the S3 keys, without their secrets, so that an old catalog cannot bring back a removed one.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use regrow_disk::record::encode;
use regrow_proto::{
    check::crc64,
    id::{NodeId, RequestId},
    limits::BUCKET_PAGES,
    refusal::describe,
    v1::{BucketPage, PutBucketPagesRequest},
};
use tonic::Status;

use crate::{
    buckets::Buckets,
    catalog::records::{BucketPageRecord, ListedKey},
    keyring::Keyring,
    roster::Roster,
    term::Term,
};

/// Nodes that are sent a change before it is acknowledged. The others follow within a heartbeat.
const FIRST_COPIES: usize = 3;
const FIRST_COPIES_PATIENCE: Duration = Duration::from_secs(2);
const PAGES_A_CALL: usize = 16;

pub(crate) struct BucketPages {
    term: Arc<Term>,
    buckets: Arc<Buckets>,
    keyring: Arc<Keyring>,
    roster: Arc<Roster>,
    /// The edition that was last needed, if any. The buckets may have changed since.
    latest: Mutex<Option<Arc<Edition>>>,
    /// The nodes that are being brought up to date because of a heartbeat.
    catching_up: Mutex<BTreeSet<NodeId>>,
}

/// All the pages as of one moment.
struct Edition {
    /// What [`BucketPages::changes`] was at that moment.
    changes: u64,
    pages: Vec<BucketPage>,
    hash: u64,
}

/// The page of a bucket or a key with this name.
pub(crate) fn page_number(name: &str) -> u32 {
    (crc64(&[name]) % u64::from(BUCKET_PAGES)) as u32
}

impl BucketPages {
    pub(super) fn new(term: Arc<Term>, buckets: Arc<Buckets>, keyring: Arc<Keyring>, roster: Arc<Roster>) -> Self {
        Self { term, buckets, keyring, roster, latest: Mutex::default(), catching_up: Mutex::default() }
    }

    /// A number that rises with each change of what the pages hold.
    fn changes(&self) -> u64 {
        self.buckets.changes() + self.keyring.changes()
    }

    /// Has a node brought up to date, if the hash in its heartbeat is not that of today's pages.
    pub fn compare(self: &Arc<Self>, node: NodeId, hash: u64) {
        let is_current = |edition: &Arc<Edition>| edition.changes == self.changes() && edition.hash == hash;
        if self.latest.lock().as_ref().is_some_and(is_current) {
            return;
        }
        // Nothing would be sent, and a recovery would have the pages made anew after each bucket.
        if self.roster.check_ready().is_err() {
            return;
        }
        // A node that has yet to call may be the one that knows of a later list.
        if !self.roster.may_delete() {
            return;
        }
        let is_catching_up_already = !self.catching_up.lock().insert(node);
        if is_catching_up_already {
            return;
        }
        let pages = self.clone();
        self.term.spawn(async move {
            if pages.edition().await.hash != hash {
                pages.bring_up_to_date(node).await;
            }
            pages.catching_up.lock().remove(&node);
        });
    }

    /// Sends a change of the buckets or the keys to a few nodes, and waits a little for them.
    pub async fn spread_change(&self) {
        let view = self.roster.view();
        let prompt = view.up().map(|member| member.id()).filter(|&node| !view.lags(node));
        let sends: Vec<_> = prompt.take(FIRST_COPIES).map(|node| self.bring_up_to_date(node)).collect();
        let _ = tokio::time::timeout(FIRST_COPIES_PATIENCE, join_all(sends)).await;
    }

    /// The pages that a node has, without their bodies.
    pub async fn on_node(&self, node: NodeId) -> Result<Vec<BucketPage>, Status> {
        self.put(node, Vec::new()).await
    }

    async fn bring_up_to_date(&self, node: NodeId) {
        let edition = self.edition().await;
        // A catalog in doubt must not replace the evidence against it.
        if self.roster.check_ready().is_ok()
            && let Err(status) = self.send_differences(node, &edition).await
        {
            tracing::debug!(%node, cause = describe(&status), "a node's list of buckets stays behind for now");
        }
    }

    async fn send_differences(&self, node: NodeId, edition: &Edition) -> Result<(), Status> {
        let its_pages = self.on_node(node).await?;
        let its_hashes: BTreeMap<u32, u64> = its_pages.iter().map(|page| (page.number, page.hash)).collect();
        let differs = |page: &&BucketPage| its_hashes.get(&page.number).copied().unwrap_or(0) != page.hash;
        let differing: Vec<_> = edition.pages.iter().filter(differs).cloned().collect();
        for pages in differing.chunks(PAGES_A_CALL) {
            self.put(node, pages.to_vec()).await?;
        }
        Ok(())
    }

    /// Stores pages on a node, and returns all that it then has, without their bodies.
    async fn put(&self, node: NodeId, pages: Vec<BucketPage>) -> Result<Vec<BucketPage>, Status> {
        let view = self.roster.view();
        let request = PutBucketPagesRequest { node: node.0, pages };
        Ok(self.term.fleet().put_bucket_pages(view.url(node), RequestId::random(), request).await?.pages)
    }

    async fn edition(&self) -> Arc<Edition> {
        let buckets = self.buckets.pin().await;
        let keys = self.keyring.pin().await;
        let changes = self.changes();
        let mut latest = self.latest.lock();
        latest.take_if(|edition| edition.changes != changes);
        let paginate = || {
            let mut records = vec![BucketPageRecord::default(); BUCKET_PAGES as usize];
            for bucket in buckets.iter() {
                records[page_number(&bucket.name) as usize].buckets.push(bucket.clone());
            }
            for key in keys.iter().map(|record| &record.key) {
                let listed = ListedKey { name: key.name.clone(), access_key: key.access_key.clone() };
                records[page_number(&key.name) as usize].keys.push(listed);
            }
            Arc::new(self.edition_of(records, changes))
        };
        latest.get_or_insert_with(paginate).clone()
    }

    fn edition_of(&self, records: Vec<BucketPageRecord>, changes: u64) -> Edition {
        let mark = self.term.catalog().mark();
        let sent_ms = self.term.calendar().date_ms();
        let page = |(number, record): (u32, BucketPageRecord)| {
            let body = if record == BucketPageRecord::default() { Vec::new() } else { encode(&record) };
            BucketPage { number, mark: Some(mark), sent_ms, hash: crc64(&[&body]), body }
        };
        let pages: Vec<_> = (0..).zip(records).map(page).collect();
        Edition { changes, hash: pages.iter().fold(0, |hash, page| hash ^ page.hash), pages }
    }
}
