//! A gRPC proxy that changes a node's helper products and shard bytes, and gives them right checksums.

use std::{collections::BTreeSet, sync::Mutex};

use futures::{StreamExt, TryStreamExt, future::ready, stream::BoxStream};
use regrow_proto::v1::{self, node_client::NodeClient, node_server};
use tokio_util::task::AbortOnDropHandle;
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Channel, Server, server::TcpIncoming},
};

use super::Cluster;

type Answer<T> = Result<Response<T>, Status>;

struct Liar {
    node: NodeClient<Channel>,
    /// The stripes that it has lied about, if it changes only the first helper product of each.
    lied_once: Option<Mutex<BTreeSet<Vec<u8>>>>,
}

impl Liar {
    fn lies_about(&self, item: &v1::helper_products_request::Item) -> bool {
        let stripe = item.shard.clone().unwrap().stripe;
        self.lied_once.as_ref().is_none_or(|stripes| stripes.lock().unwrap().insert(stripe))
    }
}

impl Cluster {
    /// Restarts a node behind a liar, which serves until the handle is dropped.
    pub async fn put_liar_before(&mut self, number: usize) -> AbortOnDropHandle<()> {
        self.restart_behind(number, Liar { node: NodeClient::new(self.nodes[number].channel()), lied_once: None }).await
    }

    /// As [`Self::put_liar_before`], but a helper product is right when it is asked for again.
    pub async fn put_passing_liar_before(&mut self, number: usize) -> AbortOnDropHandle<()> {
        let node = NodeClient::new(self.nodes[number].channel());
        self.restart_behind(number, Liar { node, lied_once: Some(Mutex::default()) }).await
    }

    async fn restart_behind(&mut self, number: usize, liar: Liar) -> AbortOnDropHandle<()> {
        let incoming = TcpIncoming::bind(format!("{}:0", self.setup.host).parse().unwrap()).unwrap();
        let url = format!("http://{}", incoming.local_addr().unwrap());
        let node = &mut self.nodes[number];
        let service = node_server::NodeServer::new(liar);
        let serving = tokio::spawn(async { Server::builder().serve_with_incoming(service, incoming).await.unwrap() });
        node.set("advertise", &url);
        node.restart().await;
        self.until_status("the liar is known", |status| status.nodes.iter().any(|node| node.address == url)).await;
        self.until_healthy().await;
        AbortOnDropHandle::new(serving)
    }
}

fn falsify(frame: v1::Frame) -> v1::Frame {
    let mut data = frame.data.to_vec();
    data.iter_mut().take(1).for_each(|byte| *byte ^= 1);
    v1::Frame::new(data.into())
}

macro_rules! relay_the_rest {
    ($($method:ident($request:ident) -> $response:ident;)* @streams $($stream:ident),*;) => {
        #[tonic::async_trait]
        impl node_server::Node for Liar {
            $(async fn $method(&self, request: Request<v1::$request>) -> Answer<v1::$response> {
                self.node.clone().$method(request.into_inner()).await
            })*
            $(async fn $stream(&self, request: Request<Streaming<v1::WriteShardRequest>>) -> Answer<v1::Empty> {
                self.node.clone().$stream(request.into_inner().filter_map(|message| ready(message.ok()))).await
            })*

            type ReadShardStream = BoxStream<'static, Result<v1::Frame, Status>>;
            type HelperProductsStream = BoxStream<'static, Result<v1::ProductFrame, Status>>;

            async fn read_shard(&self, request: Request<v1::ReadShardRequest>) -> Answer<Self::ReadShardStream> {
                Ok(self.node.clone().read_shard(request.into_inner()).await?.map(|frames| frames.map_ok(falsify).boxed()))
            }

            async fn read_shards(&self, request: Request<v1::ReadShardsRequest>) -> Answer<v1::BatchResponse> {
                let mut response = self.node.clone().read_shards(request.into_inner()).await?;
                response.get_mut().answers.iter_mut().for_each(|answer| answer.frame = answer.frame.take().map(falsify));
                Ok(response)
            }

            async fn helper_products(
                &self,
                request: Request<v1::HelperProductsRequest>,
            ) -> Answer<Self::HelperProductsStream> {
                let lies: Vec<bool> = request.get_ref().items.iter().map(|item| self.lies_about(item)).collect();
                let lie = move |mut product: v1::ProductFrame| {
                    if lies[product.item as usize] {
                        product.frame = product.frame.map(falsify);
                    }
                    product
                };
                Ok(self.node.clone().helper_products(request.into_inner()).await?.map(|frames| frames.map_ok(lie).boxed()))
            }
        }
    };
}

relay_the_rest! {
    write_shards(WriteShardsRequest) -> BatchResponse;
    rebuild(RebuildRequest) -> RebuildResponse;
    probe(ProbeRequest) -> Holdings;
    inventory(InventoryRequest) -> Holdings;
    discard(DiscardRequest) -> Empty;
    put_labels(PutLabelsRequest) -> Empty;
    scrub(NodeScrubRequest) -> ScrubProgress;
    ping(PingRequest) -> PingResponse;
    put_bucket_pages(PutBucketPagesRequest) -> BucketPages;
    get_bucket_page(GetBucketPageRequest) -> BucketPage;
    @streams write_shard, restore_shard;
}
