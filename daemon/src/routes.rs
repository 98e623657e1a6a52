//! The routes that every daemon has, and the gate in front of all of them.

use std::{sync::Arc, time::Instant};

use axum::{
    Router,
    extract::{Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use http::{StatusCode, header};
use regrow_proto::{
    id::RequestId,
    protocol::{self, Unversioned},
};
use regrow_transport::plain;
use tonic::{Code, Status, service::Routes};
use tracing::Instrument;

use crate::{
    access::{self, Caller, Right},
    metrics::{self, Metrics, Samples},
    security::Security,
};

/// What logs and metrics call a read of a shard as a plain body.
const PLAIN_READ: &str = "Node/ReadShardPlain";

/// A client that states no protocol version would overlook the undecided objects in this call's report.
const RECOVER: &str = "/regrow.v1.Admin/Recover";

struct Gate {
    security: Security,
    metrics: Metrics,
}

impl Gate {
    /// Checks the caller's credentials and its protocol version, and returns its right.
    fn admit(&self, request: &Request, needed: Right) -> Result<Right, Status> {
        let caller = request.extensions().get().copied().unwrap_or(Caller::Anonymous);
        let right = self.security.admit(needed, request.headers(), caller)?;
        let user_agent = request.headers().get(header::USER_AGENT).and_then(|value| value.to_str().ok());
        let must_state_it = needed == Right::Cluster || request.uri().path() == RECOVER;
        let unversioned = if must_state_it { Unversioned::Refused } else { Unversioned::Served };
        protocol::check(user_agent.unwrap_or_default(), unversioned)?;
        Ok(right)
    }
}

/// What one role, such as a node's, serves on a port that it may share with others.
pub struct Services {
    /// Its gRPC services and its pages, without a fallback.
    pub router: Router,
    /// The names of those services.
    pub names: Vec<&'static str>,
    /// Adds its metrics to a scrape.
    pub sample: Box<dyn Fn(&mut Samples) + Send + Sync>,
}

/// An empty set of gRPC services, for [`Services::router`].
pub fn grpc() -> Routes {
    Router::new().into()
}

/// Adds gRPC health and reflection, `/healthz` and `/metrics` to a daemon's own services and
/// pages, and puts the checks of the token and the protocol version in front of them all.
pub async fn assemble(roles: Vec<Services>, security: &Security) -> Router {
    let names: Vec<&str> = roles.iter().flat_map(|role| role.names.clone()).collect();
    let (routers, samplers): (Vec<_>, Vec<_>) = roles.into_iter().map(|role| (role.router, role.sample)).unzip();
    let metrics = Metrics::new(move |out| samplers.iter().for_each(|sample| sample(out)));
    let (reporter, health) = tonic_health::server::health_reporter();
    for name in &names {
        reporter.set_service_status(name, tonic_health::ServingStatus::Serving).await;
    }
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(regrow_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name("grpc.health.v1.Health");
        names.iter().fold(builder, |builder, name| builder.with_service_name(*name))
    };
    let common = grpc()
        .add_service(health)
        .add_service(reflection().build_v1().expect("the descriptors were built with this program"))
        .add_service(reflection().build_v1alpha().expect("the descriptors were built with this program"));
    let gate = Arc::new(Gate { security: security.clone(), metrics });
    let scraped = gate.clone();
    routers
        .into_iter()
        .fold(common.into_axum_router(), Router::merge)
        .route("/healthz", get(async || "ok\n"))
        .route(
            "/metrics",
            get(async move || ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], scraped.metrics.render())),
        )
        .fallback(async |request: Request| refuse(&request, Status::unimplemented("no such route")))
        .layer(middleware::from_fn_with_state(gate, pass))
        .with_state(())
}

/// The id of the request that a handler is serving.
pub fn request_id<T>(request: &tonic::Request<T>) -> RequestId {
    request.extensions().get().copied().unwrap_or_else(RequestId::random)
}

/// The right of the token that came with the request.
pub fn right<T>(request: &tonic::Request<T>) -> Right {
    request.extensions().get().copied().unwrap_or(Right::Read)
}

async fn pass(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    let started = Instant::now();
    let uri = request.uri().clone();
    if let Some(needed) = access::required(uri.path()) {
        match gate.admit(&request, needed) {
            Ok(right) => _ = request.extensions_mut().insert(right),
            Err(status) => {
                gate.metrics.observe("refused", &format!("{:?}", status.code()), started.elapsed());
                return refuse(&request, status);
            }
        }
    }
    let method = match uri.path().strip_prefix("/regrow.v1.") {
        Some(method) if is_grpc(&request) => method,
        // Any web page can make a browser post a form here, with the password that it remembers for the
        // dashboard. It cannot give that post gRPC's content type.
        Some(_) => return (StatusCode::UNSUPPORTED_MEDIA_TYPE, "this route takes gRPC only\n").into_response(),
        None if uri.path() == plain::PATH => PLAIN_READ,
        None => return next.run(request).await,
    };
    let id = RequestId::from_headers(request.headers());
    request.extensions_mut().insert(id);
    let span = tracing::info_span!("call", request_id = %id, method);
    let response = next.run(request).instrument(span.clone()).await;
    let code = response.headers().get("grpc-status").map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
    // A caller chooses the path, so only the names of real methods become labels.
    let label = if code == Code::Unimplemented { "unknown" } else { method };
    gate.metrics.observe(label, &format!("{code:?}"), started.elapsed());
    if !matches!(method, "Membership/Heartbeat" | "Node/Ping" | "Replication/Offer") {
        tracing::debug!(parent: &span, ?code, took = ?started.elapsed(), "answered");
    }
    response
}

fn is_grpc(request: &Request) -> bool {
    let content_type = request.headers().get(header::CONTENT_TYPE);
    content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

fn refuse(request: &Request, status: Status) -> Response {
    if is_grpc(request) {
        return status.into_http();
    }
    let text = format!("{}\n", status.message());
    let mut response = match status.code() {
        Code::Unauthenticated => {
            let challenge = r#"Basic realm="Regrow: any name, and a token as the password""#;
            (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, challenge)], text).into_response()
        }
        Code::PermissionDenied => (StatusCode::FORBIDDEN, text).into_response(),
        Code::FailedPrecondition => (StatusCode::BAD_REQUEST, text).into_response(),
        _ => (StatusCode::NOT_FOUND, text).into_response(),
    };
    if request.uri().path() == plain::PATH {
        let _or_the_http_status_has_to_do = status.add_header(response.headers_mut());
    }
    response
}
