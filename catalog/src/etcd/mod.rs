//! The catalog in etcd, for several coordinators.
//!
//! The leader is whoever made the key `leader`, which goes when its lease runs out. Each write is
//! a transaction that holds only if that key is still the one that this leader made.

mod compaction;
mod lease;
mod members;
#[cfg(test)]
mod tests;
mod windows;

use std::{ops::Range, sync::Arc};

use async_trait::async_trait;
use etcd_client::{Client, Compare, CompareOp, GetOptions, PutOptions, Txn, TxnOp};
use regrow_daemon::job::Jobs;
use tokio::time::{Instant, timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{
    lease::LEASE,
    members::{DEADLINE, Members, SHORT_DEADLINE},
    windows::Windows,
};
use crate::backend::{Backend, CatalogService, Changes, Key, Lead};
use crate::{
    Etcd,
    error::{Error, Result},
};

/// Shorter pages are of a single upload, whose range is narrow as it is.
const WINDOWED_FROM: usize = 16;
const MAX_RESPONSE_LEN: usize = 256 << 20;

pub(crate) struct Shared {
    members: Arc<Members>,
    /// What the other coordinators are told of this one.
    name: String,
    keepers: TaskTracker,
}

impl Shared {
    pub fn new(etcd: Etcd, name: String) -> Result<Self> {
        Ok(Self { members: Arc::new(Members::new(etcd)?), name, keepers: TaskTracker::new() })
    }
}

#[async_trait]
impl CatalogService for Shared {
    async fn try_lead(&self) -> Result<Lead> {
        let members = &self.members;
        let key = &self.members.leader_key();
        let holder =
            members.any(SHORT_DEADLINE, |mut client| async move { client.get(key.clone(), None).await }).await?;
        if let Some(holder) = holder.kvs().first() {
            return Err(Error::Unavailable(format!(
                "it stands by while {} leads",
                String::from_utf8_lossy(holder.value())
            )));
        }
        let granted = Instant::now();
        let grant = |mut client: Client| async move { client.lease_grant(LEASE.as_secs() as i64, None).await };
        let lease = members.once(SHORT_DEADLINE, grant).await?.id();
        let claim = Txn::new()
            .when([Compare::create_revision(key.clone(), CompareOp::Equal, 0)])
            .and_then([TxnOp::put(key.clone(), self.name.clone(), Some(PutOptions::new().with_lease(lease)))]);
        let claimed = members.once(SHORT_DEADLINE, |mut client| async move { client.txn(claim).await }).await?;
        let fence = claimed.header().filter(|_| claimed.succeeded()).map(|header| header.revision());
        let fence = fence.ok_or_else(|| Error::Unavailable("another coordinator has just taken the lead".into()))?;

        let ended = CancellationToken::new();
        let compaction_refusal = compaction::Refusal::default();
        self.keepers.spawn(lease::keep(members.clone(), lease, granted, ended.clone()));
        Jobs::until(ended.clone()).start(compaction::Compaction::new(
            members.clone(),
            fence,
            compaction_refusal.clone(),
        ));
        let backend = Fenced { members: members.clone(), fence, windows: Windows::default(), compaction_refusal };
        Ok(Lead { backend: Arc::new(backend), ended })
    }

    async fn close(&self) {
        self.keepers.close();
        let _ = timeout(LEASE, self.keepers.wait()).await;
    }
}

struct Fenced {
    members: Arc<Members>,
    /// The revision at which this leader made the leader's key.
    fence: i64,
    windows: Windows,
    compaction_refusal: compaction::Refusal,
}

#[async_trait]
impl Backend for Fenced {
    async fn range(&self, keys: Range<Key>, limit: usize) -> Result<Vec<(Key, Vec<u8>)>> {
        let skip = self.members.key(&[]).len();
        // All windows are read at the revision of the first. To etcd, 0 means the latest.
        let mut page = Vec::new();
        let mut revision = 0;
        for window in self.windows.split(keys) {
            let start = &self.members.key(&window.start);
            let options = GetOptions::new().with_range(self.members.key(&window.end)).with_revision(revision);
            let options = &options.with_limit((limit - page.len()) as i64);
            let get = |client: Client| async move {
                let mut client = client.kv_client().max_decoding_message_size(MAX_RESPONSE_LEN);
                client.get(start.clone(), Some(options.clone())).await
            };
            let mut answer = self.members.any(DEADLINE, get).await?;
            if revision == 0 {
                revision = answer.header().map_or(0, |header| header.revision());
            }
            let entries = answer.take_kvs().into_iter().map(|entry| entry.into_key_value());
            page.extend(entries.map(|(key, value)| (key[skip..].to_vec(), value)));
            if page.len() == limit {
                if let [(first, _), .., (last, _)] = &page[..]
                    && limit >= WINDOWED_FROM
                {
                    self.windows.remember(first, last);
                }
                break;
            }
        }
        Ok(page)
    }

    async fn apply(&self, changes: &Changes) -> Result<()> {
        let operation = |(key, value): (&Key, &Option<Vec<u8>>)| match value {
            Some(value) => TxnOp::put(self.members.key(key), value.clone(), None),
            None => TxnOp::delete(self.members.key(key), None),
        };
        let fenced = Txn::new()
            .when([Compare::create_revision(self.members.leader_key(), CompareOp::Equal, self.fence)])
            .and_then(changes.iter().map(operation).collect::<Vec<_>>());
        let answer = self.members.once(DEADLINE, |mut client| async move { client.txn(fenced).await }).await?;
        if answer.succeeded() { Ok(()) } else { Err(Error::not_leading()) }
    }

    fn notice(&self) -> Option<String> {
        let cause = self.compaction_refusal.lock().clone()?;
        Some(format!(
            "etcd refuses to compact its history ({cause}), so its database will fill up: give the coordinator's \
             user the root role, or start etcd with --auto-compaction-retention"
        ))
    }
}
