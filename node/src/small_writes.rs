//! Writing the small shards and the labels of all callers together.
//!
//! One task takes all that has queued up, and stores it on one thread with one sync.

use std::sync::Arc;

use prost::bytes::Bytes;
use regrow_daemon::group_commit::{Group, GroupCommit};
use regrow_proto::{codes::CheckedStripe, id::UploadId, v1};
use regrow_store::{self as store, Existing, ShardKey, Staged};
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::{Node, refusal::refusal};

const QUEUED_CALLS: usize = 64;
/// A group takes no further call once it has this many bytes.
const GROUP_BYTES: usize = 1 << 20;

/// A shard whose request is in order.
pub(crate) struct Shard {
    pub stripe: CheckedStripe,
    pub index: u32,
    pub data: Bytes,
}

/// What one call wants stored.
#[derive(Default)]
pub(crate) struct Call {
    pub shards: Vec<Shard>,
    pub labels: Vec<(UploadId, v1::Label)>,
}

/// For each shard of a call whether it was refused, unless the whole write has failed.
type Outcome = Result<Vec<Result<(), Status>>, Status>;

struct Queued {
    call: Call,
    caller: oneshot::Sender<Outcome>,
}

pub(crate) struct SmallWrites {
    queue: mpsc::Sender<Queued>,
}

/// The other end of [`SmallWrites`], for [`run`].
pub(crate) struct Backlog(mpsc::Receiver<Queued>);

impl Call {
    fn shard_keys(&self) -> Vec<ShardKey> {
        self.shards.iter().map(|shard| ShardKey { stripe: shard.stripe.id, index: shard.index }).collect()
    }

    fn bytes(&self) -> usize {
        let of_shards: usize = self.shards.iter().map(|shard| shard.data.len()).sum();
        let of_labels: usize = self.labels.iter().map(|(_, label)| label.body.len()).sum();
        of_shards + of_labels
    }
}

impl SmallWrites {
    pub fn new() -> (Self, Backlog) {
        let (queue, queued) = mpsc::channel(QUEUED_CALLS);
        (Self { queue }, Backlog(queued))
    }

    /// Returns once all that was not refused is durable.
    pub async fn store(&self, call: Call) -> Outcome {
        let (caller, outcome) = oneshot::channel();
        // A call that cannot be queued is dropped, which the wait for its outcome shows.
        let _ = self.queue.send(Queued { call, caller }).await;
        outcome.await.map_err(|_| refusal(store::Error::Closed))?
    }
}

pub(crate) async fn run(node: Arc<Node>, Backlog(mut queued): Backlog) {
    let mut group_commit = GroupCommit::default();
    while let Some(first) = queued.recv().await {
        group_commit.wait().await;
        let mut bytes = first.call.bytes();
        let mut group = vec![first];
        while bytes < GROUP_BYTES
            && let Ok(next) = queued.try_recv()
        {
            bytes += next.call.bytes();
            group.push(next);
        }

        let writers = group.iter().map(|queued| queued.call.shards.len().max(1)).sum();
        let (calls, callers): (Vec<_>, Vec<_>) = group.into_iter().map(|queued| (queued.call, queued.caller)).unzip();
        let shards: Vec<_> = calls.iter().map(Call::shard_keys).collect();
        let write = node.write_disk(move |node| write_group(node, calls));
        let outcomes = group_commit.write(Group { writers, is_full: bytes >= GROUP_BYTES }, write).await;
        for (position, caller) in callers.into_iter().enumerate() {
            let outcome = outcomes.as_ref().map(|outcomes| outcomes[position].clone());
            if caller.send(outcome.map_err(Status::clone)).is_err() {
                node.report_unacknowledged(&shards[position]);
            }
        }
    }
}

/// Returns, for each call, whether each of its shards was refused.
fn write_group(node: &Node, calls: Vec<Call>) -> Result<Vec<Vec<Result<(), Status>>>, Status> {
    let noticed = |error: store::Error| {
        node.notice(&error);
        refusal(error)
    };
    let mut staged: Vec<Staged> = Vec::new();
    let mut labels = Vec::new();
    let mut outcomes: Vec<Vec<Result<(), Status>>> = Vec::new();
    for call in calls {
        let stage = |Shard { stripe, index, data }| {
            staged.push(node.store.shards.stage(&stripe, index, data, Existing::Keep).map_err(noticed)?);
            Ok(())
        };
        outcomes.push(call.shards.into_iter().map(stage).collect());
        labels.extend(call.labels);
    }
    let stored = node.store.shards.put_together(&staged, labels).map_err(noticed)?;
    let of_staged_shards = outcomes.iter_mut().flatten().filter(|outcome| outcome.is_ok());
    for (outcome, stored) in of_staged_shards.zip(stored) {
        *outcome = stored.map_err(refusal);
    }
    Ok(outcomes)
}
