//! The copies of records that nodes keep, from which a lost catalog is recovered.
//!
//! A label is a copy of an object's record, and lies on the nodes of its first stripe. The list of
//! buckets lies on every node.

mod bucket_pages;
mod deletions;

use std::{
    collections::{BTreeMap, BTreeSet},
    iter,
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use regrow_disk::record::encode;
use regrow_proto::{
    codes,
    id::{NodeId, RequestId, UploadId},
    v1::{self, Label, PutLabelsRequest},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, timeout_at},
};

use self::bucket_pages::BucketPages;
pub(crate) use self::bucket_pages::page_number;
use crate::{
    agenda::{Agenda, RepairRequest, SlowNodes},
    buckets::Buckets,
    catalog::records::{BucketRecord, LabelRecord, State, UploadRecord},
    decide::deletions::Debt,
    error::Result,
    keyring::Keyring,
    roster::Roster,
    term::Term,
};

const QUEUED_LABELS: usize = 1024;
const BATCH_BYTES: usize = 1 << 20;
const BATCH_LABELS: usize = 256;
/// How long a change waits for more copies of its label than the first.
const LABEL_PATIENCE: Duration = Duration::from_secs(2);
/// How long a copy of a label that is not needed for the answer waits to share a call with others.
const LINGER: Duration = Duration::from_millis(25);

pub(crate) struct Labeller {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    buckets: Arc<Buckets>,
    roster: Arc<Roster>,
    /// One queue a node, so that the labels of concurrent commits share a call and a sync.
    queues: Mutex<BTreeMap<NodeId, mpsc::Sender<Delivery>>>,
    bucket_pages: Arc<BucketPages>,
    /// The nodes that are being sent the deletions that they have missed.
    catching_up: Mutex<BTreeSet<NodeId>>,
}

/// A label on its way to one node.
struct Delivery {
    label: Arc<Label>,
    urgency: Urgency,
    /// The deletion that a retired label tells of.
    deletion: Option<Debt>,
    /// Is told whether the node has it durably.
    stored: oneshot::Sender<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Urgency {
    Now,
    /// Within [`LINGER`]. The answer needs this copy only if another node fails or is slow.
    Soon,
}

impl Labeller {
    pub fn new(
        term: Arc<Term>,
        agenda: Arc<Agenda>,
        buckets: Arc<Buckets>,
        keyring: Arc<Keyring>,
        roster: Arc<Roster>,
    ) -> Self {
        let bucket_pages = Arc::new(BucketPages::new(term.clone(), buckets.clone(), keyring, roster.clone()));
        Self { term, agenda, buckets, roster, queues: Mutex::default(), bucket_pages, catching_up: Mutex::default() }
    }

    /// The nodes' copies of the list of buckets.
    pub fn bucket_pages(&self) -> &Arc<BucketPages> {
        &self.bucket_pages
    }

    /// Labels the nodes of an object's first stripe, and waits for n−k+1 of them: any k include one
    /// of those. Returns how many answered, as far as it waited. `first_stripe` saves a read of the catalog.
    pub async fn label_object(
        &self,
        id: UploadId,
        upload: &UploadRecord,
        first_stripe: Option<v1::Stripe>,
    ) -> Result<usize> {
        let stripe_id = upload.first_stripe(id);
        let stripe = match (first_stripe, stripe_id) {
            (None, Some(stripe_id)) => self.term.catalog().stripe(stripe_id).await?,
            (stripe, _) => stripe,
        };
        let nodes: Vec<NodeId> = stripe.iter().flat_map(v1::Stripe::holders).collect();
        let deletion = deletion_of(id, upload);
        if let Some(deletion) = deletion {
            self.roster.deletions().announce(deletion, &nodes, self.term.now_ms());
        }
        let Some(stripe_id) = stripe_id.filter(|_| stripe.is_some()) else { return Ok(0) };
        if upload.state() == State::Committed {
            self.roster.note_sent(stripe_id, nodes.iter().copied());
        }
        let code = codes::from_description(&upload.code)?;
        let enough = code.n() - code.k() + 1;
        let stored = match tokio::time::timeout(LABEL_PATIENCE, self.label(id, upload, &nodes, enough)).await {
            Ok(stored) => stored,
            Err(_) => self.label(id, upload, &nodes, 1).await,
        };
        if stored < enough && upload.state() == State::Committed {
            self.agenda.repairs().add(stripe_id, RepairRequest { probe: true, ..RepairRequest::default() });
        }
        if let Some(deletion) = deletion.filter(|_| stored < enough) {
            self.tell_who_missed(deletion, &nodes).await;
        }
        Ok(stored)
    }

