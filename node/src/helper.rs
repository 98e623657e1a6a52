//! The helper's part in a repair: a product of a local shard, or a sum of that and the terms of its neighbours.

use std::sync::Arc;

use futures::{StreamExt, stream::BoxStream};
use regrow_codec::Term;
use regrow_proto::{
    blocking,
    codes::CheckedStripe,
    id::RequestId,
    limits::{Invalid, MAX_BATCH, MAX_BATCH_SHARD_BYTES, at_most, required},
    v1::{self, fault::Kind, helper_products_request::Item},
};
use regrow_store::{self as store, Reader, ShardKey};
use regrow_transport::shard_io::{frames, needed_bytes};
use tonic::Status;
use tracing::Instrument;

use crate::{
    Node,
    gather::{self, Branch, Gathered, Gathering, MOST_GATHERERS},
};

struct Task {
    key: ShardKey,
    digest: Vec<u8>,
    /// It has no branches unless this node is a gatherer.
    gathering: Gathering,
}

pub(crate) async fn products(
    node: Arc<Node>,
    id: RequestId,
    request: v1::HelperProductsRequest,
) -> Result<BoxStream<'static, Result<v1::ProductFrame, Status>>, Status> {
    at_most("helper products", request.items.len(), MAX_BATCH)?;
    let tasks = blocking(|| request.items.into_iter().map(Task::new).collect::<Result<Vec<_>, _>>()).await?;
    let gathering = tasks.iter().map(|task| &task.gathering).filter(|gathering| !gathering.branches.is_empty());
    let shard_bytes = gathering.clone().map(|gathering| gathering.stripe.geometry.shard_len).sum();
    at_most("bytes of shards in one batch", shard_bytes, MAX_BATCH_SHARD_BYTES)?;
    let depth = gathering.clone().map(|gathering| Branch::depth(&gathering.branches)).max();
    let memory: usize = gathering.map(|gathering| gathering.memory() + gathering.stripe.geometry.shard_len).sum();

    let span = tracing::Span::current();
    let stream = async_stream::stream! {
        let share = match depth {
            Some(depth) => Some(node.budgets.gathering[depth].take(memory).await),
            None => None,
        };
        let gatherings: Vec<_> = tasks.iter().map(|task| &task.gathering).collect();
        let gathered = gather::all(&node, id, &gatherings).instrument(span.clone()).await;
        // A caller that is slow to read must not keep others from gathering.
        let _memory = share.map(|share| node.budgets.sending.try_take(memory).unwrap_or(share));
        for (item, (task, gathered)) in (0..).zip(tasks.into_iter().zip(gathered)) {
            let (term, cost) = task.run(&node, gathered).instrument(span.clone()).await;
            let mut cost = Some(cost);
            match term {
                Ok(term) => {
                    node.counters.product_bytes.add(term.len() as u64);
                    for data in frames(term.into()) {
                        yield Ok(v1::ProductFrame { item, frame: Some(v1::Frame::new(data)), faults: Vec::new(), cost: cost.take() });
                    }
                }
                Err(faults) => yield Ok(v1::ProductFrame { item, frame: None, faults, cost }),
            }
        }
    };
    Ok(stream.boxed())
}

fn kind_of(error: store::Error) -> Kind {
    match error {
        store::Error::Missing => Kind::Missing,
        store::Error::Damaged => Kind::Damaged,
        _ => Kind::Unreachable,
    }
}

impl Task {
    fn new(Item { shard, code, lost, data_len, helpers, gathered }: Item) -> Result<Self, Invalid> {
        let name = required("shard", shard)?;
        let key = ShardKey::named(&name)?;
        let stripe = CheckedStripe::new(v1::StripeInfo { id: name.stripe, code, data_len, ..Default::default() })?;
        let helpers = Vec::from_iter(helpers.into_iter().map(|helper| helper as usize));
        let repair = stripe.code.repair(lost as usize, &helpers)?;
        let branches = Branch::arrange(&gathered, key.index, MOST_GATHERERS - 1, &repair)?;
        let senders: Vec<usize> = branches.iter().flat_map(Branch::helpers).chain([key.index as usize]).collect();
        repair.check_helpers(&senders)?;
        Ok(Self { key, digest: name.digest, gathering: Gathering { stripe, lost, repair, branches } })
    }

    /// Returns the term to send, or whose fault it is that there is none; and what it has cost either way.
    async fn run(self, node: &Arc<Node>, gathered: Gathered) -> (Result<Vec<u8>, Vec<v1::Fault>>, v1::Cost) {
        let Gathered { terms, faults, mut cost } = gathered;
        if !faults.is_empty() {
            return (Err(faults), cost);
        }
        let own = v1::Seat { index: self.key.index, node: node.identity.node().0, url: String::new() };
        let computed = async {
            let (key, digest) = (self.key, self.digest.clone());
            let mut reader = node.read_disk(move |node| node.open_shard(key, &digest)).await.map_err(kind_of)?;
            let memory = node.budgets.helping.take(2 * reader.len()).await;
            node.read_disk(move |node| {
                let _memory = memory;
                Ok((self.compute(node, &mut reader, terms)?, reader.bytes_read()))
            })
            .await
        };
        match computed.await {
            Ok((term, read)) => {
                node.counters.helper_read_bytes.add(read);
                cost.disk_read_bytes += read;
                (Ok(term), cost)
            }
            Err(kind) => (Err(vec![gather::fault(&own, kind, "its shard is missing, damaged or unreadable")]), cost),
        }
    }

    /// Reads only what the plan needs, which in many repairs is the product itself.
    fn compute(&self, node: &Node, reader: &mut Reader, mut inputs: Vec<Vec<u8>>) -> Result<Vec<u8>, Kind> {
        let gathering @ Gathering { stripe: CheckedStripe { geometry, .. }, repair, branches, .. } = &self.gathering;
        let own = self.key.index as usize;
        let plan = repair.helper(own).ok().filter(|_| geometry.shard_len == reader.len()).ok_or(Kind::Missing)?;
        let ranges = needed_bytes(&plan, 0, geometry);
        node.store.reads.prefetch(reader, &ranges);
        let mut shard = Vec::with_capacity(geometry.shard_len);
        for range in ranges {
            shard.resize(range.start, 0);
            node.read_shard(reader, range, &mut shard).map_err(kind_of)?;
        }
        shard.resize(geometry.shard_len, 0);
        let product = gathering.product(own, &shard).map_err(|_| Kind::Missing)?;
        if branches.is_empty() {
            return Ok(product);
        }
        inputs.push(product);
        let terms: Vec<Term> = branches.iter().map(Branch::term).chain([Term::Product(own)]).collect();
        gathering.add_up(&terms, &inputs).map_err(|_| Kind::Missing)
    }
}
