//! Guarding a request's body on its way to `s3s`.

use std::{io, time::Duration};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use http::{HeaderMap, Method, request::Parts};
use s3s::{
    S3Result,
    crypto::{Checksum as _, Md5, Sha256},
    s3_error,
};

use super::{Trace, chunks, header};
use crate::{
    checksum::{Claims, Hasher},
    error::payload_mismatch,
};

/// A body that fails, and says why in `trace`, if it stalls or is badly framed.
pub fn guard(head: &Parts, body: Body, stall_timeout: Duration, trace: Trace) -> S3Result<s3s::Body> {
    if body.is_end_stream() {
        return Ok(s3s::Body::empty());
    }
    let len = body.size_hint().exact();
    let frames = with_deadline(body, stall_timeout);
    let payload = header(&head.headers, "x-amz-content-sha256")?.unwrap_or_default();
    let frames = if payload.starts_with("STREAMING-") {
        chunks::bound(frames).boxed()
    } else if head.method == Method::POST {
        let len = len.ok_or_else(|| s3_error!(MissingContentLength, "the request needs a Content-Length"))?;
        // When an upload is completed, the checksum headers are those of the object.
        let completes = super::parameters(&head.uri).any(|(name, _)| name == "uploadId");
        let claims = if completes { Claims::md5(&head.headers)? } else { Claims::all(&head.headers)? };
        checked_xml(frames, len, claims, hex::decode(payload).ok().filter(|hash| !hash.is_empty())).boxed()
    } else {
        frames.boxed()
    };
    Ok(s3s::Body::http_body_unsync(Body::from_stream(frames.map_err(move |error| {
        trace.0.body_error.get_or_init(|| error);
        io::Error::other("the body was refused")
    }))))
}

fn with_deadline(body: Body, stall_timeout: Duration) -> impl Stream<Item = S3Result<Bytes>> {
    async_stream::try_stream! {
        let mut frames = body.into_data_stream();
        let stalled = |_| s3_error!(RequestTimeout, "no byte of the body came for {stall_timeout:?}");
        while let Some(frame) = tokio::time::timeout(stall_timeout, frames.next()).await.map_err(stalled)? {
            yield frame.map_err(|error| s3_error!(IncompleteBody, "the body broke off: {error}"))?;
        }
    }
}

/// `s3s` hands over only what it parsed from an XML body, so its digests are compared here, before
/// the last byte is passed on.
fn checked_xml(
    frames: impl Stream<Item = S3Result<Bytes>>,
    mut left: u64,
    claims: Claims,
    signed_hash: Option<Vec<u8>>,
) -> impl Stream<Item = S3Result<Bytes>> {
    let mut hashers = Some((Md5::new(), Sha256::new(), claims.algorithm().map(Hasher::new)));
    frames.map(move |frame| {
        let frame = frame?;
        if let Some((md5, sha256, hasher)) = &mut hashers {
            md5.update(&frame);
            sha256.update(&frame);
            hasher.iter_mut().for_each(|hasher| hasher.update(&frame));
        }
        left = left.saturating_sub(frame.len() as u64);
        if let Some((md5, sha256, hasher)) = hashers.take_if(|_| left == 0) {
            if signed_hash.as_ref().is_some_and(|signed| *signed != sha256.finalize()) {
                return Err(payload_mismatch());
            }
            claims.confirm(&md5.finalize(), hasher.map(Hasher::finish).as_ref(), &HeaderMap::new())?;
        }
        Ok(frame)
    })
}