    /// Sends an upload's label to those of the nodes that are up. Returns how many have it
    /// durably, as soon as `enough` do or all have answered.
    pub async fn label(&self, id: UploadId, upload: &UploadRecord, nodes: &[NodeId], enough: usize) -> usize {
        let label = Arc::new(self.label_of(id, upload).await);
        let view = self.roster.view();
        let up = nodes.iter().filter(|&&node| view.is_up(node));
        // Every node that misses a deletion brings the object closer to coming back in a recovery.
        let urgent = if label.retired { nodes.len() } else { enough };
        let urgencies = iter::repeat_n(Urgency::Now, urgent).chain(iter::repeat(Urgency::Soon));
        let post = |(&node, urgency)| self.post(node, label.clone(), urgency, deletion_of(id, upload));
        let mut answers: FuturesUnordered<_> = up.zip(urgencies).map(post).collect();
        let mut stored = 0;
        while stored < enough
            && let Some(answer) = answers.next().await
        {
            stored += usize::from(answer == Ok(true));
        }
        stored
    }

    async fn label_of(&self, id: UploadId, upload: &UploadRecord) -> Label {
        let retired = upload.state().is_garbage();
        let record = if retired {
            LabelRecord { upload: upload.stripped(), bucket: None }
        } else {
            // Every object would pay for the stamps of the settings, and the bucket pages have those.
            let bucket = self.buckets.pin().await.get(&upload.bucket).map(BucketRecord::without_settings);
            // That an upload is withheld is the catalog's affair. Its label says only whether it is in doubt.
            LabelRecord { upload: UploadRecord { state: State::Committed.into(), ..upload.clone() }, bucket }
        };
        Label { upload: id.to_vec(), retired, amended: upload.relabelled(), body: encode(&record) }
    }

    fn post(
        &self,
        node: NodeId,
        label: Arc<Label>,
        urgency: Urgency,
        deletion: Option<Debt>,
    ) -> oneshot::Receiver<bool> {
        let (stored, answer) = oneshot::channel();
        let mut queues = self.queues.lock();
        let queue = queues.entry(node).or_insert_with(|| {
            let (queue, queued) = mpsc::channel(QUEUED_LABELS);
            self.term.spawn(deliver(self.term.clone(), self.roster.clone(), node, queued));
            queue
        });
        // A label that does not fit is missed for now, and the next audit sends it.
        let _ = queue.try_send(Delivery { label, urgency, deletion, stored });
        answer
    }
}

fn deletion_of(id: UploadId, upload: &UploadRecord) -> Option<Debt> {
    upload.retired.map(|stamp| Debt { upload: id, stamp })
}

/// Sends a node its labels, as many in each call as have queued up.
async fn deliver(term: Arc<Term>, roster: Arc<Roster>, node: NodeId, mut queued: mpsc::Receiver<Delivery>) {
    while let Some(first) = queued.recv().await {
        let batch = gather(first, &mut queued).await;
        let labels = batch.iter().map(|delivery| Label::clone(&delivery.label)).collect();
        let request = PutLabelsRequest { node: node.0, mark: Some(term.catalog().mark()), labels };
        let view = roster.view();
        let call = term.fleet().put_labels(view.url(node), RequestId::random(), request);
        let is_stored = roster.ask(node, || SlowNodes::Await, call).await.is_ok();
        for delivery in batch {
            if let Some(deletion) = delivery.deletion.filter(|_| is_stored) {
                roster.deletions().settle(node, deletion);
            }
            let _ = delivery.stored.send(is_stored);
        }
    }
}

/// The labels for one call. It waits for more only while none of them is urgent.
async fn gather(first: Delivery, queued: &mut mpsc::Receiver<Delivery>) -> Vec<Delivery> {
    let linger_until = Instant::now() + LINGER;
    let mut is_urgent = first.urgency == Urgency::Now;
    let mut bytes = first.label.body.len();
    let mut batch = vec![first];
    while batch.len() < BATCH_LABELS && bytes < BATCH_BYTES {
        let next = if is_urgent {
            queued.try_recv().ok()
        } else {
            timeout_at(linger_until, queued.recv()).await.ok().flatten()
        };
        let Some(delivery) = next else { break };
        is_urgent |= delivery.urgency == Urgency::Now;
        bytes += delivery.label.body.len();
        batch.push(delivery);
    }
    batch
}
