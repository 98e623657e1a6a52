//! An object's content headers, user metadata and tags, from a request and into an answer.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use regrow_client::Attributes;
use s3s::{S3Result, s3_error};

use super::metadata;
use crate::{
    request::{self, RequestHead},
    settings::tags,
};

/// The headers besides `Content-Type` that are kept with an object.
const KEPT: [HeaderName; 5] = [
    header::CACHE_CONTROL,
    header::CONTENT_DISPOSITION,
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::EXPIRES,
];

pub fn from_request(headers: &HeaderMap) -> S3Result<Attributes> {
    let mut attributes = Attributes::default();
    attributes.content_type = request::header(headers, "content-type").map(str::to_owned);
    attributes.tags = tags::from_header(request::header(headers, "x-amz-tagging"))?;
    attributes.metadata = metadata::from_headers(headers)?;
    for name in KEPT {
        let mut value = request::header(headers, name.as_str()).unwrap_or_default().to_owned();
        if name == header::CONTENT_ENCODING {
            // That coding is the request's, not the object's.
            let codings: Vec<&str> = value.split(',').filter(|coding| coding.trim() != "aws-chunked").collect();
            value = codings.join(",").trim().to_owned();
        }
        if !value.is_empty() {
            attributes.headers.insert(name.as_str().into(), value);
        }
    }
    Ok(attributes)
}

/// The content headers to answer with: the object's, or what a `response-` parameter asks for.
pub fn content_headers(attributes: &Attributes, head: &RequestHead) -> S3Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    let stored = KEPT.map(|name| (attributes.headers.get(name.as_str()), name));
    for (stored, name) in stored.into_iter().chain([(attributes.content_type.as_ref(), header::CONTENT_TYPE)]) {
        let asked = head.parameters.iter().find(|(asked, _)| asked.strip_prefix("response-") == Some(name.as_str()));
        let value = match asked {
            Some((asked, value)) => Some(
                HeaderValue::from_bytes(value.as_bytes())
                    .map_err(|_| s3_error!(InvalidArgument, "{asked} does not fit in a header"))?,
            ),
            None => stored.and_then(|value| HeaderValue::from_bytes(value.as_bytes()).ok()),
        };
        headers.extend(value.map(|value| (name, value)));
    }
    headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("application/octet-stream"));
    Ok(headers)
}
