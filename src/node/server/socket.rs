//! A viewer's or a peer's socket as hyper sees it. hyper hands over body buffers untouched, so one that
//! lies in the arena is recognised here and sent without a copy.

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

use super::conn_state::{ConnState, Stage};
use crate::store::{Arena, SplicePipe};

/// Below this, a copy in the same call as the head is cheaper than a second call.
const MIN_ZERO_COPY: usize = 16 << 10;
/// Up to this, joining a response's buffers is cheaper than having the kernel gather them.
const MAX_JOINED: usize = 4 << 10;

thread_local! {
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub struct Socket {
    stream: TcpStream,
    arena: Option<Arc<Arena>>,
    activity: Arc<ConnState>,
    resets_on_close: bool,
    /// The kernel is keeping the end of the last write, to fill a packet with what follows.
    holds_back: bool,
}

impl Socket {
    pub fn new(stream: TcpStream, arena: Option<Arc<Arena>>, activity: Arc<ConnState>) -> Self {
        Self {
            stream,
            arena,
            activity,
            resets_on_close: false,
            holds_back: false,
        }
    }

    /// The peer port keeps its own time, so nothing reads this socket's activity.
    pub fn to_peer(stream: TcpStream, arena: Option<Arc<Arena>>) -> Self {
        Self::new(stream, arena, Arc::new(ConnState::new(Arc::default())))
    }

    /// Also tells whether the kernel was asked to wait for more.
    fn send(&self, buffers: &[IoSlice<'_>]) -> io::Result<(usize, bool)> {
        let socket = SockRef::from(&self.stream);
        let mapped = self.arena.as_ref().and_then(|arena| {
            Some((
                arena,
                buffers
                    .iter()
                    .position(|buffer| buffer.len() >= MIN_ZERO_COPY && arena.holds(buffer))?,
            ))
        });
        match mapped {
            Some((arena, 0)) => {
                let more_follows = buffers.len() > 1 || self.activity.is(Stage::Answering);
                Ok((
                    SplicePipe::send(arena, &self.stream, &buffers[0], more_follows)?,
                    more_follows,
                ))
            }
            // The head leaves at once. Holding it back for the body saves a packet, but measures dearer.
            Some((_, position)) => Ok((socket.send_vectored(&buffers[..position])?, false)),
            None if buffers.iter().map(|buffer| buffer.len()).sum::<usize>() <= MAX_JOINED => {
                JOINED.with_borrow_mut(|joined| {
                    joined.clear();
                    buffers
                        .iter()
                        .for_each(|buffer| joined.extend_from_slice(buffer));
                    Ok((socket.send(joined)?, false))
                })
            }
            None => Ok((socket.send_vectored(buffers)?, false)),
        }
    }

    fn reset_on_close(&mut self, resets: bool) {
        if std::mem::replace(&mut self.resets_on_close, resets) != resets {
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
        // Set ahead, so that it holds even if the process is killed.
        if self.activity.must_reset.load(Relaxed) {
            self.reset_on_close(true);
        }
        loop {
            let readiness = self.stream.poll_write_ready(context)?;
            if readiness.is_pending() {
                self.activity.set_blocked(true);
                return Poll::Pending;
            }
            match self
                .stream
                .try_io(Interest::WRITABLE, || self.send(buffers))
            {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                sent => {
                    self.activity.set_blocked(false);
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
            && (self.activity.body_pending.load(Relaxed) || !self.activity.is(Stage::Answering))
        {
            self.holds_back = false;
            // Setting it again sends what is waiting.
            self.stream.set_nodelay(true)?;
        }
        Poll::Ready(Ok(()))
    }

    /// hyper calls this only after a response that is whole.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.reset_on_close(false);
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl Drop for Socket {
    /// The kernel would otherwise hold a stalled viewer's bytes for minutes more.
    fn drop(&mut self) {
        if self.activity.is_blocked() {
            self.reset_on_close(true);
        }
    }
}
