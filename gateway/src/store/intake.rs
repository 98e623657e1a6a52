//! The bytes of a new object or part, counted and checksummed on their way to the cluster.

use std::io;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use http::HeaderMap;
use regrow_client::Download;
use s3s::{S3Error, S3Result, StdError, TrailingHeaders, dto::StreamingBlob, s3_error};
use tokio::io::AsyncRead;
use tokio_util::io::StreamReader;

use crate::{
    checksum::{Algorithm, Checksum, Claims, Hasher},
    edge::header,
    error::{payload_mismatch, translate},
};

/// S3's limit on one put, part or copy.
const MAX_LEN: u64 = 5 << 30;

pub struct Intake {
    frames: BoxStream<'static, S3Result<Bytes>>,
    declared_len: u64,
    received_len: u64,
    claims: Claims,
    trailers: Option<TrailingHeaders>,
    hasher: Option<Hasher>,
}

impl Intake {
    /// A request's body. `trailers` is there if `s3s` is decoding it from chunks.
    pub fn body(body: Option<StreamingBlob>, headers: &HeaderMap, trailers: Option<TrailingHeaders>) -> S3Result<Self> {
        let says =
            |name: &str, word: &str| header(headers, name).map(|value| value.is_some_and(|value| value.contains(word)));
        let chunked = says("content-encoding", "aws-chunked")?
            || says("x-amz-content-sha256", "STREAMING-")?
            || headers.contains_key("x-amz-decoded-content-length");
        if chunked && trailers.is_none() {
            return Err(s3_error!(InvalidRequest, "an aws-chunked body needs a signed STREAMING x-amz-content-sha256"));
        }
        let name = if chunked { "x-amz-decoded-content-length" } else { "content-length" };
        let len = header(headers, name)?.ok_or_else(|| s3_error!(MissingContentLength, "the request needs {name}"))?;
        let len = len.parse().map_err(|_| s3_error!(InvalidArgument, "{name} is not a number"))?;
        let frames = futures::stream::iter(body).flatten().map_err(body_error).boxed();
        Self::new(frames, len, Claims::all(headers)?, trailers)
    }

    /// The source of a copy.
    pub fn copy(source: Download) -> S3Result<Self> {
        let span = source.span();
        Self::new(source.map_err(translate).boxed(), span.end - span.start, Claims::default(), None)
    }

    fn new(
        frames: BoxStream<'static, S3Result<Bytes>>,
        declared_len: u64,
        claims: Claims,
        trailers: Option<TrailingHeaders>,
    ) -> S3Result<Self> {
        if declared_len > MAX_LEN {
            return Err(s3_error!(EntityTooLarge, "{declared_len} bytes are more than 5 GiB; send them in parts"));
        }
        let hasher = claims.algorithm().map(Hasher::new);
        Ok(Self { frames, declared_len, received_len: 0, claims, trailers, hasher })
    }

    /// Computes this checksum, if one is named, whether or not the request carries it.
    pub fn checksum_with(&mut self, algorithm: Option<Algorithm>) -> S3Result {
        let Some(algorithm) = algorithm else { return Ok(()) };
        if let Some(other) = self.claims.algorithm().filter(|claimed| *claimed != algorithm) {
            return Err(s3_error!(InvalidRequest, "the upload uses {}, not {}", algorithm.name(), other.name()));
        }
        self.hasher = Some(Hasher::new(algorithm));
        Ok(())
    }

    pub fn declared_len(&self) -> u64 {
        self.declared_len
    }

    pub fn reader(&mut self) -> impl AsyncRead + Send {
        let Self { frames, declared_len, received_len, hasher, .. } = self;
        StreamReader::new(frames.map(move |frame| {
            let frame = frame.map_err(io::Error::other)?;
            *received_len += frame.len() as u64;
            if received_len > declared_len {
                let error = s3_error!(IncompleteBody, "the body has more than its declared {declared_len} bytes");
                return Err(io::Error::other(error));
            }
            hasher.iter_mut().for_each(|hasher| hasher.update(&frame));
            Ok(frame)
        }))
    }

    /// Refuses what was read unless it is all that the request declared, and gives its checksum.
    pub fn verify(self, md5: &[u8]) -> S3Result<Option<Checksum>> {
        let Self { declared_len, received_len, .. } = self;
        if received_len != declared_len {
            return Err(s3_error!(IncompleteBody, "the body has {received_len} of its declared {declared_len} bytes"));
        }
        let computed = self.hasher.map(Hasher::finish);
        let trailers = self.trailers.and_then(|trailers| trailers.take()).unwrap_or_default();
        self.claims.confirm(md5, computed.as_ref(), &trailers)?;
        Ok(computed)
    }
}

/// The types of these errors are private to `s3s`, so only their text tells them apart.
fn body_error(error: StdError) -> S3Error {
    let text = error.to_string();
    if text.contains("Sha256Mismatch") {
        payload_mismatch()
    } else if text.contains("SignatureMismatch") {
        s3_error!(SignatureDoesNotMatch, "a chunk does not match its signature")
    } else {
        s3_error!(IncompleteBody, "the body is cut short or malformed ({text})")
    }
}
