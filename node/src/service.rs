//! The gRPC face of the node: it checks requests, delegates, and turns errors into codes.

use std::sync::Arc;

use futures::{future::join_all, stream::BoxStream};
use regrow_daemon::routes::{self, Services, request_id};
use regrow_proto::{
    check::crc64,
    id::{StripeId, UploadId},
    limits::{
        BUCKET_PAGES, Invalid, MAX_BATCH, MAX_LABEL_LEN, MAX_NODES, MAX_PAGE, MAX_PINGED_PEERS, at_most, short_cause,
    },
    refusal::describe,
    v1::{
        self, Empty,
        node_server::{self, NodeServer},
    },
};
use regrow_store::{self as store, Access, Detail, Existing, Pace, ShardKey};
use tonic::{Request, Response, Status, Streaming};

use crate::{
    Node, batches, helper, metrics, newcomer, plain, receive, refusal::refusal, send, slot::Slots, small_writes::Call,
};

/// All that the nodes behind one port serve.
pub(crate) fn services(slots: Arc<Slots>) -> Services {
    let grpc = routes::grpc().add_service(NodeServer::new(Service(slots.clone())));
    Services {
        router: grpc.into_axum_router().merge(plain::router(slots.clone())),
        names: vec![node_server::SERVICE_NAME],
        sample: Box::new(move |out| metrics::sample(out, &slots)),
    }
}

struct Service(Arc<Slots>);

type Answer<T> = Result<Response<T>, Status>;

impl Service {
    async fn on_store<T: Send + 'static>(
        &self,
        addressee: u64,
        access: Access,
        work: impl FnOnce(&Node) -> store::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let node = self.0.node(addressee)?;
        let outcome = match access {
            Access::Read => node.read_disk(work).await,
            Access::Write => node.write_disk(work).await,
        };
        Ok(Response::new(outcome.inspect_err(|error| node.notice(error)).map_err(refusal)?))
    }
}

fn stripe_ids(ids: &[Vec<u8>]) -> Result<Vec<StripeId>, Invalid> {
    at_most("stripes", ids.len(), MAX_BATCH)?;
    ids.iter().map(|id| StripeId::parse(id)).collect()
}

fn upload_ids(ids: &[Vec<u8>]) -> Result<Vec<UploadId>, Invalid> {
    ids.iter().map(|id| UploadId::parse(id)).collect()
}

#[tonic::async_trait]
impl node_server::Node for Service {
    type ReadShardStream = BoxStream<'static, Result<v1::Frame, Status>>;
    type HelperProductsStream = BoxStream<'static, Result<v1::ProductFrame, Status>>;

    async fn write_shard(&self, request: Request<Streaming<v1::WriteShardRequest>>) -> Answer<Empty> {
        receive::receive(&self.0, request.into_inner(), Existing::Keep).await.map(Response::new)
    }

    async fn restore_shard(&self, request: Request<Streaming<v1::WriteShardRequest>>) -> Answer<Empty> {
        receive::receive(&self.0, request.into_inner(), Existing::Replace).await.map(Response::new)
    }

    async fn read_shard(&self, request: Request<v1::ReadShardRequest>) -> Answer<Self::ReadShardStream> {
        send::frames(self.0.node(request.get_ref().node)?, request.into_inner()).await.map(Response::new)
    }

    async fn write_shards(&self, request: Request<v1::WriteShardsRequest>) -> Answer<v1::BatchResponse> {
        batches::write(&self.0, request.into_inner()).await.map(Response::new)
    }

    async fn read_shards(&self, request: Request<v1::ReadShardsRequest>) -> Answer<v1::BatchResponse> {
        batches::read(&self.0, request.into_inner()).await.map(Response::new)
    }

    async fn helper_products(&self, request: Request<v1::HelperProductsRequest>) -> Answer<Self::HelperProductsStream> {
        helper::products(self.0.node(request.get_ref().node)?, request_id(&request), request.into_inner())
            .await
            .map(Response::new)
    }

    async fn rebuild(&self, request: Request<v1::RebuildRequest>) -> Answer<v1::RebuildResponse> {
        let id = request_id(&request);
        let v1::RebuildRequest { node, term, orders } = request.into_inner();
        self.on_store(node, Access::Write, move |node| node.store.fence.check_term(term)).await?;
        let outcomes = newcomer::rebuild(self.0.node(node)?, id, term, orders).await?;
        Ok(Response::new(v1::RebuildResponse { outcomes }))
    }

    async fn probe(&self, request: Request<v1::ProbeRequest>) -> Answer<v1::Holdings> {
        let request = request.into_inner();
        let stripes = stripe_ids(&request.stripes)?;
        let verify = stripe_ids(&request.verify)?;
        self.on_store(request.node, Access::Read, move |node| node.probe(&stripes, &verify)).await
    }

