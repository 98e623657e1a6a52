//! The HTTP side: what happens to a request before `s3s` sees it, and to the answer after.

mod body;
mod chunks;
mod signing;
mod waiting;

use std::{
    borrow::Cow,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::Body,
    extract::{Request, State},
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, Version, header};
use regrow_client::Client;
use regrow_daemon::{
    access::{Caller, Guard, Right},
    metrics::{self, Metrics},
};
use regrow_proto::{id::RequestId, limits::check_bucket};
use s3s::{
    S3Error, S3Result,
    config::{S3Config, StaticConfigProvider},
    s3_error,
    service::{S3Service, S3ServiceBuilder},
    validation::NameValidation,
};
use tracing::Instrument;

use crate::{
    Config,
    hosts::Hosts,
    keys::Secrets,
    operations::Admission,
    store::{Store, Transfers},
};

/// Room for 10,000 parts with their checksums, or for 1,000 of the longest keys, escaped.
const MAX_XML_LEN: usize = 8 << 20;
/// How long a copy may leave its client without a byte.
const COPY_SILENCE: Duration = Duration::from_secs(10);

struct Edge {
    s3: S3Service,
    hosts: Hosts,
    guard: Guard,
    metrics: Metrics,
    stall_timeout: Duration,
}

/// What the inner layers find out about a request, for the edge to read afterwards.
#[derive(Clone, Default)]
pub struct Trace(Arc<Findings>);

#[derive(Default)]
struct Findings {
    operation: OnceLock<&'static str>,
    /// Why the body was cut off. `s3s` hides that behind errors of its own.
    body_error: OnceLock<S3Error>,
}

impl Trace {
    pub fn set_operation(&self, name: &'static str) {
        self.0.operation.get_or_init(|| name);
    }
}

/// Every bucket of the cluster can be reached, though S3 would not let some of them be made.
struct ClusterNames;

impl NameValidation for ClusterNames {
    fn validate_bucket_name(&self, name: &str) -> bool {
        check_bucket(name).is_ok()
    }
}

pub fn router(client: Client, hosts: Hosts, config: Config) -> Router {
    let transfers = Arc::new(Transfers::new(config.max_transfers, config.stall_timeout));
    let mut limits = S3Config::default();
    limits.xml_max_body_size = MAX_XML_LEN;
    let mut s3 = S3ServiceBuilder::new(Store::new(client, transfers.clone()));
    s3.set_config(Arc::new(StaticConfigProvider::new(Arc::new(limits))));
    s3.set_auth(Secrets(config.keys.clone()));
    s3.set_access(Admission(config.keys));
    s3.set_host(hosts.clone());
    s3.set_validation(ClusterNames);
    Router::new().fallback(answer).with_state(Arc::new(Edge {
        s3: s3.build(),
        hosts,
        guard: Guard::new(&config.security),
        metrics: Metrics::new(move |samples| transfers.sample(samples)),
        stall_timeout: config.stall_timeout,
    }))
}

async fn answer(State(edge): State<Arc<Edge>>, request: Request) -> Response {
    if let Some(page) = edge.own_page(&request) {
        return page;
    }
    let id = RequestId::random();
    // The query is left out, as it may hold a signature.
    let span = tracing::info_span!("s3", request_id = %id, method = %request.method(), path = request.uri().path());
    let is_copy = request.headers().contains_key("x-amz-copy-source");
    let response = edge.serve(request).instrument(span);
    let mut response = if is_copy { waiting::keep_alive(response, COPY_SILENCE).await } else { response.await };
    response.headers_mut().extend(HeaderValue::try_from(id.to_string()).map(|id| (s3s::header::X_AMZ_REQUEST_ID, id)));
    response
}

impl Edge {
    /// No bucket's name starts with `-`, so these paths hide nothing unless the host names a bucket.
    fn own_page(&self, request: &Request) -> Option<Response> {
        let page = request.uri().path().strip_prefix("/-/")?;
        let host = header(request.headers(), "host").ok()?.or(request.uri().host());
        if !request.method().is_safe() || host.is_some_and(|host| self.hosts.bucket(host).is_some()) {
            return None;
        }
        Some(match page {
            "healthz" => "ok\n".into_response(),
            "metrics" => match self.guard.admit(Right::Read, request.headers(), Caller::Anonymous) {
                Ok(_) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], self.metrics.render()).into_response(),
                Err(refusal) => {
                    let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
                    (StatusCode::UNAUTHORIZED, challenge, format!("{}\n", refusal.message())).into_response()
                }
            },
            _ => return None,
        })
    }

    async fn serve(self: Arc<Self>, request: Request) -> Response {
        let started = Instant::now();
        let trace = Trace::default();
        let sends_body = request.version() < Version::HTTP_2 && !request.method().is_safe();
        let mut response = self.delegate(request, &trace).await.unwrap_or_else(refusal);
        match response.status() {
            // `s3s` does this for GET, and not for HEAD.
            StatusCode::OK if response.headers().contains_key(header::CONTENT_RANGE) => {
                *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            }
            StatusCode::NOT_MODIFIED => *response.body_mut() = Body::empty(),
            // The body may be unread, and then the connection cannot carry another request.
            status if sends_body && !status.is_success() => {
                response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            _ => {}
        }
        let operation = trace.0.operation.get().unwrap_or(&"unknown");
        self.metrics.observe(operation, response.status().as_str(), started.elapsed());
        tracing::debug!(operation, status = response.status().as_u16(), took = ?started.elapsed(), "answered");
        response
    }

    async fn delegate(&self, request: Request, trace: &Trace) -> S3Result<Response> {
        let (mut head, body) = request.into_parts();
        let content_type = head.headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes().to_ascii_lowercase());
        // `s3s` would hold the whole file in memory.
        if head.method == Method::POST && content_type.is_some_and(|value| value.starts_with(b"multipart/form-data")) {
            return Err(s3_error!(NotImplemented, "uploads from forms are not supported; use a presigned PUT"));
        }
        signing::screen(&mut head)?;
        let body = body::guard(&head, body, self.stall_timeout, trace.clone())?;
        head.extensions.insert(trace.clone());
        let response = self.s3.call(http::Request::from_parts(head, body)).await;
        if let Some(error) = trace.0.body_error.get() {
            let mut copy = S3Error::with_message(error.code().clone(), error.message().unwrap_or_default().to_owned());
            copy.set_status_code(error.status_code().unwrap_or(StatusCode::BAD_REQUEST));
            return Err(copy);
        }
        let response = response.map_err(|error| s3_error!(InternalError, "cannot write the answer: {error:?}"))?;
        Ok(response.map(Body::new))
    }
}

fn refusal(error: S3Error) -> Response {
    match error.to_http_response() {
        Ok(response) => response.map(Body::new),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// A header that may be given once. An empty one counts as absent, as it does for `s3s`.
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> S3Result<Option<&'a str>> {
    let mut values = headers.get_all(name).iter();
    let Some(value) = values.next() else { return Ok(None) };
    let text = value.to_str().ok().filter(|_| values.next().is_none());
    let text = text.ok_or_else(|| s3_error!(InvalidArgument, "the header {name} must be given once, in ASCII"))?;
    Ok(Some(text).filter(|text| !text.is_empty()))
}

/// The names and values in a query string.
pub fn parameters(uri: &Uri) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
}
