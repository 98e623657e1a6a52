//! The coordinator's calls to nodes, behind a trait so that a simulation can stand in for them.

use std::time::Duration;

use async_trait::async_trait;
use regrow_proto::{id::RequestId, v1};
use regrow_transport::connect::{Connector, within};
use tonic::Status;

#[async_trait]
pub(crate) trait Fleet: Send + Sync {
    async fn probe(&self, url: &str, id: RequestId, request: v1::ProbeRequest) -> Result<v1::Holdings, Status>;
    async fn inventory(&self, url: &str, id: RequestId, request: v1::InventoryRequest) -> Result<v1::Holdings, Status>;
    async fn rebuild(
        &self,
        url: &str,
        id: RequestId,
        request: v1::RebuildRequest,
    ) -> Result<v1::RebuildResponse, Status>;
    async fn discard(&self, url: &str, id: RequestId, request: v1::DiscardRequest) -> Result<v1::Empty, Status>;
    async fn put_labels(&self, url: &str, id: RequestId, request: v1::PutLabelsRequest) -> Result<v1::Empty, Status>;
    async fn scrub(&self, url: &str, id: RequestId, request: v1::NodeScrubRequest)
    -> Result<v1::ScrubProgress, Status>;
    async fn ping(&self, url: &str, id: RequestId, request: v1::PingRequest) -> Result<v1::PingResponse, Status>;
    async fn put_bucket_pages(
        &self,
        url: &str,
        id: RequestId,
        request: v1::PutBucketPagesRequest,
    ) -> Result<v1::BucketPages, Status>;
    async fn get_bucket_page(
        &self,
        url: &str,
        id: RequestId,
        request: v1::GetBucketPageRequest,
    ) -> Result<v1::BucketPage, Status>;
}

macro_rules! over_grpc {
    ($($method:ident($request:ident) -> $response:ident, $seconds:literal;)*) => {
        #[async_trait]
        impl Fleet for Connector {
            $(async fn $method(&self, url: &str, id: RequestId, request: v1::$request) -> Result<v1::$response, Status> {
                let mut node = self.node(url, request.node)?;
                Ok(within(Duration::from_secs($seconds), node.$method(self.request(id, request))).await?.into_inner())
            })*

            async fn ping(&self, url: &str, id: RequestId, request: v1::PingRequest) -> Result<v1::PingResponse, Status> {
                Connector::ping(self, url, id, request).await
            }
        }
    };
}

// With each call's deadline, in seconds.
over_grpc! {
    probe(ProbeRequest) -> Holdings, 10;
    inventory(InventoryRequest) -> Holdings, 30;
    rebuild(RebuildRequest) -> RebuildResponse, 180;
    discard(DiscardRequest) -> Empty, 120;
    put_labels(PutLabelsRequest) -> Empty, 10;
    scrub(NodeScrubRequest) -> ScrubProgress, 5;
    put_bucket_pages(PutBucketPagesRequest) -> BucketPages, 60;
    get_bucket_page(GetBucketPageRequest) -> BucketPage, 10;
}
