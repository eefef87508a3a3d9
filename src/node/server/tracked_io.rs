//! The bytes of an HTTP/1 connection, above any TLS. They tell when a request begins and a response has left.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::conn_state::{ConnState, Stage};
use super::framing::ContentLengthSniffer;

/// hyper's buffer never shrinks, so a connection that has taken a larger head is not kept.
const LARGE_HEAD: usize = 16 << 10;

pub struct TrackedIo<S> {
    stream: S,
    activity: Arc<ConnState>,
    head: ContentLengthSniffer,
    head_bytes: usize,
}

impl<S> TrackedIo<S> {
    pub fn new(stream: S, activity: Arc<ConnState>) -> Self {
        Self {
            stream,
            activity,
            head: ContentLengthSniffer::default(),
            head_bytes: 0,
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for TrackedIo<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if self.activity.is(Stage::Idle) {
            self.activity.enter(Stage::Reading);
            (self.head, self.head_bytes) = Default::default();
        }
        if self.activity.is(Stage::Reading) {
            self.head.see(&buffer.filled()[before..]);
            self.head_bytes += buffer.filled().len() - before;
            self.activity.stated_length.store(self.head.found, Relaxed);
            self.activity
                .had_large_headers
                .store(self.head_bytes > LARGE_HEAD, Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for TrackedIo<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, buffer)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, buffers)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper calls this whenever its buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        if self.activity.is(Stage::Flushing) {
            self.activity.enter(Stage::Idle);
            self.activity.stated_length.store(false, Relaxed);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
