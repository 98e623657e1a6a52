//! The bytes of a new object or part, counted and checksummed on their way to the cluster.

use std::{io, ops::RangeInclusive};

use futures::{StreamExt, TryStreamExt};
use http::HeaderMap;
use regrow_client::Download;
use s3s::{S3Error, S3Result, s3_error};
use tokio::io::AsyncRead;
use tokio_util::io::StreamReader;

use crate::{
    body::{Frames, Length, Payload, Trailers},
    checksum::{Algorithm, Checksum, Claims, Hasher},
    error::translate,
};

/// S3's limit on one put, part or copy.
const MAX_LEN: u64 = 5 << 30;

pub struct Intake<'a> {
    frames: Frames<'a>,
    extent: Extent,
    received_len: u64,
    claims: Claims,
    trailers: Trailers,
    hasher: Option<Hasher>,
}

/// How many bytes there have to be.
enum Extent {
    Declared(u64),
    Within(RangeInclusive<u64>),
}

impl<'a> Intake<'a> {
    /// A request's body.
    pub fn body(payload: Option<Payload<'a>>, headers: &HeaderMap) -> S3Result<Self> {
        let payload = payload.ok_or_else(|| s3_error!(InternalError, "the request was admitted without its body"))?;
        let extent = match payload.len {
            Length::Declared(len) => Extent::Declared(len),
            Length::Open => Extent::Within(0..=MAX_LEN),
            Length::Unstated => {
                return Err(s3_error!(MissingContentLength, "the request needs a Content-Length, or a chunked body"));
            }
        };
        Self::new(payload.frames, extent, Claims::all(headers)?, payload.trailers)
    }

    /// The file of a form, whose policy allows these sizes.
    pub fn file(frames: Frames<'a>, sizes: RangeInclusive<u64>, headers: &HeaderMap) -> S3Result<Self> {
        let extent = Extent::Within(*sizes.start()..=MAX_LEN.min(*sizes.end()));
        Self::new(frames, extent, Claims::all(headers)?, Trailers::default())
    }

    /// The source of a copy.
    pub fn copy(source: Download) -> S3Result<Self> {
        let span = source.span();
        let extent = Extent::Declared(span.end - span.start);
        Self::new(source.map_err(translate).boxed(), extent, Claims::default(), Trailers::default())
    }

    fn new(frames: Frames<'a>, extent: Extent, claims: Claims, trailers: Trailers) -> S3Result<Self> {
        if extent.greatest_len() > MAX_LEN {
            return Err(s3_error!(
                EntityTooLarge,
                "{} bytes are more than 5 GiB; send them in parts",
                extent.greatest_len()
            ));
        }
        let hasher = claims.algorithm().map(Hasher::new);
        Ok(Self { frames, extent, received_len: 0, claims, trailers, hasher })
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

    pub fn declared_len(&self) -> Option<u64> {
        if let Extent::Declared(len) = self.extent { Some(len) } else { None }
    }

    pub fn greatest_len(&self) -> u64 {
        self.extent.greatest_len()
    }

    pub fn reader(&mut self) -> impl AsyncRead + Send {
        let Self { frames, extent, received_len, hasher, .. } = self;
        StreamReader::new(frames.map(move |frame| {
            let frame = frame.map_err(io::Error::other)?;
            *received_len += frame.len() as u64;
            if *received_len > extent.greatest_len() {
                return Err(io::Error::other(extent.exceeded()));
            }
            hasher.iter_mut().for_each(|hasher| hasher.update(&frame));
            Ok(frame)
        }))
    }

    /// Refuses what was read unless it is all that the request declared, and gives its checksum.
    pub fn verify(self, md5: &[u8]) -> S3Result<Option<Checksum>> {
        self.extent.check_is_reached(self.received_len)?;
        let computed = self.hasher.map(Hasher::finish);
        self.claims.confirm(md5, computed.as_ref(), &self.trailers)?;
        Ok(computed)
    }
}

impl Extent {
    fn greatest_len(&self) -> u64 {
        match self {
            Self::Declared(len) => *len,
            Self::Within(sizes) => *sizes.end(),
        }
    }

    fn exceeded(&self) -> S3Error {
        match self {
            Self::Declared(len) => s3_error!(IncompleteBody, "the body has more than its declared {len} bytes"),
            Self::Within(sizes) => s3_error!(EntityTooLarge, "this upload may have {} bytes at most", sizes.end()),
        }
    }

    fn check_is_reached(&self, received_len: u64) -> S3Result {
        match self {
            Self::Declared(len) if received_len < *len => {
                Err(s3_error!(IncompleteBody, "the body has {received_len} of its declared {len} bytes"))
            }
            Self::Within(sizes) if received_len < *sizes.start() => Err(s3_error!(
                EntityTooSmall,
                "this upload needs at least {} bytes, and has {received_len}",
                sizes.start()
            )),
            _ => Ok(()),
        }
    }
}
