//! The TCP socket under hyper.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

use crate::node::conn_state::{ConnState, Stage};
use crate::store::{Sent, ZeroCopy, unacknowledged_bytes};

/// Up to this, joining a response's buffers is cheaper than having the kernel gather them.
const MAX_JOINED: usize = 4 << 10;

const DRAIN_CHECK_INTERVAL: Duration = Duration::from_millis(500);

thread_local! {
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// A connection to a viewer or a peer, which sends cached bytes with zero copy.
pub struct Socket {
    stream: TcpStream,
    /// `None` turns zero-copy sends off.
    zero_copy: Option<ZeroCopy>,
    is_shut_down: bool,
    conn_state: Arc<ConnState>,
    resets_on_close: bool,
    /// Whether the kernel is holding back the end of the last write, to fill a packet with the next
    /// one.
    holds_back: bool,
    /// While writes are blocked: when to look again at the unacknowledged bytes, and their last count.
    drain_check: Option<(Pin<Box<Sleep>>, usize)>,
}

impl Socket {
    pub fn new(stream: TcpStream, zero_copy: Option<ZeroCopy>, conn_state: Arc<ConnState>) -> Self {
        Self {
            stream,
            zero_copy,
            is_shut_down: false,
            conn_state,
            resets_on_close: false,
            holds_back: false,
            drain_check: None,
        }
    }

    /// A socket for the peer port. That port has its own timeouts, so no timer reads this socket's
    /// [`ConnState`].
    pub fn to_peer(stream: TcpStream, zero_copy: ZeroCopy) -> Self {
        Self::new(
            stream,
            Some(zero_copy),
            Arc::new(ConnState::new(Arc::default())),
        )
    }

    /// Sends as much as the socket takes now. Returns `None` if the caller must poll again.
    fn try_send(&mut self, buffers: &[IoSlice<'_>]) -> io::Result<Option<usize>> {
        let Self {
            stream,
            zero_copy,
            conn_state,
            holds_back,
            ..
        } = self;
        let socket = SockRef::from(&*stream);
        let sent = stream.try_io(Interest::WRITABLE, || {
            let sent = match zero_copy {
                Some(zero_copy) => {
                    zero_copy.send(&socket, buffers, conn_state.is(Stage::Responding))?
                }
                None => Sent::NotCached,
            };
            Ok(match sent {
                Sent::Bytes { count, holds_back } => Some((count, holds_back)),
                Sent::NotCached => Some((copy(&socket, buffers)?, false)),
                Sent::Reloading => None,
            })
        });
        match sent {
            Ok(None) => Ok(None),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Ok(Some((count, is_held_back))) => {
                conn_state.set_blocked(false);
                *holds_back = is_held_back;
                Ok(Some(count))
            }
            Err(cause) => {
                conn_state.set_blocked(false);
                Err(cause)
            }
        }
    }

    /// Ready once the socket holds no page that it was lent.
    fn poll_loans(&mut self, context: &mut Context<'_>) -> Poll<()> {
        match &mut self.zero_copy {
            Some(zero_copy) => zero_copy.poll_loans(&SockRef::from(&self.stream), context),
            None => Poll::Ready(()),
        }
    }

    /// Notes the viewer's progress while writes are blocked. A socket becomes writable only once
    /// megabytes have left it, and until then a slow viewer would look like one who has paused.
    fn watch_draining(&mut self, context: &mut Context<'_>) {
        let Some(progress) = self.conn_state.progress.lock().upgrade() else {
            return;
        };
        loop {
            if let Some((timer, _)) = &mut self.drain_check
                && timer.as_mut().poll(context).is_pending()
            {
                return;
            }
            let queued = unacknowledged_bytes(&SockRef::from(&self.stream));
            if self
                .drain_check
                .as_ref()
                .is_some_and(|(_, before)| queued != *before)
            {
                progress.note();
            }
            self.drain_check = Some((Box::pin(sleep(DRAIN_CHECK_INTERVAL)), queued));
        }
    }

    fn reset_on_close(&mut self, resets: bool) {
        if self.resets_on_close != resets {
            self.resets_on_close = resets;
            let _ = SockRef::from(&self.stream).set_linger(resets.then_some(Duration::ZERO));
        }
    }
}

fn copy(socket: &socket2::Socket, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
    if buffers.iter().map(|buffer| buffer.len()).sum::<usize>() > MAX_JOINED {
        return socket.send_vectored(buffers);
    }
    JOINED.with_borrow_mut(|joined| {
        joined.clear();
        for buffer in buffers {
            joined.extend_from_slice(buffer);
        }
        socket.send(joined)
    })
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
            if let Some(zero_copy) = &mut self.zero_copy {
                ready!(zero_copy.poll_ready(context))?;
            }
            let readiness = self.stream.poll_write_ready(context)?;
            if readiness.is_pending() {
                self.conn_state.set_blocked(true);
                let _ = self.poll_loans(context);
                self.watch_draining(context);
                return Poll::Pending;
            }
            if let Some(sent) = self.try_send(buffers)? {
                return Poll::Ready(Ok(sent));
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let _ = self.poll_loans(context);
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

    /// hyper calls this only after a complete response. The socket stays open while it holds lent
    /// pages, or they would no longer be counted.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_shut_down {
            self.reset_on_close(false);
            ready!(Pin::new(&mut self.stream).poll_shutdown(context))?;
            self.is_shut_down = true;
        }
        let Self {
            stream, zero_copy, ..
        } = &mut *self;
        // The viewer closes its side once it has read everything.
        if let Some(zero_copy) = zero_copy
            && stream.poll_read_ready(context).is_ready()
        {
            zero_copy.end_finished_loans(&SockRef::from(&*stream));
        }
        self.poll_loans(context).map(Ok)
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
