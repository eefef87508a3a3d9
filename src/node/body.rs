//! The body of a response to a viewer.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use http_body::{Frame, SizeHint};
use tokio::time::{Instant, timeout_at};

use super::conn_state::{ConnState, Stage};
use super::limiters::OpenRequest;
use super::tunnel::Tunnel;
use crate::store::Progress;
use crate::telemetry::Entry;

/// The error of a body that cannot be completed. It makes hyper drop the connection without
/// finishing the response, so the viewer sees that the body is truncated.
#[derive(Debug, thiserror::Error)]
#[error("the body was aborted")]
pub struct BodyAborted;

pub type Chunks = BoxStream<'static, Result<Bytes, BodyAborted>>;

/// A chunk, and something that must last until the chunk has been written.
struct Holding<T>(
    Bytes,
    #[expect(dead_code, reason = "it is only dropped")] Arc<T>,
);

impl<T> AsRef<[u8]> for Holding<T> {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A response body: bytes in memory, a stream, or a tunnel.
pub enum Body {
    Whole(Bytes),
    Stream(Streaming),
    /// The body of a 101 response, after which the connection no longer carries HTTP.
    Tunnel(Box<Tunnel>),
}

/// A body whose bytes arrive over time.
pub struct Streaming {
    stream: Chunks,
    /// The bytes still to come, if that is known.
    pub remaining: Option<u64>,
    /// The HTTP/1 connection's state, which the body updates when it has to wait and when it ends.
    pub conn_state: Option<Arc<ConnState>>,
    /// Where to note that the viewer is reading, if a fill may be waiting for it.
    pub progress: Weak<Progress>,
    /// The access log entry, which is written when the body is dropped.
    entry: Option<Box<Entry>>,
}

impl Body {
    pub const EMPTY: Self = Self::Whole(Bytes::new());

    pub fn stream<E>(
        stream: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
        length: Option<u64>,
    ) -> Self {
        Self::Stream(Streaming {
            stream: stream.map_err(|_| BodyAborted).boxed(),
            remaining: length,
            conn_state: None,
            progress: Weak::new(),
            entry: None,
        })
    }

    /// Sends the same bytes through another stream. An empty body and a tunnel stay as they are.
    pub fn map_chunks(self, change: impl FnOnce(Chunks) -> Chunks) -> Self {
        match self {
            Self::Whole(bytes) if !bytes.is_empty() => {
                let length = bytes.len() as u64;
                Self::stream(change(stream::iter([Ok(bytes)]).boxed()), Some(length))
            }
            Self::Stream(mut streaming) => {
                let chunks = std::mem::replace(&mut streaming.stream, stream::empty().boxed());
                streaming.stream = change(chunks);
                Self::Stream(streaming)
            }
            other => other,
        }
    }

    /// Keeps `open` until the body's last byte has been written, or its tunnel has closed.
    pub fn holding(mut self, open: OpenRequest) -> Self {
        if let Self::Tunnel(tunnel) = &mut self {
            tunnel.open_request = Some(open);
            return self;
        }
        let open = Arc::new(open);
        self.map_chunks(|chunks| {
            chunks
                .map_ok(move |chunk| Bytes::from_owner(Holding(chunk, open.clone())))
                .boxed()
        })
    }

    /// All of the body, if it is no longer than `max_length` and arrives within `max_wait`. Either
    /// way, the body can still be sent.
    pub async fn gather(&mut self, max_length: u64, max_wait: Duration) -> Option<Bytes> {
        let streaming = match self {
            Self::Whole(bytes) if bytes.len() as u64 <= max_length => return Some(bytes.clone()),
            Self::Stream(streaming)
                if streaming
                    .remaining
                    .is_none_or(|length| length <= max_length) =>
            {
                streaming
            }
            _ => return None,
        };
        let deadline = Instant::now() + max_wait;
        let mut gathered = Vec::new();
        let mut failure = None;
        while gathered.len() as u64 <= max_length && failure.is_none() {
            match timeout_at(deadline, streaming.stream.next()).await {
                Ok(Some(Ok(chunk))) => gathered.extend_from_slice(&chunk),
                Ok(Some(Err(error))) => failure = Some(error),
                Ok(None) => {
                    let whole = Bytes::from(gathered);
                    *self = Self::Whole(whole.clone());
                    return Some(whole);
                }
                Err(_) => break,
            }
        }
        let so_far = [Ok(gathered.into())].into_iter().chain(failure.map(Err));
        let rest = std::mem::replace(&mut streaming.stream, stream::empty().boxed());
        streaming.stream = stream::iter(so_far).chain(rest).boxed();
        None
    }

    /// Counts the body's bytes in `entry`, which is logged once hyper has taken the whole body.
    pub fn log_to(&mut self, mut entry: Entry) {
        match self {
            Self::Whole(bytes) => entry.sent(bytes.len()),
            Self::Stream(streaming) => streaming.entry = Some(entry.into()),
            Self::Tunnel(_) => {}
        }
    }

    pub fn take_tunnel(&mut self) -> Option<Box<Tunnel>> {
        if !matches!(self, Self::Tunnel(_)) {
            return None;
        }
        let Self::Tunnel(tunnel) = std::mem::replace(self, Self::EMPTY) else {
            return None;
        };
        Some(tunnel)
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BodyAborted;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyAborted>>> {
        match &mut *self {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Tunnel(_) => Poll::Ready(None),
            Self::Stream(Streaming {
                stream,
                remaining,
                conn_state,
                entry,
                ..
            }) => {
                let polled = stream.poll_next_unpin(context);
                if let Some(conn_state) = conn_state {
                    conn_state.body_pending.store(polled.is_pending(), Relaxed);
                }
                polled.map_ok(|bytes| {
                    if let Some(remaining) = remaining {
                        *remaining = remaining.saturating_sub(bytes.len() as u64);
                    }
                    if let Some(entry) = entry {
                        entry.sent(bytes.len());
                    }
                    Frame::data(bytes)
                })
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(streaming) => streaming
                .remaining
                .map_or_else(SizeHint::new, SizeHint::with_exact),
            Self::Tunnel(_) => SizeHint::with_exact(0),
        }
    }
}

impl Drop for Streaming {
    fn drop(&mut self) {
        if let Some(conn_state) = &self.conn_state {
            conn_state.enter(Stage::Flushing);
        }
    }
}
