//! Dropping etcd's history. etcd keeps every old value until it is told to compact, and Regrow
//! reads none of them.

use std::{sync::Arc, time::Duration};

use etcd_client::{Client, GetOptions};
use parking_lot::Mutex;
use regrow_proto::refusal::describe;
use tokio::time::sleep;
use tonic::Code;

use super::members::{DEADLINE, Members};

const COMPACT_EVERY: Duration = Duration::from_secs(30);

/// Why etcd does not compact, while that is so.
pub(super) type Refusal = Arc<Mutex<Option<String>>>;

/// Drops the history from before the term at once, as terms may be short, and from then on the
/// history from before the previous round.
pub(super) async fn run(members: Arc<Members>, term_began: i64, refusal: Refusal) {
    let mut revision = term_began;
    loop {
        let compact = |mut client: Client| async move { Ok(client.compact(revision, None).await) };
        match members.once(DEADLINE, compact).await {
            Ok(Err(error)) if !is_compacted(&error) && !is_compacted_by_others(&members, term_began).await => {
                let cause = match &error {
                    etcd_client::Error::GRpcStatus(status) => describe(status),
                    other => other.to_string(),
                };
                if refusal.lock().replace(cause.clone()).is_none() {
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
        revision = now.await.ok().and_then(|now| now.header().map(|header| header.revision())).unwrap_or(revision);
        sleep(COMPACT_EVERY).await;
    }
}

fn is_compacted(error: &etcd_client::Error) -> bool {
    matches!(error, etcd_client::Error::GRpcStatus(status) if status.code() == Code::OutOfRange)
}

/// Whether the history of this term has begun to go all the same, as when etcd compacts by itself.
async fn is_compacted_by_others(members: &Members, term_began: i64) -> bool {
    let key = members.leader_key();
    let at_the_start = GetOptions::new().with_revision(term_began);
    let read = |mut client: Client| async move { Ok(client.get(key, Some(at_the_start)).await) };
    matches!(members.once(DEADLINE, read).await, Ok(Err(error)) if is_compacted(&error))
}
