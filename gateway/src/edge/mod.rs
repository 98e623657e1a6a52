//! The HTTP side: the way of a request from the wire to the store, and of its answer back.

mod admission;
mod answers;
mod browsers;
mod documents;
mod handover;
mod readiness;
mod waiting;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::{Body, HttpBody},
    extract::{Request, State},
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header};
use regrow_client::Client;
use regrow_daemon::{
    access::{Caller, Right},
    lingering::LingeringBody,
    metrics::{self, Metrics},
    security::Security,
};
use regrow_proto::id::RequestId;
use s3s::{S3Result, service::S3Service};
use tracing::Instrument;

use self::documents::Documents;
pub use self::readiness::Readiness;
use crate::{
    Config,
    auth::Verifier,
    form,
    hosts::Hosts,
    proxies::TrustedProxies,
    request::{RequestHead, header},
    settings::Settings,
    store::{ObjectService, Transfers},
};

/// How long a copy may leave its client without a byte.
const COPY_SILENCE: Duration = Duration::from_secs(10);

struct Edge {
    hosts: Hosts,
    proxies: TrustedProxies,
    verifier: Verifier,
    settings: Arc<Settings>,
    documents: Documents,
    store: ObjectService,
    s3: S3Service,
    security: Security,
    metrics: Metrics,
    readiness: Arc<Readiness>,
    stall_timeout: Duration,
    /// `http` or `https`.
    scheme: &'static str,
}

pub fn router(client: Client, hosts: Hosts, readiness: Arc<Readiness>, config: Config) -> Router {
    let transfers = Arc::new(Transfers::new(config.max_transfers, config.stall_timeout));
    let settings = Arc::new(Settings::new(client.clone()));
    let store = ObjectService::new(client.clone(), settings.clone(), transfers.clone());
    Router::new().fallback(answer).with_state(Arc::new(Edge {
        hosts,
        proxies: config.trusted_proxies,
        verifier: Verifier::new(config.keys, client),
        settings,
        documents: Documents::new(),
        s3: handover::service(store.clone()),
        store,
        security: config.security.clone(),
        metrics: Metrics::new(move |samples| transfers.sample(samples)),
        readiness,
        stall_timeout: config.stall_timeout,
        scheme: if config.security.serves_tls() { "https" } else { "http" },
    }))
}

async fn answer(State(edge): State<Arc<Edge>>, request: Request) -> Response {
    let (parts, body) = request.into_parts();
    if let Some(page) = edge.own_page(&parts).await {
        return page;
    }
    let request = Request::from_parts(parts, body);
    let id = RequestId::random();
    // The query is left out, as it may hold a signature.
    let span = tracing::info_span!("s3", request_id = %id, method = %request.method(), path = request.uri().path());
    let mut response = edge.serve(request, id).instrument(span).await;
    response.headers_mut().extend(HeaderValue::try_from(id.to_string()).map(|id| (s3s::header::X_AMZ_REQUEST_ID, id)));
    response
}

impl Edge {
    /// No bucket's name starts with `-`, so these paths hide nothing unless the host names a bucket.
    async fn own_page(&self, request: &http::request::Parts) -> Option<Response> {
        let page = request.uri.path().strip_prefix("/-/")?;
        let host = header(&request.headers, "host").or(request.uri.host());
        if !request.method.is_safe() || host.is_some_and(|host| self.hosts.bucket(host).is_some()) {
            return None;
        }
        Some(match page {
            "healthz" => "ok\n".into_response(),
            "ready" if self.readiness.is_ready().await => "ok\n".into_response(),
            "ready" => (StatusCode::SERVICE_UNAVAILABLE, "the cluster does not serve this gateway\n").into_response(),
            "metrics" => match self.security.admit(Right::Read, &request.headers, Caller::Anonymous) {
                Ok(_) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], self.metrics.render()).into_response(),
                Err(refusal) => {
                    let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
                    (StatusCode::UNAUTHORIZED, challenge, format!("{}\n", refusal.message())).into_response()
                }
            },
            _ => return None,
        })
    }

    async fn serve(self: Arc<Self>, request: Request, id: RequestId) -> Response {
        let started = Instant::now();
        let (parts, body) = request.into_parts();
        let is_http_1 = parts.version < Version::HTTP_2;
        let may_have_body = !parts.method.is_safe();
        // hyper sends `100 Continue` only when a body is read. Without one, older boto3 takes this answer for
        // that of the next request on the connection.
        let gets_no_continue = parts.headers.contains_key(header::EXPECT) && body.is_end_stream();
        let body = if is_http_1 { body } else { Body::new(LingeringBody(body)) };
        let is_copy = parts.headers.contains_key("x-amz-copy-source");

        let head = RequestHead::new(parts, &self.hosts, &self.proxies, self.scheme);
        let cors_headers = match &head {
            Ok(head) => self.cors_headers(head).await,
            Err(_) => HeaderMap::new(),
        };
        let outcome = async move {
            let mut operation = "unknown";
            let outcome = async { self.dispatch(head?, body, &mut operation).await }.await;
            let response = answers::finish(outcome, id).await;
            self.metrics.observe(operation, response.status().as_str(), started.elapsed());
            tracing::debug!(operation, status = response.status().as_u16(), took = ?started.elapsed(), "answered");
            response
        };
        let mut response =
            if is_copy { waiting::keep_alive(outcome.in_current_span(), COPY_SILENCE).await } else { outcome.await };

        response.headers_mut().extend(cors_headers);
        // A refused body may be unread, and then the connection cannot carry another request.
        let may_leave_body_unread = may_have_body && !response.status().is_success();
        if is_http_1 && (may_leave_body_unread || gets_no_continue) {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    /// Sets `operation` to the name for logs and metrics, as soon as that is known.
    async fn dispatch(&self, head: RequestHead, body: Body, operation: &mut &'static str) -> S3Result<Response> {
        if head.method == Method::OPTIONS {
            *operation = "Preflight";
            self.preflight(&head).await
        } else if form::is_form(&head) {
            *operation = crate::operations::POST_OBJECT.name;
            self.post_form(head, body).await
        } else {
            self.carry_out(head, body, operation).await
        }
    }
}
