//! Bounding the chunks of an `aws-chunked` body.
//!
//! `s3s` holds each chunk in memory until its last byte, however large it is declared to be, and
//! takes a body that ends between two chunks for a whole one.

use std::io;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use s3s::{S3Error, S3Result, s3_error};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use tokio_util::io::StreamReader;

const MAX_SIGNED_CHUNK_LEN: u64 = 8 << 20;
const MAX_LINE_LEN: u64 = 256;
const LINE_END: Bytes = Bytes::from_static(b"\r\n");

/// The same body in chunks of bounded size. Some SDKs send a whole object as one unsigned chunk,
/// so those are cut up as they arrive. A signed chunk cannot be, and is refused if it is too large.
pub fn bound(frames: impl Stream<Item = S3Result<Bytes>> + Send + 'static) -> impl Stream<Item = S3Result<Bytes>> {
    async_stream::try_stream! {
        let mut body = StreamReader::new(Box::pin(frames.map_err(io::Error::other)));
        loop {
            let Head { len: mut left, signature } = parse_head(&read_line(&mut body).await?)?;
            let signed = !signature.is_empty();
            if signed || left == 0 {
                yield format!("{left:x}{signature}\r\n").into();
            }
            if left == 0 {
                break;
            }
            while left > 0 {
                let piece = read_piece(&mut body, left).await?.ok_or_else(cut_short)?;
                left -= piece.len() as u64;
                if signed {
                    yield piece;
                } else {
                    yield format!("{:x}\r\n", piece.len()).into();
                    yield piece;
                    yield LINE_END;
                }
            }
            read_line(&mut body).await?.is_empty().then_some(()).ok_or_else(malformed)?;
            if signed {
                yield LINE_END;
            }
        }
        // `s3s` bounds the trailers itself.
        while let Some(trailers) = read_piece(&mut body, u64::MAX).await? {
            yield trailers;
        }
    }
}

/// A chunk's first line.
struct Head {
    len: u64,
    /// All that follows the length.
    signature: String,
}

fn parse_head(line: &str) -> S3Result<Head> {
    let (digits, signature) = line.split_at(line.find(';').unwrap_or(line.len()));
    let len = u64::from_str_radix(digits, 16).map_err(|_| malformed())?;
    if !signature.is_empty() && len > MAX_SIGNED_CHUNK_LEN {
        return Err(s3_error!(InvalidRequest, "a signed chunk may have {MAX_SIGNED_CHUNK_LEN} bytes, not {len}"));
    }
    Ok(Head { len, signature: signature.into() })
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

    async fn bounded(body: &str, frame_len: usize) -> S3Result<String> {
        let frames: Vec<_> = body.as_bytes().chunks(frame_len).map(|frame| Ok(Bytes::copy_from_slice(frame))).collect();
        let pieces: Vec<Bytes> = bound(stream::iter(frames)).try_collect().await?;
        Ok(String::from_utf8(pieces.concat()).unwrap())
    }

    #[tokio::test]
    async fn signed_chunks_pass_unchanged_however_they_arrive() {
        let body =
            "5;chunk-signature=a\r\nhe\r\no\r\n1;chunk-signature=b\r\n!\r\n0;chunk-signature=c\r\nname:value\r\n\r\n";
        for frame_len in 1..=body.len() {
            assert_eq!(bounded(body, frame_len).await.unwrap(), body);
        }
    }

    #[tokio::test]
    async fn an_unsigned_chunk_is_passed_on_before_it_ends() {
        let start = stream::iter([Ok(Bytes::from("140000000\r\nabc"))]).chain(stream::pending());
        let pieces: Vec<Bytes> = bound(start).take(3).try_collect().await.unwrap();
        assert_eq!(pieces.concat(), b"3\r\nabc\r\n");
    }

    #[tokio::test]
    async fn a_body_cut_anywhere_before_its_last_chunk_is_incomplete() {
        let body = "3\r\nabc\r\n2\r\nde\r\n0\r\n";
        for len in 0..body.len() {
            assert_eq!(*bounded(&body[..len], 4).await.unwrap_err().code(), S3ErrorCode::IncompleteBody, "{len}");
        }
    }

    #[tokio::test]
    async fn bad_framing_and_huge_signed_chunks_are_refused() {
        for body in ["800001;chunk-signature=a\r\n", "x\r\n", "1\nab", "1\r\nab\r\n0\r\n", &"0".repeat(300)] {
            assert_eq!(*bounded(body, 7).await.unwrap_err().code(), S3ErrorCode::InvalidRequest, "{body}");
        }
    }
}
