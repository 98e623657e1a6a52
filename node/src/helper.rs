//! The helper's part in a repair: a β-sized product of a local shard.

use std::sync::Arc;

use futures::{StreamExt, stream::BoxStream};
use regrow_codec::Code;
use regrow_proto::{
    blocking, codes,
    limits::{Invalid, MAX_BATCH, at_most, required},
    v1::{self, fault::Kind},
};
use regrow_store::{self as store, Reader, ShardKey};
use regrow_transport::shard_io::{frames, needed_bytes};
use tonic::Status;

use crate::Node;

struct Task {
    key: ShardKey,
    digest: Vec<u8>,
    code: Code,
    lost: usize,
}

struct Product {
    bytes: Vec<u8>,
    /// What was read to make it.
    disk_read_bytes: u64,
}

pub(crate) async fn products(
    node: Arc<Node>,
    request: v1::HelperProductsRequest,
) -> Result<BoxStream<'static, Result<v1::ProductFrame, Status>>, Status> {
    node.identity.check_addressee(request.node)?;
    at_most("helper products", request.items.len(), MAX_BATCH)?;
    let tasks = blocking(|| request.items.into_iter().map(Task::new).collect::<Result<Vec<_>, _>>()).await?;
    let span = tracing::Span::current();
    let stream = async_stream::stream! {
        for (item, task) in (0..).zip(tasks) {
            match tracing::Instrument::instrument(task.run(&node), span.clone()).await {
                Ok(Product { bytes, mut disk_read_bytes }) => {
                    for data in frames(bytes.into()) {
                        let disk_read_bytes = std::mem::take(&mut disk_read_bytes);
                        yield Ok(v1::ProductFrame { item, frame: Some(v1::Frame::new(data)), fault: 0, disk_read_bytes });
                    }
                }
                Err(fault) => yield Ok(v1::ProductFrame { item, fault: fault.into(), ..Default::default() }),
            }
        }
    };
    Ok(stream.boxed())
}

fn fault(error: store::Error) -> Kind {
    match error {
        store::Error::Missing => Kind::Missing,
        store::Error::Damaged => Kind::Damaged,
        _ => Kind::Unreachable,
    }
}

impl Task {
    fn new(item: v1::helper_products_request::Item) -> Result<Self, Invalid> {
        let name = required("shard", item.shard)?;
        let code = codes::from_description(&item.code)?;
        if item.lost.max(name.index) as usize >= code.n() || item.lost == name.index {
            return Err(Invalid(format!("shard {} cannot help shard {} when n = {}", name.index, item.lost, code.n())));
        }
        Ok(Self { key: ShardKey::named(&name)?, digest: name.digest, code, lost: item.lost as usize })
    }

    async fn run(self, node: &Arc<Node>) -> Result<Product, Kind> {
        let key = self.key;
        let digest = self.digest.clone();
        let reader = node.read_disk(move |node| node.open_shard(key, &digest)).await.map_err(fault)?;
        let memory = node.budgets.helping.take(2 * reader.len()).await;
        node.read_disk(move |node| {
            let _memory = memory;
            self.compute(node, reader)
        })
        .await
    }

    /// Reads only what the plan needs, which in many repairs is the product itself.
    fn compute(&self, node: &Node, mut reader: Reader) -> Result<Product, Kind> {
        let geometry = self.code.geometry(reader.data_len());
        let plan = self.code.helper_from(self.key.index as usize, self.lost).ok();
        let plan = plan.filter(|_| geometry.shard_len == reader.len()).ok_or(Kind::Missing)?;
        let ranges = needed_bytes(&plan, 0, &geometry);
        node.store.reads.prefetch(&mut reader, &ranges);
        let mut shard = Vec::with_capacity(geometry.shard_len);
        for range in ranges {
            shard.resize(range.start, 0);
            node.read_shard(&mut reader, range, &mut shard).map_err(fault)?;
        }
        shard.resize(geometry.shard_len, 0);
        let product = codes::run(&plan, &geometry, &[shard], geometry.product_len).map_err(|_| Kind::Missing)?;
        node.counters.product_bytes.add(product.len() as u64);
        node.counters.helper_read_bytes.add(reader.bytes_read());
        Ok(Product { bytes: product, disk_read_bytes: reader.bytes_read() })
    }
}
