//! Reading an object, or a range or a part of it.

use std::ops::Range;

use http::{HeaderMap, HeaderValue, header};
use regrow_client::ObjectInfo;
use regrow_proto::limits::check_part_number;
use s3s::{
    S3Error, S3Response, S3Result,
    dto::{ETag, GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput},
    s3_error,
};

use super::{Call, ObjectService, attributes, check_version, conditions, metadata, ranges::ByteRange};
use crate::{
    access::Verdict,
    checksum::{Checksum, with_checksum},
    error::Translate,
};

/// The bytes to answer with, and the answer without them. GET and HEAD have the same fields in
/// types of their own.
macro_rules! describe {
    ($output:ident, $store:expr, $request:expr, $object:expr) => {{
        let Call { input, admitted } = $request;
        let head = &admitted.head;
        let object: &ObjectInfo = $object;
        check_version(input.version_id.as_deref())?;
        let mut headers = attributes::content_headers(&object.attributes, head)?;
        if !conditions::is_modified(&head.headers, "", object)? {
            return Err(not_modified(object, &headers));
        }
        let range = head.header("range").and_then(ByteRange::parse);
        let chosen =
            choose(object, range.filter(|_| conditions::range_applies(&head.headers, object)), input.part_number)?;
        let checksum = head.header("x-amz-checksum-mode").and_then(|_| checksum_of(object, chosen.as_ref()));
        let checksum_type = checksum.as_ref().and(Checksum::stored(&object.checksums)).map(|whole| whole.scope().dto());
        let span = chosen.clone().unwrap_or(0..object.size);
        headers.extend(metadata::to_headers(&object.attributes.metadata));
        // A policy makes objects public, and neither their tags nor the bucket's rules.
        let has_key = admitted.verdict == Verdict::AllowedByKey;
        if has_key && !object.attributes.tags.is_empty() {
            headers.insert("x-amz-tagging-count", object.attributes.tags.len().into());
        }
        let output = $output {
            accept_ranges: Some("bytes".into()),
            content_length: Some((span.end - span.start) as i64),
            content_range: chosen
                .filter(|span| !span.is_empty())
                .map(|span| format!("bytes {}-{}/{}", span.start, span.end - 1, object.size)),
            e_tag: Some(ETag::Strong(object.etag.clone())),
            expiration: if has_key { $store.expiration(&input.bucket, object).await } else { None },
            last_modified: Some(conditions::in_seconds(object.modified).into()),
            parts_count: input.part_number.map(|_| object.part_sizes.len() as i32).filter(|&count| count > 0),
            checksum_type,
            ..Default::default()
        };
        (span, S3Response::with_headers(with_checksum!(checksum, output), headers))
    }};
}

impl ObjectService {
    pub(super) async fn get(&self, request: Call<GetObjectInput>) -> S3Result<S3Response<GetObjectOutput>> {
        let download = self.client.get(&request.input.bucket, &request.input.key).await.s3()?;
        let (span, mut response) = describe!(GetObjectOutput, self, &request, download.info());
        if !span.is_empty() {
            let requester = &request.admitted.head.requester;
            response.output.body = Some(self.transfers.send(requester, download.range(span).s3()?).await?);
        }
        Ok(response)
    }

    pub(super) async fn head(&self, request: Call<HeadObjectInput>) -> S3Result<S3Response<HeadObjectOutput>> {
        let object = self.client.stat(&request.input.bucket, &request.input.key).await.s3()?;
        let (_, response) = describe!(HeadObjectOutput, self, &request, &object);
        Ok(response)
    }
}

pub(super) fn checked_part_number(number: i32) -> S3Result<u32> {
    let number = u32::try_from(number).unwrap_or(0);
    check_part_number(number).map(|()| number).map_err(|invalid| s3_error!(InvalidArgument, "{invalid}"))
}

/// The bytes that a range or a part number selects; none if the request has neither.
fn choose(object: &ObjectInfo, range: Option<ByteRange>, part: Option<i32>) -> S3Result<Option<Range<u64>>> {
    match (range, part) {
        (None, None) => Ok(None),
        (Some(_), Some(_)) => Err(s3_error!(InvalidRequest, "give a Range or a partNumber, not both")),
        (Some(range), None) => range.within(object.size).map(Some).ok_or_else(|| unsatisfiable(object.size)),
        (None, Some(number)) => {
            let number = checked_part_number(number)?;
            let sizes = if object.part_sizes.is_empty() { &[object.size][..] } else { &object.part_sizes };
            let Some((size, before)) = sizes.get(..number as usize).and_then(<[u64]>::split_last) else {
                return Err(s3_error!(InvalidPart, "the object's last part is number {}", sizes.len()));
            };
            let start = before.iter().sum();
            Ok(Some(start..start + size))
        }
    }
}

/// The checksum of exactly the chosen bytes, if they are one part or all of the object.
fn checksum_of(object: &ObjectInfo, chosen: Option<&Range<u64>>) -> Option<Checksum> {
    let Some(chosen) = chosen else { return Checksum::stored(&object.checksums) };
    let mut parts = object.part_sizes.iter().scan(0, |end, size| {
        *end += size;
        Some(*end - size..*end)
    });
    let of_part = parts.position(|part| part == *chosen).and_then(|position| Checksum::of_part(object, position));
    of_part.or_else(|| Checksum::stored(&object.checksums).filter(|_| *chosen == (0..object.size)))
}

fn unsatisfiable(size: u64) -> S3Error {
    let mut error = s3_error!(InvalidRange, "the range does not lie in the object, which has {size} bytes");
    let headers =
        [(header::CONTENT_TYPE, "application/xml".into()), (header::CONTENT_RANGE, format!("bytes */{size}"))];
    error.set_headers(header_map(headers));
    error
}

pub(super) fn not_modified(object: &ObjectInfo, content_headers: &HeaderMap) -> S3Error {
    let date = httpdate::fmt_http_date(object.modified);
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
