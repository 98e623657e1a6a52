//! Leaving a copy of each object's record on the nodes of its first stripe, for recovery.

use std::{collections::BTreeMap, sync::Arc};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use regrow_daemon::record::encode;
use regrow_proto::{
    id::{NodeId, RequestId, UploadId},
    v1::{Label, PutLabelsRequest},
};
use tokio::sync::{mpsc, oneshot};

use crate::{
    catalog::records::{LabelRecord, State, UploadRecord},
    leader::Leader,
    patience::Patience,
};

const QUEUED_LABELS: usize = 1024;
const BATCH_BYTES: usize = 1 << 20;
const BATCH_LABELS: usize = 256;

type Parcel = (Arc<Label>, oneshot::Sender<bool>);

/// One queue a node, so that the labels of concurrent commits share a call and a sync.
#[derive(Default)]
pub(crate) struct Labeller(Mutex<BTreeMap<NodeId, mpsc::Sender<Parcel>>>);

impl Leader {
    /// Sends an upload's label to those of the nodes that are up. Returns how many have it
    /// durably, as soon as `enough` do or all have answered.
    pub async fn label(self: &Arc<Self>, id: UploadId, upload: &UploadRecord, nodes: &[u64], enough: usize) -> usize {
        let retired = upload.state() != State::Committed;
        let record = match retired {
            true => LabelRecord { upload: upload.stripped(), bucket: None },
            false => {
                LabelRecord { upload: upload.clone(), bucket: self.buckets.read().await.get(&upload.bucket).cloned() }
            }
        };
        let label = Arc::new(Label { upload: id.to_vec(), retired, body: encode(&record) });
        let view = self.view();
        let post = |node: NodeId| {
            let (done, stored) = oneshot::channel();
            let mut queues = self.labeller.0.lock();
            let queue = queues.entry(node).or_insert_with(|| {
                let (queue, queued) = mpsc::channel(QUEUED_LABELS);
                self.spawn(deliver(self.clone(), node, queued));
                queue
            });
            // A label that does not fit is missed for now, and the next audit sends it.
            let _ = queue.try_send((label.clone(), done));
            stored
        };
        let mut answers: FuturesUnordered<_> =
            nodes.iter().map(|&node| NodeId(node)).filter(|&node| view.is_up(node)).map(post).collect();
        let mut stored = 0;
        while stored < enough
            && let Some(answer) = answers.next().await
        {
            stored += usize::from(answer == Ok(true));
        }
        stored
    }
}

async fn deliver(leader: Arc<Leader>, node: NodeId, mut queued: mpsc::Receiver<Parcel>) {
    while let Some(first) = queued.recv().await {
        let mut bytes = first.0.body.len();
        let mut parcels = vec![first];
        while parcels.len() < BATCH_LABELS
            && bytes < BATCH_BYTES
            && let Ok(parcel) = queued.try_recv()
        {
            bytes += parcel.0.body.len();
            parcels.push(parcel);
        }
        let labels = parcels.iter().map(|(label, _)| Label::clone(label)).collect();
        let request = PutLabelsRequest { node: node.0, mark: Some(leader.catalog.mark()), labels };
        let view = leader.view();
        let call = leader.fleet.put_labels(view.url(node), RequestId::random(), request);
        let stored = matches!(leader.unless_stuck(&[node], || Patience::Long, call).await, Ok(Ok(_)));
        for (_, done) in parcels {
            let _ = done.send(stored);
        }
    }
}
