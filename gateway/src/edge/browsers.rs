//! The requests that only browsers send: preflights and forms.

use std::time::SystemTime;

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use regrow_client::ObjectInfo;
use s3s::{S3Result, s3_error};

use super::Edge;
use crate::{
    access::{AccessRequest, Action, Caller},
    auth,
    body::{Frames, with_deadline},
    checksum::Checksum,
    error::unlisted,
    form::{Fields, Form, FormPolicy, MAX_FIELDS_LEN},
    operations::{POST_OBJECT, screening::screen},
    request::{Level, RequestHead, Target},
    settings::cors::CrossOrigin,
    xml,
};

/// Caches must not give one origin the answer for another, nor a page the answer to a request without an origin.
const VARY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";

impl Edge {
    /// The headers that let a page read the answer to a request, be that an error.
    pub(super) async fn cors_headers(&self, head: &RequestHead) -> HeaderMap {
        let mut headers = HeaderMap::new();
        if let Some(origin) = head.header("origin").filter(|_| head.method != Method::OPTIONS) {
            let request = CrossOrigin { origin, method: head.method.as_str(), headers: "" };
            // If the cluster cannot be asked, the request itself fails and says why.
            headers = self.allow(head, request).await.ok().flatten().unwrap_or_default();
        }
        if head.method.is_safe() {
            headers.insert(header::VARY, HeaderValue::from_static(VARY));
        }
        headers
    }

    pub(super) async fn preflight(&self, head: &RequestHead) -> S3Result<Response> {
        let (Some(origin), Some(method)) = (head.header("origin"), head.header("access-control-request-method")) else {
            let why = "a preflight request needs the headers Origin and Access-Control-Request-Method";
            return Err(unlisted("BadRequest", StatusCode::BAD_REQUEST, why));
        };
        let lines = head.headers.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS);
        let headers = lines.iter().map(crate::request::text_of).collect::<Vec<_>>().join(",");
        match self.allow(head, CrossOrigin { origin, method, headers: &headers }).await? {
            Some(headers) => Ok(headers.into_response()),
            // The same for a bucket that does not exist.
            None => {
                let why =
                    format!("no CORS rule of the bucket allows {method} from {origin} with the headers {headers:?}");
                Err(unlisted("AccessForbidden", StatusCode::FORBIDDEN, why))
            }
        }
    }

    async fn allow(&self, head: &RequestHead, request: CrossOrigin<'_>) -> S3Result<Option<HeaderMap>> {
        if head.target.level() == Level::Service {
            return Ok(None);
        }
        Ok(self.settings.cors(&head.target.bucket).await?.and_then(|cors| cors.allow(request)))
    }

    pub(super) async fn post_form(&self, mut head: RequestHead, body: Body) -> S3Result<Response> {
        let mut frames = with_deadline(body, self.stall_timeout).boxed();
        let Form { fields, file } = Form::read(head.header("content-type").unwrap_or_default(), &mut frames).await?;
        let caller = match fields.to_check()? {
            Some(request) => Caller::Key(auth::verify(request, &mut head, &self.verifier).await?.rights),
            None => Caller::Anonymous,
        };
        let bucket = &head.target.bucket;
        self.authorize(&caller, AccessRequest { bucket, action: Action::Write }).await?;
        let policy = FormPolicy::parse(fields.required("policy")?)?;
        let target = Target::new(bucket, fields.required("key")?)?;
        policy.check(bucket, &fields, SystemTime::now())?;

        let mut put = RequestHead { target, ..head };
        let location = put.url();
        // The request's own headers and query are not signed, so only the fields count.
        put.headers = fields.to_headers()?;
        put.parameters.clear();
        self.drop_redundant_acl(&mut put).await?;
        screen(&POST_OBJECT, &put)?;
        let object = self.store.put_form(&put, file, policy.sizes).await?;
        drain(&mut frames).await;
        answer_to_form(&fields, &put.target, &object, &location)
    }
}

/// Reads what follows the file. A connection that is closed with bytes unread may lose its answer.
async fn drain(frames: &mut Frames<'static>) {
    let mut len = 0;
    while len < MAX_FIELDS_LEN
        && let Ok(Some(frame)) = frames.try_next().await
    {
        len += frame.len();
    }
}

fn answer_to_form(fields: &Fields, target: &Target, object: &ObjectInfo, location: &str) -> S3Result<Response> {
    let etag = format!("\"{}\"", object.etag);
    let redirect = fields.get("success_action_redirect").or(fields.get("redirect"));
    let redirect = redirect.and_then(|url| with_result(url, target, &etag));
    let mut response = match (&redirect, fields.get("success_action_status")) {
        (Some(_), _) => StatusCode::SEE_OTHER.into_response(),
        (None, Some("200")) => StatusCode::OK.into_response(),
        (None, Some("201")) => {
            let elements = [("Location", location), ("Bucket", &target.bucket), ("Key", &target.key), ("ETag", &etag)];
            let document = xml::answer_with(|document| {
                document.element("PostResponse", |root| {
                    elements.into_iter().try_for_each(|(name, text)| root.content(name, text))
                })
            });
            (StatusCode::CREATED, document?).into_response()
        }
        (None, _) => StatusCode::NO_CONTENT.into_response(),
    };
    let unfit = |_| s3_error!(InternalError, "the object is stored, but its address does not fit in a header");
    response.headers_mut().insert(header::LOCATION, redirect.map_or_else(|| location.try_into().map_err(unfit), Ok)?);
    response.headers_mut().insert(header::ETAG, etag.try_into().map_err(unfit)?);
    response.headers_mut().extend(Checksum::stored(&object.checksums).into_iter().flat_map(Checksum::into_headers));
    Ok(response)
}

/// Where to send the browser on. As in S3, an address that is of no use is ignored.
fn with_result(url: &str, target: &Target, etag: &str) -> Option<HeaderValue> {
    let is_web_address = url.starts_with("https://") || url.starts_with("http://");
    let (address, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
    let separator = if address.contains('?') { '&' } else { '?' };
    let [bucket, key, etag] = [&target.bucket, &target.key, etag].map(urlencoding::encode);
    let url = format!("{address}{separator}bucket={bucket}&key={key}&etag={etag}{fragment}");
    HeaderValue::from_bytes(url.as_bytes()).ok().filter(|_| is_web_address)
}
