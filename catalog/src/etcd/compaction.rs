//! Dropping etcd's history. etcd keeps every old value until it is told to compact, and Regrow
//! reads none of them.

use std::{convert::Infallible, sync::Arc, time::Duration};

use etcd_client::{Client, GetOptions};
use parking_lot::Mutex;
use regrow_daemon::job::Job;
use regrow_proto::refusal::{describe, is_transient};
use tokio::time::Instant;
use tonic::{Code, Status};

use super::members::{DEADLINE, Members};

const COMPACT_EVERY: Duration = Duration::from_secs(30);
/// etcd's own compaction runs at least hourly, once it has begun.
const RELY_ON_OTHERS_FOR: Duration = Duration::from_secs(3 * 3600);

/// Why etcd does not compact, while that is so.
pub(super) type Refusal = Arc<Mutex<Option<String>>>;

/// Drops the history from before the term at once, as terms may be short, and from then on the
/// history from before the previous round.
pub(super) struct Compaction {
    members: Arc<Members>,
    /// What the next round drops the history before.
    revision: i64,
    others: Others,
    refusal: Refusal,
}

impl Compaction {
    pub fn new(members: Arc<Members>, term_began: i64, refusal: Refusal) -> Self {
        Self { members, revision: term_began, others: Others { oldest_seen: term_began, compacted_at: None }, refusal }
    }
}

impl Job for Compaction {
    /// A refusal has a notice of its own, and an etcd that does not answer ends the term.
    type Error = Infallible;

    fn name(&self) -> &'static str {
        "etcd compaction"
    }

    async fn step(&mut self) -> Result<Duration, Infallible> {
        let Self { members, others, refusal, .. } = self;
        let revision = self.revision;
        let compact = |mut client: Client| async move { Ok(client.compact(revision, None).await) };
        match members.once(DEADLINE, compact).await {
            Ok(Err(etcd_client::Error::GRpcStatus(status))) if is_refusal(&status) => {
                let cause = describe(&status);
                if others.are_compacting(members, revision).await {
                    *refusal.lock() = None;
                } else if refusal.lock().replace(cause.clone()).is_none() {
                    tracing::warn!(cause, "etcd refuses to compact its history");
                }
            }
            Ok(_) => *refusal.lock() = None,
            Err(_no_answer) => {}
        }
        let now = members.any(DEADLINE, |mut client| {
            let key = members.leader_key();
            async move { client.get(key, None).await }
        });
        self.revision = now.await.ok().and_then(|now| now.header().map(|header| header.revision())).unwrap_or(revision);
        Ok(COMPACT_EVERY)
    }
}

/// `OutOfRange` says that the history is gone already.
fn is_refusal(status: &Status) -> bool {
    !is_transient(status) && status.code() != Code::OutOfRange
}

/// Whether the history goes all the same, as when etcd is set to compact by itself.
struct Others {
    oldest_seen: i64,
    compacted_at: Option<Instant>,
}

impl Others {
    async fn are_compacting(&mut self, members: &Members, revision: i64) -> bool {
        let key = members.leader_key();
        let as_it_was = GetOptions::new().with_revision(self.oldest_seen);
        let read = |mut client: Client| async move { Ok(client.get(key, Some(as_it_was)).await) };
        if let Ok(Err(etcd_client::Error::GRpcStatus(status))) = members.once(DEADLINE, read).await
            && status.code() == Code::OutOfRange
        {
            *self = Self { oldest_seen: revision, compacted_at: Some(Instant::now()) };
        }
        self.compacted_at.is_some_and(|time| time.elapsed() < RELY_ON_OTHERS_FOR)
    }
}