    async fn inventory(&self, request: Request<v1::InventoryRequest>) -> Answer<v1::Holdings> {
        let v1::InventoryRequest { node, after_stripe, detail } = request.into_inner();
        let after = (!after_stripe.is_empty()).then(|| StripeId::parse(&after_stripe)).transpose()?;
        let detail = if detail { Detail::Full } else { Detail::Brief };
        self.on_store(node, Access::Read, move |node| node.inventory(after, detail)).await
    }

    async fn discard(&self, request: Request<v1::DiscardRequest>) -> Answer<Empty> {
        let v1::DiscardRequest { node, term, shards, uploads, stubbed_uploads, deletion_marks } = request.into_inner();
        at_most("shards and uploads", shards.len() + uploads.len() + stubbed_uploads.len(), MAX_PAGE)?;
        let deletion_marks = deletion_marks.unwrap_or_default();
        at_most("nodes that have missed a deletion", deletion_marks.missed.len(), MAX_NODES)?;
        let shards = shards.iter().map(|shard| Ok((ShardKey::new(&shard.stripe, shard.index)?, shard.serial)));
        let shards = shards.collect::<Result<Vec<_>, Invalid>>()?;
        let uploads = upload_ids(&uploads)?;
        let stubbed_uploads = upload_ids(&stubbed_uploads)?;
        self.on_store(node, Access::Write, move |node| {
            node.store.fence.check_term(term)?;
            // First, so that a node which drops a retired label can always tell a recovery that it may have.
            node.store.deletion_marks.raise(&deletion_marks)?;
            node.store.shards.discard_but_for_stubs(&stubbed_uploads)?;
            node.store.shards.discard(&shards, &uploads).map(|()| Empty {})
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
        let node = self.0.node(node)?;
        node.store.fence.check_term(mark.term).map_err(refusal)?;
        node.store.fence.raise_mark(mark);
        node.small_writes.store(Call { labels: uploads.into_iter().zip(labels).collect(), ..Call::default() }).await?;
        Ok(Response::new(Empty {}))
    }

    async fn scrub(&self, request: Request<v1::NodeScrubRequest>) -> Answer<v1::ScrubProgress> {
        let v1::NodeScrubRequest { node, start } = request.into_inner();
        if start {
            let start = |node: &Node| node.store.scrub.start(Pace::Full).inspect(|()| node.scrub_started.notify_one());
            self.on_store(node, Access::Write, start).await?;
        }
        Ok(Response::new(self.0.node(node)?.store.scrub.state().progress))
    }

    async fn ping(&self, request: Request<v1::PingRequest>) -> Answer<v1::PingResponse> {
        let id = request_id(&request);
        let v1::PingRequest { node, peers, wants_heartbeat } = request.into_inner();
        let slot = self.0.slot(node)?;
        at_most("peers", peers.len(), MAX_PINGED_PEERS)?;
        if wants_heartbeat {
            slot.lasting.heartbeat_wanted.notify_one();
        }
        let pings = peers.iter().map(async |peer| {
            let answer =
                slot.lasting.connector.ping(&peer.url, id, v1::PingRequest { node: peer.node, ..Default::default() });
            answer.await.err().map(|status| short_cause(&describe(&status))).unwrap_or_default()
        });
        let failures = join_all(pings.collect::<Vec<_>>()).await;
        Ok(Response::new(v1::PingResponse { process: slot.process(), failures }))
    }

    async fn put_bucket_pages(&self, request: Request<v1::PutBucketPagesRequest>) -> Answer<v1::BucketPages> {
        let v1::PutBucketPagesRequest { node, pages } = request.into_inner();
        at_most("bucket pages", pages.len(), BUCKET_PAGES as usize)?;
        if pages.iter().any(|page| page.number >= BUCKET_PAGES || page.hash != crc64(&[&page.body])) {
            let rule = format!("a bucket page has a number below {BUCKET_PAGES}, and the hash of its body");
            return Err(Status::invalid_argument(rule));
        }
        self.on_store(node, Access::Write, move |node| {
            for page in pages {
                let mark = page.mark.unwrap_or_default();
                node.store.fence.check_term(mark.term)?;
                // Or a catalog from just before this page would go unnoticed, and replace it.
                node.store.fence.raise_mark(mark);
                node.store.bucket_pages.put(page)?;
            }
            Ok(v1::BucketPages { pages: node.store.bucket_pages.heads() })
        })
        .await
    }

    async fn get_bucket_page(&self, request: Request<v1::GetBucketPageRequest>) -> Answer<v1::BucketPage> {
        let v1::GetBucketPageRequest { node, number } = request.into_inner();
        self.on_store(node, Access::Read, move |node| node.store.bucket_pages.get(number)).await
    }
}
