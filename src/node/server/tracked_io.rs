//! Watches the bytes of an HTTP/1 connection, above any TLS.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::framing::ContentLengthSniffer;
use crate::node::conn_state::{ConnState, Stage};

/// hyper's buffer never shrinks, so a connection whose request headers were larger than this is not
/// reused.
const LARGE_HEADER_BYTES: usize = 16 << 10;

/// An I/O wrapper that records in [`ConnState`] when a request begins and when its response has
/// been written.
pub struct TrackedIo<S> {
    stream: S,
    conn_state: Arc<ConnState>,
    sniffer: ContentLengthSniffer,
    header_bytes: usize,
}

impl<S> TrackedIo<S> {
    pub fn new(stream: S, conn_state: Arc<ConnState>) -> Self {
        Self {
            stream,
            conn_state,
            sniffer: ContentLengthSniffer::default(),
            header_bytes: 0,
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
        if self.conn_state.is(Stage::Idle) {
            self.conn_state.enter(Stage::Reading);
            self.sniffer = ContentLengthSniffer::default();
            self.header_bytes = 0;
        }
        if self.conn_state.is(Stage::Reading) {
            self.sniffer.feed(&buffer.filled()[before..]);
            self.header_bytes += buffer.filled().len() - before;
            self.conn_state
                .had_content_length
                .store(self.sniffer.found, Relaxed);
            self.conn_state
                .had_large_headers
                .store(self.header_bytes > LARGE_HEADER_BYTES, Relaxed);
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
        if self.conn_state.is(Stage::Flushing) {
            self.conn_state.enter(Stage::Idle);
            self.conn_state.had_content_length.store(false, Relaxed);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
