//! Reading an object, or a range or a part of it.

use std::ops;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use regrow_client::ObjectInfo;
use s3s::{S3Error, S3Request, S3Response, S3Result, dto::*, s3_error};

use super::{Store, attributes, check_version, conditions};
use crate::{
    checksum::{Checksum, with_checksum},
    error::{Translate, unlisted},
};

/// The bytes to answer with, and the answer without them. GET and HEAD have the same fields in
/// types of their own.
macro_rules! describe {
    ($output:ident, $request:expr, $object:expr) => {{
        let S3Request { input, headers, uri, .. } = $request;
        let object: &ObjectInfo = $object;
        check_version(input.version_id.as_deref())?;
        let content_headers = attributes::content_headers(&object.attributes, uri)?;
        if !conditions::is_modified(headers, "", object)? {
            return Err(not_modified(object, &content_headers));
        }
        let applies = conditions::range_applies(headers, object)?;
        let chosen = choose(object, input.range.filter(|_| applies), input.part_number)?;
        let wants_checksum = chosen.is_none() && input.checksum_mode.is_some();
        let checksum = Checksum::stored(&object.checksums).filter(|_| wants_checksum);
        let span = chosen.clone().unwrap_or(0..object.size);
        let (metadata, missing_meta) = attributes::metadata(&object.attributes);
        let output = $output {
            accept_ranges: Some("bytes".into()),
            content_length: Some((span.end - span.start) as i64),
            content_range: chosen
                .filter(|span| !span.is_empty())
                .map(|span| format!("bytes {}-{}/{}", span.start, span.end - 1, object.size)),
            e_tag: Some(ETag::Strong(object.etag.clone())),
            last_modified: Some(conditions::last_modified(object)),
            metadata: Some(metadata),
            missing_meta,
            parts_count: input.part_number.map(|_| object.part_sizes.len() as i32).filter(|&count| count > 0),
            checksum_type: checksum.as_ref().map(|checksum| checksum.scope().dto()),
            ..Default::default()
        };
        (span, S3Response::with_headers(with_checksum!(checksum, output), content_headers))
    }};
}

impl Store {
    pub(super) async fn get(&self, request: S3Request<GetObjectInput>) -> S3Result<S3Response<GetObjectOutput>> {
        let download = self.client.get(&request.input.bucket, &request.input.key).await.s3()?;
        let (span, mut response) = describe!(GetObjectOutput, &request, download.info());
        if !span.is_empty() {
            response.output.body = Some(self.transfers.send(download.range(span).s3()?).await?);
        }
        Ok(response)
    }

    pub(super) async fn head(&self, request: S3Request<HeadObjectInput>) -> S3Result<S3Response<HeadObjectOutput>> {
        let object = self.client.stat(&request.input.bucket, &request.input.key).await.s3()?;
        let (_, response) = describe!(HeadObjectOutput, &request, &object);
        Ok(response)
    }

    /// Tags cannot be set, so there are none. Tools ask before they copy an object in parts.
    pub(super) async fn tags(&self, request: S3Request<GetObjectTaggingInput>) -> S3Result<GetObjectTaggingOutput> {
        check_version(request.input.version_id.as_deref())?;
        self.client.stat(&request.input.bucket, &request.input.key).await.s3()?;
        Ok(GetObjectTaggingOutput { tag_set: Vec::new(), version_id: None })
    }
}

/// The bytes that a range or a part number selects; none if the request has neither.
fn choose(object: &ObjectInfo, range: Option<Range>, part: Option<i32>) -> S3Result<Option<ops::Range<u64>>> {
    match (range, part) {
        (None, None) => Ok(None),
        (Some(_), Some(_)) => Err(s3_error!(InvalidRequest, "give a Range or a partNumber, not both")),
        (Some(range), None) => match range.check(object.size) {
            Ok(span) if !span.is_empty() => Ok(Some(span)),
            _ => Err(unsatisfiable(object.size)),
        },
        (None, Some(..1)) => Err(s3_error!(InvalidArgument, "parts are numbered from 1")),
        (None, Some(number)) => {
            let sizes = if object.part_sizes.is_empty() { &[object.size][..] } else { &object.part_sizes };
            let Some((size, before)) = sizes.get(..number as usize).and_then(<[u64]>::split_last) else {
                let message = format!("the object's last part is number {}", sizes.len());
                return Err(unlisted("InvalidPartNumber", StatusCode::RANGE_NOT_SATISFIABLE, message));
            };
            let start = before.iter().sum();
            Ok(Some(start..start + size))
        }
    }
}

fn unsatisfiable(size: u64) -> S3Error {
    let mut error = s3_error!(InvalidRange, "the range does not lie in the object, which has {size} bytes");
    let headers =
        [(header::CONTENT_TYPE, "application/xml".into()), (header::CONTENT_RANGE, format!("bytes */{size}"))];
    error.set_headers(header_map(headers));
    error
}

fn not_modified(object: &ObjectInfo, content_headers: &HeaderMap) -> S3Error {
    let mut date = Vec::new();
    let _ = conditions::last_modified(object).format(TimestampFormat::HttpDate, &mut date);
    let date = String::from_utf8_lossy(&date).into_owned();
    let mut headers = header_map([(header::ETAG, format!("\"{}\"", object.etag)), (header::LAST_MODIFIED, date)]);
    for name in [header::CACHE_CONTROL, header::EXPIRES] {
        headers.extend(content_headers.get(&name).map(|value| (name, value.clone())));
    }
    let mut error = s3_error!(NotModified);
    error.set_headers(headers);
    error
}

fn header_map<const N: usize>(headers: [(header::HeaderName, String); N]) -> HeaderMap {
    headers.into_iter().filter_map(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?))).collect()
}
