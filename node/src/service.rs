//! The gRPC face of the node: it checks requests, delegates, and turns errors into codes.

use std::sync::Arc;

use futures::stream::BoxStream;
use regrow_daemon::routes::request_id;
use regrow_proto::{
    blocking,
    id::{NodeId, StripeId, UploadId},
    joined,
    limits::{Invalid, MAX_BATCH, MAX_LABEL_LEN, MAX_PAGE, at_most},
    v1::{self, Empty, node_server},
};
use tonic::{Request, Response, Status, Streaming};
use tracing::Instrument;

use crate::{
    Node, batches, helper, newcomer,
    store::{self, Existing, ShardKey},
    transfer,
};

pub(crate) struct Service(pub Arc<Node>);

type Answer<T> = Result<Response<T>, Status>;

impl From<store::Error> for Status {
    fn from(error: store::Error) -> Self {
        use store::Error::*;
        let message = error.to_string();
        match error {
            Missing => Self::not_found(message),
            Damaged | Unreadable(_) => Self::data_loss(message),
            Exists => Self::already_exists(message),
            WrongDigest => Self::invalid_argument(message),
            Full(_) => Self::resource_exhausted(message),
            Deposed { .. } => Self::failed_precondition(message),
            Closed => Self::unavailable(message),
            Io(_) | Sled(_) => {
                tracing::error!(error = message, "the store failed");
                Self::internal(message)
            }
        }
    }
}

impl Node {
    /// Refuses a request that is meant for whichever node had this address before.
    pub fn check_addressee(&self, node: u64) -> Result<(), Status> {
        let this = self.identity.node();
        if node != this.0 {
            return Err(Status::failed_precondition(format!("this is node {this}, not {}", NodeId(node))));
        }
        Ok(())
    }
}

impl Service {
    async fn on_store<T: Send + 'static>(
        &self,
        addressee: u64,
        work: impl FnOnce(&Node) -> store::Result<T> + Send + 'static,
    ) -> Answer<T> {
        self.0.check_addressee(addressee)?;
        let node = self.0.clone();
        Ok(Response::new(blocking(move || work(&node)).await?))
    }
}

fn stripe_ids(ids: &[Vec<u8>]) -> Result<Vec<StripeId>, Invalid> {
    at_most("stripes", ids.len(), MAX_BATCH)?;
    ids.iter().map(|id| StripeId::parse(id)).collect()
}

#[tonic::async_trait]
impl node_server::Node for Service {
    type ReadShardStream = BoxStream<'static, Result<v1::Frame, Status>>;
    type HelperProductsStream = BoxStream<'static, Result<v1::ProductFrame, Status>>;

    async fn write_shard(&self, request: Request<Streaming<v1::WriteShardRequest>>) -> Answer<Empty> {
        transfer::receive(&self.0, request.into_inner(), Existing::Keep).await.map(Response::new)
    }

    async fn restore_shard(&self, request: Request<Streaming<v1::WriteShardRequest>>) -> Answer<Empty> {
        transfer::receive(&self.0, request.into_inner(), Existing::Replace).await.map(Response::new)
    }

    async fn read_shard(&self, request: Request<v1::ReadShardRequest>) -> Answer<Self::ReadShardStream> {
        transfer::send(self.0.clone(), request.into_inner()).await.map(Response::new)
    }

    async fn write_shards(&self, request: Request<v1::WriteShardsRequest>) -> Answer<v1::BatchResponse> {
        batches::write(self.0.clone(), request.into_inner()).await.map(Response::new)
    }

    async fn read_shards(&self, request: Request<v1::ReadShardsRequest>) -> Answer<v1::BatchResponse> {
        batches::read(self.0.clone(), request.into_inner()).await.map(Response::new)
    }

    async fn helper_products(&self, request: Request<v1::HelperProductsRequest>) -> Answer<Self::HelperProductsStream> {
        helper::products(self.0.clone(), request.into_inner()).await.map(Response::new)
    }

    async fn rebuild(&self, request: Request<v1::RebuildRequest>) -> Answer<v1::RebuildResponse> {
        let id = request_id(&request);
        let v1::RebuildRequest { node, term, orders } = request.into_inner();
        self.on_store(node, move |node| node.store.fence(term)).await?;
        // Its own task, so that work which holds memory is not abandoned half-way when the caller goes.
        let outcomes = joined(tokio::spawn(newcomer::rebuild(self.0.clone(), id, orders).in_current_span())).await?;
        Ok(Response::new(v1::RebuildResponse { outcomes }))
    }

    async fn probe(&self, request: Request<v1::ProbeRequest>) -> Answer<v1::Holdings> {
        let request = request.into_inner();
        let (stripes, verify) = (stripe_ids(&request.stripes)?, stripe_ids(&request.verify)?);
        self.on_store(request.node, move |node| {
            for stripe in verify {
                for key in node.store.keys_of(stripe)? {
                    // A shard that fails is marked, and the answer shows that.
                    let _ = node.store.verify(key);
                }
            }
            node.store.probe(&stripes)
        })
        .await
    }

    async fn inventory(&self, request: Request<v1::InventoryRequest>) -> Answer<v1::Holdings> {
        let v1::InventoryRequest { node, after_stripe, detail } = request.into_inner();
        let after = (!after_stripe.is_empty()).then(|| StripeId::parse(&after_stripe)).transpose()?;
        self.on_store(node, move |node| node.store.inventory(after, detail)).await
    }

    async fn discard(&self, request: Request<v1::DiscardRequest>) -> Answer<Empty> {
        let v1::DiscardRequest { node, term, shards, uploads } = request.into_inner();
        at_most("shards and uploads", shards.len() + uploads.len(), MAX_PAGE)?;
        let shards = shards.iter().map(|shard| Ok((ShardKey::new(&shard.stripe, shard.index)?, shard.serial)));
        let shards = shards.collect::<Result<Vec<_>, Invalid>>()?;
        let uploads = uploads.iter().map(|id| UploadId::parse(id)).collect::<Result<Vec<_>, _>>()?;
        self.on_store(node, move |node| {
            node.store.fence(term)?;
            node.store.discard(&shards, &uploads).map(|()| Empty {})
        })
        .await
    }

    async fn put_labels(&self, request: Request<v1::PutLabelsRequest>) -> Answer<Empty> {
        let v1::PutLabelsRequest { node, mark, labels } = request.into_inner();
        at_most("labels", labels.len(), MAX_PAGE)?;
        let check = |label: &v1::Label| {
            at_most("bytes in a label", label.body.len(), MAX_LABEL_LEN)?;
            UploadId::parse(&label.upload)
        };
        let uploads = labels.iter().map(check).collect::<Result<Vec<_>, _>>()?;
        let mark = mark.unwrap_or_default();
        self.on_store(node, move |node| {
            node.store.fence(mark.term)?;
            node.store.raise_mark(mark)?;
            uploads.into_iter().zip(&labels).try_for_each(|(upload, label)| node.store.put_label(upload, label))?;
            node.store.sync().map(|()| Empty {})
        })
        .await
    }

    async fn scrub(&self, request: Request<v1::NodeScrubRequest>) -> Answer<v1::ScrubProgress> {
        let v1::NodeScrubRequest { node, start } = request.into_inner();
        self.on_store(node, move |node| {
            if start {
                node.scrubber.start(&node.store, true)?;
            }
            Ok(node.scrubber.progress())
        })
        .await
    }
}
