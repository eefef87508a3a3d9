//! Coalesces HTTP/2 frames into large writes. h2 writes and flushes each frame of 16 KiB by itself,
//! which costs a system call and, under TLS, a second record for its last nine bytes.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const CAPACITY: usize = 128 << 10;

/// A buffered writer that defers a flush which directly follows a write, and wakes the task
/// instead. Once h2 has the client's preface, it flushes whenever it is polled, so the buffer is
/// sent as soon as h2 has nothing to add.
pub struct CoalescingWriter<S> {
    stream: S,
    /// Freed once it is sent, so that an idle connection holds none.
    buffer: Vec<u8>,
    sent: usize,
    /// Whether there has been a write since the last flush.
    has_grown: bool,
}

impl<S: AsyncWrite + Unpin> CoalescingWriter<S> {
    pub fn new(stream: S) -> Self {
        Self {
            stream,
            buffer: Vec::new(),
            sent: 0,
            has_grown: false,
        }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.buffer.len() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.buffer[self.sent..]))?
            {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.sent += count,
            }
        }
        self.buffer = Vec::new();
        self.sent = 0;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for CoalescingWriter<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for CoalescingWriter<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(buffer)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.buffer.len() == CAPACITY {
            ready!(self.poll_send(context))?;
        }
        let Self {
            buffer, has_grown, ..
        } = &mut *self;
        let before = buffer.len();
        buffer.reserve_exact(CAPACITY - before);
        for part in parts {
            let free = CAPACITY - buffer.len();
            buffer.extend_from_slice(&part[..part.len().min(free)]);
        }
        *has_grown = true;
        Poll::Ready(Ok(buffer.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.has_grown) {
            context.waker().wake_by_ref();
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn bytes_are_sent_on_a_full_buffer_a_second_flush_or_shutdown() {
        let mut writer = CoalescingWriter::new(Vec::new());
        let bytes = Vec::from_iter((0..200_000).map(|at| at as u8));
        for frame in bytes.chunks(16_393) {
            writer.write_all(frame).await.unwrap();
            writer.flush().await.unwrap();
        }
        assert_eq!(writer.stream.len(), CAPACITY);
        writer.flush().await.unwrap();
        assert!(writer.stream == bytes && writer.buffer.capacity() == 0);
        writer.write_all(b"end").await.unwrap();
        writer.shutdown().await.unwrap();
        assert!(writer.stream.ends_with(b"end"));
    }
}
