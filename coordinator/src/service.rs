//! The gRPC face of the coordinator: each call goes to the leader, if this coordinator is it.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use parking_lot::RwLock;
use regrow_proto::v1::{self, admin_server::Admin, membership_server::Membership, objects_server::Objects};
use tonic::{Request, Response, Status};

use crate::{
    error::{Error, Result},
    leader::Leader,
};

/// This coordinator's term, or why it has none.
#[derive(Clone)]
pub(crate) struct Office(Arc<RwLock<Result<Arc<Leader>>>>);

impl Office {
    pub fn vacant() -> Self {
        Self(Arc::new(RwLock::new(Err(Error::Unavailable("the coordinator is starting".into())))))
    }

    pub fn set(&self, holder: Result<Arc<Leader>>) {
        *self.0.write() = holder;
    }

    pub fn leader(&self) -> Result<Arc<Leader>> {
        let leader = self.0.read().clone()?;
        if leader.ended.is_cancelled() { Err(Error::not_leading()) } else { Ok(leader) }
    }

    /// The leader, if it can serve clients.
    pub fn ready(&self) -> Result<Arc<Leader>> {
        let leader = self.leader()?;
        leader.check_ready().map(|()| leader)
    }
}

/// Implements a service by the leader's methods of the same names. `$gate` gets the leader, and
/// `$mode` is `write` for a call that holds a lock across a write, and so may not be dropped half-way.
macro_rules! delegate {
    ($service:ident { $($gate:ident $mode:ident $method:ident($request:ident) -> $response:ident;)* } $($rest:tt)*) => {
        #[tonic::async_trait]
        impl $service for Office {
            $(async fn $method(&self, request: Request<v1::$request>) -> Result<Response<v1::$response>, Status> {
                let (leader, request) = (self.$gate()?, request.into_inner());
                Ok(Response::new(delegate!(@$mode leader, $method, request)?))
            })*
            $($rest)*
        }
    };
    (@read $leader:ident, $method:ident, $request:ident) => {
        $leader.$method($request).await
    };
    (@write $leader:ident, $method:ident, $request:ident) => {
        $leader.detached(|leader| async move { leader.$method($request).await }).await
    };
}

delegate! {
    Objects {
        ready write create_bucket(CreateBucketRequest) -> Empty;
        ready write delete_bucket(BucketName) -> Empty;
        ready read get_bucket(BucketName) -> Bucket;
        ready read list_buckets(ListBucketsRequest) -> ListBucketsResponse;
        ready write begin(BeginRequest) -> Ticket;
        ready read place(PlaceRequest) -> Placements;
        ready write record(RecordRequest) -> Empty;
        ready write commit(CommitRequest) -> Object;
        ready write abort(UploadName) -> Empty;
        ready write begin_part(UploadName) -> Ticket;
        ready write commit_part(CommitPartRequest) -> Part;
        ready write complete(CompleteRequest) -> Object;
        ready read list_parts(ListPartsRequest) -> ListPartsResponse;
        ready read list_uploads(ListUploadsRequest) -> ListUploadsResponse;
        ready read open(OpenRequest) -> OpenResponse;
        ready read stripes(StripesRequest) -> StripePage;
        leader write hold(HoldRequest) -> Empty;
        ready read list(ListRequest) -> ListResponse;
        ready write delete(DeleteRequest) -> Empty;
    }
}

delegate! {
    Membership {
        leader write heartbeat(HeartbeatRequest) -> HeartbeatResponse;
    }
}

delegate! {
    Admin {
        ready read locate(LocateRequest) -> Layout;
        ready read scrub(ScrubRequest) -> ScrubReport;
        ready write drain(DrainRequest) -> NodeStatus;
        ready write forget(NodeName) -> NodeStatus;
        ready write widen(WidenRequest) -> WidenResponse;
        leader write recover(RecoverRequest) -> RecoveryReport;
        leader write import(ImportRequest) -> Empty;
    }

    type ExportStream = BoxStream<'static, Result<v1::CatalogPage, Status>>;

    async fn export(&self, _: Request<v1::Empty>) -> Result<Response<Self::ExportStream>, Status> {
        Ok(Response::new(self.ready()?.export().map_err(Status::from).boxed()))
    }

    async fn status(&self, _: Request<v1::Empty>) -> Result<Response<v1::ClusterStatus>, Status> {
        Ok(Response::new(self.leader()?.status()))
    }
}
