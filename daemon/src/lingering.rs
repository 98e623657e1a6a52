//! Refusing a request without losing the answer.
//!
//! The kernel resets a connection that is closed with bytes unread, and HTTP/2 resets such a stream. A client that is
//! still sending its body would then see that reset, and never the refusal that has been waiting for it.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use axum::body::{Body, Bytes, HttpBody};
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    sync::oneshot,
    time::timeout,
};

const MAX_LINGER: Duration = Duration::from_secs(30);
const MAX_SILENCE: Duration = Duration::from_secs(5);
const DISCARD_BUFFER_LEN: usize = 64 << 10;

/// A connection that is not closed when it is dropped, but handed to its [`LingeringClose`].
pub(crate) struct LentStream(Option<(TcpStream, oneshot::Sender<TcpStream>)>);

pub(crate) struct LingeringClose(oneshot::Receiver<TcpStream>);

pub(crate) fn lend(stream: TcpStream) -> (LentStream, LingeringClose) {
    let (lender, returned) = oneshot::channel();
    (LentStream(Some((stream, lender))), LingeringClose(returned))
}

impl LingeringClose {
    /// Ends the sending side, and discards what arrives until the peer has ended its own.
    pub async fn close(self) {
        let discard = async {
            let mut stream = self.0.await.map_err(io::Error::other)?;
            stream.shutdown().await?;
            let mut buffer = Vec::with_capacity(DISCARD_BUFFER_LEN);
            while timeout(MAX_SILENCE, stream.read_buf(&mut buffer)).await?? > 0 {
                buffer.clear();
            }
            io::Result::Ok(())
        };
        let _closed_either_way = timeout(MAX_LINGER, discard).await;
    }
}

impl LentStream {
    fn stream(self: Pin<&mut Self>) -> Pin<&mut TcpStream> {
        let (stream, _) = self.get_mut().0.as_mut().expect("it is taken only on drop");
        Pin::new(stream)
    }
}

impl Drop for LentStream {
    fn drop(&mut self) {
        if let Some((stream, lender)) = self.0.take() {
            let _or_closed_at_once = lender.send(stream);
        }
    }
}

impl AsyncRead for LentStream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_read(context, buffer)
    }
}

impl AsyncWrite for LentStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.stream().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(context)
    }
}

/// The body of an HTTP/2 request. When it is dropped, what is left of it is read and discarded.
pub struct LingeringBody(pub Body);

impl HttpBody for LingeringBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.0).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl Drop for LingeringBody {
    fn drop(&mut self) {
        if self.0.is_end_stream() {
            return;
        }
        let mut rest = std::mem::take(&mut self.0);
        let discard = async move { while let Ok(Some(Ok(_))) = timeout(MAX_SILENCE, rest.frame()).await {} };
        tokio::spawn(timeout(MAX_LINGER, discard));
    }
}
