//! A request's body, unframed and checked against its signature.

mod chunks;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use http::{HeaderMap, Version, header::TRANSFER_ENCODING};
use s3s::{
    S3Result,
    crypto::{Checksum as _, Md5},
    s3_error,
};
use sha2::{Digest, Sha256};

use crate::{
    auth::{
        ChunkSigner,
        v4::{PAYLOAD_HEADER, UNSIGNED_PAYLOAD},
    },
    checksum::{Claims, Hasher},
    error::payload_mismatch,
    request::RequestHead,
};

const DECODED_LEN_HEADER: &str = "x-amz-decoded-content-length";

pub type Frames<'a> = BoxStream<'a, S3Result<Bytes>>;
/// The trailers of an `aws-chunked` body, once all of it has been read.
pub type Trailers = Arc<OnceLock<HeaderMap>>;

/// Its frames end in an error if they are not what was signed, so nothing may be done with them before their end.
pub struct Payload<'a> {
    pub frames: Frames<'a>,
    pub len: Length,
    pub trailers: Trailers,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Length {
    Declared(u64),
    /// HTTP's own framing, or that of a form, says where it ends.
    Open,
    /// The request says nothing of a body.
    Unstated,
}

impl Payload<'static> {
    pub fn open(
        head: &RequestHead,
        body: Body,
        signer: Option<ChunkSigner>,
        stall_timeout: Duration,
    ) -> S3Result<Self> {
        let is_framed = head.version >= Version::HTTP_2 || head.headers.contains_key(TRANSFER_ENCODING);
        let len = match body.size_hint().exact() {
            Some(0) if !is_framed && !head.headers.contains_key("content-length") => Length::Unstated,
            Some(len) => Length::Declared(len),
            None => Length::Open,
        };
        let frames = with_deadline(body, stall_timeout);
        let signer = match head.header(PAYLOAD_HEADER).unwrap_or(UNSIGNED_PAYLOAD) {
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => None,
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                let why = "signed chunks need Signature Version 4, and a gateway whose token lets it write";
                Some(signer.ok_or_else(|| s3_error!(AccessDenied, "{why}"))?)
            }
            other => return Ok(Self { frames: plain(head, frames, other)?, len, trailers: Trailers::default() }),
        };
        let len = match head.header(DECODED_LEN_HEADER).map(str::parse) {
            Some(Ok(len)) => Length::Declared(len),
            Some(Err(_)) => return Err(s3_error!(InvalidArgument, "{DECODED_LEN_HEADER} is not a number")),
            None => Length::Open,
        };
        let trailers = Trailers::default();
        Ok(Self { frames: chunks::decode(frames, signer, trailers.clone()).boxed(), len, trailers })
    }

    /// Reads a body that is of no use.
    pub async fn discard(self, max_len: usize) -> S3Result {
        let is_empty = matches!(self.len, Length::Declared(0) | Length::Unstated);
        if is_empty { Ok(()) } else { self.read_whole(max_len, Claims::default()).await.map(drop) }
    }

    /// The most bytes that [`read_whole`](Self::read_whole) will hold. Refuses a body that is declared too long.
    pub fn greatest_len(&self, max_len: usize) -> S3Result<usize> {
        match self.len {
            Length::Declared(len) if len > max_len as u64 => Err(too_long(max_len)),
            Length::Declared(len) => Ok(len as usize),
            Length::Open => Ok(max_len),
            Length::Unstated => Ok(0),
        }
    }

    /// All of a document, if it is what the request claims.
    pub async fn read_whole(mut self, max_len: usize, claims: Claims) -> S3Result<Vec<u8>> {
        let greatest_len = self.greatest_len(max_len)?;
        let mut bytes = Vec::new();
        while bytes.len() <= greatest_len
            && let Some(frame) = self.frames.try_next().await?
        {
            bytes.extend_from_slice(&frame);
        }
        if bytes.len() > max_len {
            return Err(too_long(max_len));
        }
        if matches!(self.len, Length::Declared(len) if len != bytes.len() as u64) {
            return Err(s3_error!(IncompleteBody, "the body does not have its declared length"));
        }
        let checksum = claims.algorithm().map(|algorithm| Hasher::of(algorithm, &bytes));
        claims.confirm(&Md5::checksum(&bytes), checksum.as_ref(), &self.trailers)?;
        Ok(bytes)
    }
}

fn too_long(max_len: usize) -> s3s::S3Error {
    s3_error!(MaxMessageLengthExceeded, "the body of this request may have {max_len} bytes")
}

/// The frames of a body as they come, with an error if it stalls or breaks off.
pub fn with_deadline(body: Body, stall_timeout: Duration) -> impl Stream<Item = S3Result<Bytes>> + Send {
    async_stream::try_stream! {
        let mut frames = body.into_data_stream();
        let stalled = |_| s3_error!(RequestTimeout, "no byte of the body came for {stall_timeout:?}");
        while let Some(frame) = tokio::time::timeout(stall_timeout, frames.next()).await.map_err(stalled)? {
            yield frame.map_err(|error| s3_error!(IncompleteBody, "the body broke off: {error}"))?;
        }
    }
}

/// The frames of a body that is not in `aws-chunked` encoding. `signed` is its `x-amz-content-sha256`.
fn plain(
    head: &RequestHead,
    frames: impl Stream<Item = S3Result<Bytes>> + Send + 'static,
    signed: &str,
) -> S3Result<Frames<'static>> {
    let says_chunked = head.header("content-encoding").is_some_and(|codings| codings.contains("aws-chunked"));
    let is_data = head.method == http::Method::PUT && head.header("x-amz-copy-source").is_none();
    // Its framing would be stored as if it were the object.
    if is_data && (says_chunked || head.header(DECODED_LEN_HEADER).is_some()) {
        return Err(s3_error!(InvalidRequest, "an aws-chunked body needs a STREAMING value in {PAYLOAD_HEADER}"));
    }
    if signed == UNSIGNED_PAYLOAD {
        return Ok(frames.boxed());
    }
    let signed_hash = hex::decode(signed).ok().filter(|hash| hash.len() == Sha256::output_size());
    let signed_hash = signed_hash.ok_or_else(|| {
        s3_error!(
            InvalidArgument,
            "{PAYLOAD_HEADER} must be a SHA-256 in hexadecimal, {UNSIGNED_PAYLOAD} or an HMAC STREAMING value"
        )
    })?;
    Ok(Box::pin(async_stream::try_stream! {
        let mut hasher = Sha256::new();
        for await frame in frames {
            let frame = frame?;
            hasher.update(&frame);
            yield frame;
        }
        if hasher.finalize()[..] != signed_hash {
            Err(payload_mismatch())?;
        }
    }))
}
