//! The gRPC face of the coordinator: each call goes to a part of the leader, if this coordinator is it.

use std::{future::ready, sync::Arc};

use axum::{Router, middleware::map_response};
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use parking_lot::RwLock;
use regrow_catalog::backend::CatalogService;
use regrow_daemon::routes;
use regrow_proto::{
    id::Attempt,
    joined,
    v1::{self, admin_server::Admin, membership_server::Membership, objects_server::Objects},
};
use regrow_transport::coordinators::LEADER_HEADER;
use tonic::{Code, Request, Response, Status};
use tracing::Instrument;

use crate::{
    error::{Error, Result},
    leader::Leader,
};

/// This coordinator's leader, or why it has none.
#[derive(Clone)]
pub(crate) struct Office(Arc<RwLock<Result<Arc<Leader>>>>);

impl Office {
    pub fn vacant() -> Self {
        Self(Arc::new(RwLock::new(Err(Error::Unavailable("the coordinator is starting".into())))))
    }

    pub fn set(&self, leader: Result<Arc<Leader>>) {
        *self.0.write() = leader;
    }

    pub fn leader(&self) -> Result<Arc<Leader>> {
        let leader = self.0.read().clone()?;
        if leader.term().has_ended() {
            return Err(Error::not_leading());
        }
        // Much is answered from memory, with no read of the catalog.
        leader.term().catalog().check_lease()?;
        Ok(leader)
    }

    /// The leader, if it can serve clients.
    pub fn ready(&self) -> Result<Arc<Leader>> {
        let leader = self.leader()?;
        leader.roster().check_ready()?;
        Ok(leader)
    }
}

/// Has each refusal of a standby say where the leader is, as the caller may not have that address.
pub(crate) fn naming_the_leader(router: Router, store: Arc<dyn CatalogService>) -> Router {
    router.layer(map_response(move |mut response: axum::response::Response| {
        let code = response.headers().get("grpc-status").map(|code| Code::from_bytes(code.as_bytes()));
        if code == Some(Code::Unavailable)
            && let Some(address) = store.leader_address().and_then(|address| address.parse().ok())
        {
            response.headers_mut().insert(LEADER_HEADER, address);
        }
        ready(response)
    }))
}

/// Runs a change to its end even if the caller hangs up, so that no lock is released while
/// its write is still on its way.
async fn detached<T: Send + 'static>(change: impl Future<Output = T> + Send + 'static) -> T {
    joined(tokio::spawn(change.in_current_span())).await
}

/// Implements a service by the methods of the same names in the leader's parts. `$gate` gets the leader,
/// and `$mode` is `write` for a call that keeps a lock across a write, and so may not be dropped half-way.
/// It is `once` for such a call that cannot tell by itself that it is a repeat.
macro_rules! delegate {
    (
        $service:ident { $($gate:ident $mode:ident $part:ident.$method:ident($request:ident) -> $response:ident;)* }
        $($rest:tt)*
    ) => {
        #[tonic::async_trait]
        impl $service for Office {
            $(async fn $method(&self, request: Request<v1::$request>) -> Result<Response<v1::$response>, Status> {
                let leader = self.$gate()?;
                Ok(Response::new(delegate!(@$mode leader.$part.$method(request)).await?))
            })*
            $($rest)*
        }
    };
    (@read $leader:ident.$part:ident.$method:ident($request:ident)) => {
        async move { $leader.$part().$method($request.into_inner()).await }
    };
    (@write $($call:tt)*) => {
        detached(delegate!(@read $($call)*))
    };
    (@once $leader:ident.$part:ident.$method:ident($request:ident)) => {{
        let attempt = Attempt::read_from($request.metadata())?;
        detached(async move {
            $leader.execute_once(stringify!($method), attempt, $leader.$part().$method($request.into_inner())).await
        })
    }};
}

