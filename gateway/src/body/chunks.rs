//! Decoding an `aws-chunked` body.
//!
//! A chunk's bytes are passed on as they arrive, and its signature is checked at its end. So a chunk of any size
//! takes no memory. That is safe because nothing is published before the whole body has been read.

use std::io;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Error, S3Result, s3_error};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use tokio_util::io::StreamReader;

use super::Trailers;
use crate::{auth::ChunkSigner, error::malformed_trailers};

const MAX_LINE_LEN: u64 = 256;
const MAX_TRAILERS_LEN: usize = 4 << 10;
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

/// The bytes in the chunks. `signer` is there if they have to be signed.
pub fn decode(
    frames: impl Stream<Item = S3Result<Bytes>> + Send + 'static,
    mut signer: Option<ChunkSigner>,
    trailers: Trailers,
) -> impl Stream<Item = S3Result<Bytes>> {
    async_stream::try_stream! {
        let mut body = StreamReader::new(Box::pin(frames.map_err(io::Error::other)));
        loop {
            let head = parse_header(&read_line(&mut body).await?)?;
            let mut hasher = Sha256::new();
            let mut left = head.len;
            while left > 0 {
                let piece = read_piece(&mut body, left).await?.ok_or_else(cut_short)?;
                left -= piece.len() as u64;
                if signer.is_some() {
                    hasher.update(&piece);
                }
                yield piece;
            }
            if let Some(signer) = &mut signer {
                signer.check_chunk(&hasher.finalize(), &head.signature)?;
            }
            if head.len == 0 {
                break;
            }
            read_line(&mut body).await?.is_empty().then_some(()).ok_or_else(malformed)?;
        }
        let mut rest = Vec::new();
        body.take(MAX_TRAILERS_LEN as u64 + 1).read_to_end(&mut rest).await.map_err(unwrap_error)?;
        let parsed = parse_trailers(&rest, signer)?;
        trailers.get_or_init(|| parsed);
    }
}

/// A chunk's first line.
struct ChunkHeader {
    len: u64,
    /// Empty if it has none.
    signature: String,
}

fn parse_header(line: &str) -> S3Result<ChunkHeader> {
    let mut fields = line.split(';').map(str::trim);
    let len = u64::from_str_radix(fields.next().unwrap_or_default(), 16).map_err(|_| malformed())?;
    let signature = fields.find_map(|field| field.strip_prefix("chunk-signature=")).unwrap_or_default();
    Ok(ChunkHeader { len, signature: signature.into() })
}

/// SDKs differ in their line ends here, and in the empty lines that they add.
fn parse_trailers(bytes: &[u8], signer: Option<ChunkSigner>) -> S3Result<HeaderMap> {
    let text =
        str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_TRAILERS_LEN).ok_or_else(malformed_trailers)?;
    let mut trailers = HeaderMap::new();
    let mut signed_text = String::new();
    let mut signature = "";
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (name, value) = line.split_once(':').ok_or_else(malformed_trailers)?;
        let name = HeaderName::try_from(name).map_err(|_| malformed_trailers())?;
        if name == TRAILER_SIGNATURE {
            signature = value.trim();
            continue;
        }
        signed_text += &format!("{name}:{}\n", value.trim());
        trailers.append(name, HeaderValue::try_from(value.trim()).map_err(|_| malformed_trailers())?);
    }
    if let Some(mut signer) = signer.filter(|_| !trailers.is_empty()) {
        signer.check_trailers(&signed_text, signature)?;
    }
    Ok(trailers)
}

async fn read_line(body: &mut (impl AsyncBufRead + Unpin)) -> S3Result<String> {
    let mut line = Vec::new();
    let len = body.take(MAX_LINE_LEN).read_until(b'\n', &mut line).await.map_err(unwrap_error)?;
    if !line.ends_with(b"\n") && (len as u64) < MAX_LINE_LEN {
        return Err(cut_short());
    }
    line.strip_suffix(b"\r\n").and_then(|line| str::from_utf8(line).ok()).map(str::to_owned).ok_or_else(malformed)
}

/// Up to `limit` of the bytes that have arrived; none at the end of the body.
async fn read_piece(body: &mut (impl AsyncBufRead + Unpin), limit: u64) -> S3Result<Option<Bytes>> {
    let arrived = body.fill_buf().await.map_err(unwrap_error)?;
    let piece = Bytes::copy_from_slice(&arrived[..limit.min(arrived.len() as u64) as usize]);
    body.consume(piece.len());
    Ok(Some(piece).filter(|piece| !piece.is_empty()))
}

fn unwrap_error(error: io::Error) -> S3Error {
    error.downcast().unwrap_or_else(S3Error::internal_error)
}

fn cut_short() -> S3Error {
    s3_error!(IncompleteBody, "the body ends before its last chunk")
}

fn malformed() -> S3Error {
    s3_error!(InvalidRequest, "the body is not in aws-chunked encoding")
}

#[cfg(test)]
mod tests {
    use futures::{StreamExt, stream};
    use s3s::S3ErrorCode;

    use super::*;

    async fn decoded(body: &str, frame_len: usize) -> S3Result<(String, HeaderMap)> {
        let frames: Vec<_> = body.as_bytes().chunks(frame_len).map(|frame| Ok(Bytes::copy_from_slice(frame))).collect();
        let trailers = Trailers::default();
        let pieces: Vec<Bytes> = decode(stream::iter(frames), None, trailers.clone()).try_collect().await?;
        Ok((String::from_utf8(pieces.concat()).unwrap(), trailers.get().unwrap().clone()))
    }

    #[tokio::test]
    async fn chunks_and_trailers_are_read_however_they_arrive() {
        let body = "5\r\nhe\r\no\r\n1;extension=1\r\n!\r\n0\r\nName: value\n\r\n\r\n";
        for frame_len in 1..=body.len() {
            let (data, trailers) = decoded(body, frame_len).await.unwrap();
            assert_eq!((&*data, trailers["name"].to_str().unwrap()), ("he\r\no!", "value"));
        }
    }

    #[tokio::test]
    async fn a_chunk_is_passed_on_before_it_ends() {
        let start = stream::iter([Ok(Bytes::from("140000000\r\nabc"))]).chain(stream::pending());
        let pieces: Vec<Bytes> = decode(start, None, Trailers::default()).take(1).try_collect().await.unwrap();
        assert_eq!(pieces.concat(), b"abc");
    }

    #[tokio::test]
    async fn a_body_cut_anywhere_before_its_last_chunk_is_incomplete() {
        let body = "3\r\nabc\r\n2\r\nde\r\n0\r\n";
        for len in 0..body.len() {
            assert_eq!(*decoded(&body[..len], 4).await.unwrap_err().code(), S3ErrorCode::IncompleteBody, "{len}");
        }
    }

    #[tokio::test]
    async fn bad_framing_is_refused() {
        for body in ["x\r\n", "1\nab", "1\r\nab\r\n0\r\n", &"0".repeat(300)] {
            assert_eq!(*decoded(body, 7).await.unwrap_err().code(), S3ErrorCode::InvalidRequest, "{body}");
        }
    }
}
