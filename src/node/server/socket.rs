//! The TCP socket under hyper. hyper passes body buffers through untouched, so a buffer that lies
//! in the arena is recognised here and sent without a copy.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::node::conn_state::{ConnState, Stage};
use crate::store::{Arena, SplicePipe};

/// Below this size, copying the body in the same system call as the headers is cheaper than a
/// second call.
const MIN_ZERO_COPY: usize = 16 << 10;
/// Up to this, joining a response's buffers is cheaper than having the kernel gather them.
const MAX_JOINED: usize = 4 << 10;

thread_local! {
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// A connection to a viewer or a peer, which sends cached bytes with zero copy.
pub struct Socket {
    stream: TcpStream,
    /// `None` turns zero-copy sends off.
    arena: Option<Arc<Arena>>,
    conn_state: Arc<ConnState>,
    resets_on_close: bool,
    /// Whether the kernel is holding back the end of the last write, to fill a packet with the next
    /// one.
    holds_back: bool,
}

impl Socket {
    pub fn new(stream: TcpStream, arena: Option<Arc<Arena>>, conn_state: Arc<ConnState>) -> Self {
        Self {
            stream,
            arena,
            conn_state,
            resets_on_close: false,
            holds_back: false,
        }
    }

    /// A socket for the peer port. That port has its own timeouts, so no timer reads this socket's
    /// [`ConnState`].
    pub fn to_peer(stream: TcpStream, arena: Option<Arc<Arena>>) -> Self {
        Self::new(stream, arena, Arc::new(ConnState::new(Arc::default())))
    }

    /// Returns the number of bytes sent, and whether the kernel was told that more will follow.
    fn send(&self, buffers: &[IoSlice<'_>]) -> io::Result<(usize, bool)> {
        let socket = SockRef::from(&self.stream);
        let first_in_arena = self.arena.as_ref().and_then(|arena| {
            let position = buffers
                .iter()
                .position(|buffer| buffer.len() >= MIN_ZERO_COPY && arena.holds(buffer))?;
            Some((arena, position))
        });
        match first_in_arena {
            Some((arena, 0)) => {
                let more_follows = buffers.len() > 1 || self.conn_state.is(Stage::Responding);
                let sent = SplicePipe::send(arena, &self.stream, &buffers[0], more_follows)?;
                Ok((sent, more_follows))
            }
            // The headers are sent at once. Holding them back for the body saves a packet, but
            // costs more when measured.
            Some((_, position)) => Ok((socket.send_vectored(&buffers[..position])?, false)),
            None if buffers.iter().map(|buffer| buffer.len()).sum::<usize>() <= MAX_JOINED => {
                JOINED.with_borrow_mut(|joined| {
                    joined.clear();
                    for buffer in buffers {
                        joined.extend_from_slice(buffer);
                    }
                    Ok((socket.send(joined)?, false))
                })
            }
            None => Ok((socket.send_vectored(buffers)?, false)),
        }
    }

    fn reset_on_close(&mut self, resets: bool) {
        if self.resets_on_close != resets {
            self.resets_on_close = resets;
            let _ = SockRef::from(&self.stream).set_linger(resets.then_some(Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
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
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // SO_LINGER is set in advance, so that the reset happens even if the process is killed.
        if self.conn_state.must_reset.load(Relaxed) {
            self.reset_on_close(true);
        }
        loop {
            let readiness = self.stream.poll_write_ready(context)?;
            if readiness.is_pending() {
                self.conn_state.set_blocked(true);
                return Poll::Pending;
            }
            match self
                .stream
                .try_io(Interest::WRITABLE, || self.send(buffers))
            {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                sent => {
                    self.conn_state.set_blocked(false);
                    let (sent, holds_back) = sent?;
                    self.holds_back = holds_back;
                    return Poll::Ready(Ok(sent));
                }
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.holds_back
            && (self.conn_state.body_pending.load(Relaxed)
                || !self.conn_state.is(Stage::Responding))
        {
            self.holds_back = false;
            // Setting TCP_NODELAY again makes the kernel send what it has held back.
            self.stream.set_nodelay(true)?;
        }
        Poll::Ready(Ok(()))
    }

    /// hyper calls this only after a complete response.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.reset_on_close(false);
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl Drop for Socket {
    /// Resets a stalled connection. The kernel would otherwise hold its unsent bytes for minutes.
    fn drop(&mut self) {
        if self.conn_state.is_blocked() {
            self.reset_on_close(true);
        }
    }
}