delegate! {
    Objects {
        ready once bucket_admin.create_bucket(CreateBucketRequest) -> Empty;
        ready once bucket_admin.delete_bucket(BucketName) -> Empty;
        ready read bucket_admin.get_bucket(BucketName) -> Bucket;
        ready read bucket_admin.list_buckets(ListBucketsRequest) -> ListBucketsResponse;
        ready read buckets.get_setting(GetSettingRequest) -> GetSettingResponse;
        ready once bucket_admin.put_setting(PutSettingRequest) -> Empty;
        ready read uploads.place(PlaceRequest) -> Placements;
        ready write uploads.record(RecordRequest) -> Empty;
        ready write uploads.commit(CommitRequest) -> Object;
        ready write uploads.commit_and_begin(CommitAndBeginRequest) -> CommitAndBeginResponse;
        ready once uploads.abort(UploadName) -> Empty;
        ready write uploads.begin_part(UploadName) -> Ticket;
        ready once uploads.commit_part(CommitPartRequest) -> Part;
        ready write uploads.complete(CompleteRequest) -> Object;
        ready read uploads.list_parts(ListPartsRequest) -> ListPartsResponse;
        ready read uploads.list_uploads(ListUploadsRequest) -> ListUploadsResponse;
        ready read uploads.open(OpenRequest) -> OpenResponse;
        ready read uploads.stripes(StripesRequest) -> StripePage;
        leader write uploads.hold(HoldRequest) -> Empty;
        ready read uploads.list(ListRequest) -> ListResponse;
        ready once uploads.amend(AmendRequest) -> Object;
        ready once uploads.delete(DeleteRequest) -> Empty;
    }

    /// Of a whole put that is begun twice, one upload is abandoned unseen. One in parts would stay in the listings.
    async fn begin(&self, request: Request<v1::BeginRequest>) -> Result<Response<v1::Ticket>, Status> {
        let leader = self.ready()?;
        let ticket = if request.get_ref().multipart {
            delegate!(@once leader.uploads.begin(request)).await?
        } else {
            delegate!(@write leader.uploads.begin(request)).await?
        };
        Ok(Response::new(ticket))
    }

    async fn check_signature(
        &self,
        request: Request<v1::CheckSignatureRequest>,
    ) -> Result<Response<v1::CheckSignatureResponse>, Status> {
        let right = routes::right(&request);
        Ok(Response::new(self.ready()?.keyring().check_signature(request.into_inner(), right).await?))
    }
}

#[tonic::async_trait]
impl Membership for Office {
    async fn heartbeat(&self, beat: Request<v1::HeartbeatRequest>) -> Result<Response<v1::HeartbeatResponse>, Status> {
        let leader = self.leader()?;
        Ok(Response::new(detached(async move { leader.heartbeat(beat.into_inner()).await }).await?))
    }
}

delegate! {
    Admin {
        leader read status_reporter.confirmed_status(Empty) -> ClusterStatus;
        leader read status_reporter.report_certificates(CertificateReport) -> Empty;
        ready read uploads.locate(LocateRequest) -> Layout;
        ready read node_admin.scrub(ScrubRequest) -> ScrubReport;
        ready once node_admin.drain(DrainRequest) -> NodeStatus;
        ready once node_admin.forget(NodeName) -> NodeStatus;
        ready once code_changer.widen(WidenRequest) -> WidenResponse;
        ready read code_changer.survey_recode(SurveyRecodeRequest) -> SurveyRecodeResponse;
        ready write code_changer.prepare_recode(PrepareRecodeRequest) -> PrepareRecodeResponse;
        ready write code_changer.begin_recode(BeginRecodeRequest) -> BeginRecodeResponse;
        ready write uploads.commit_recode(CommitRecodeRequest) -> Object;
        leader once catalog_recovery.recover(RecoverRequest) -> RecoveryReport;
        ready read catalog_recovery.list_undecided(ListUndecidedRequest) -> ListUndecidedResponse;
        ready once catalog_recovery.decide(DecideRequest) -> DecideResponse;
        leader once catalog_transfer.import(ImportRequest) -> Empty;
        ready once key_admin.create_key(CreateKeyRequest) -> Key;
        ready read keyring.list_keys(ListKeysRequest) -> ListKeysResponse;
        ready once key_admin.remove_key(KeyName) -> Empty;
    }

    type ExportStream = BoxStream<'static, Result<v1::CatalogPage, Status>>;

    async fn export(&self, _: Request<v1::Empty>) -> Result<Response<Self::ExportStream>, Status> {
        Ok(Response::new(self.ready()?.catalog_transfer().export().map_err(Status::from).boxed()))
    }

    async fn ready(&self, _: Request<v1::Empty>) -> Result<Response<v1::Empty>, Status> {
        Office::ready(self)?.status_reporter().check_can_serve()?;
        Ok(Response::new(v1::Empty {}))
    }

    async fn status(&self, _: Request<v1::Empty>) -> Result<Response<v1::ClusterStatus>, Status> {
        Ok(Response::new(self.leader()?.status_reporter().status()))
    }
}
