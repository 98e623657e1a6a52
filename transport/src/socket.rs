//! A connection that sends what belongs together in one write.
//!
//! HTTP/2 flushes after each frame of data, so the smallest call or answer would take two or three
//! writes, and each of those wakes the peer. Here a flush first lets the writer add what it has ready.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

/// Longer writes go straight to the kernel.
const BUFFER_LEN: usize = 12 << 10;

/// A connection whose short writes are joined.
#[derive(Debug)]
pub struct Socket<S> {
    stream: BufWriter<S>,
    /// What the buffer held when a flush last gave the writer another turn.
    len_at_last_turn: usize,
}

impl<S: AsyncWrite> Socket<S> {
    /// Takes over a connection, which should send each write at once.
    pub fn new(stream: S) -> Self {
        Self { stream: BufWriter::with_capacity(BUFFER_LEN, stream), len_at_last_turn: 0 }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// The writer gets further turns for as long as it uses them. A full buffer is sent regardless.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let buffered = self.stream.buffer().len();
        if buffered > self.len_at_last_turn {
            self.len_at_last_turn = buffered;
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let flushed = Pin::new(&mut self.stream).poll_flush(context);
        self.len_at_last_turn = self.stream.buffer().len();
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn a_flush_waits_for_the_writer_until_it_has_nothing_to_add() {
        let mut socket = Socket::new(Vec::new());
        for frame in ["headers", "data", "trailers"] {
            socket.write_all(frame.as_bytes()).await.unwrap();
            assert!(socket.flush().now_or_never().is_none());
            assert!(socket.stream.get_ref().is_empty());
        }
        assert!(socket.flush().now_or_never().is_some());
        assert_eq!(socket.stream.get_ref(), b"headersdatatrailers");

        socket.write_all(b"!").await.unwrap();
        socket.flush().await.unwrap();
        assert!(socket.stream.get_ref().ends_with(b"!"), "a flush that is awaited ends by itself");
    }
}
