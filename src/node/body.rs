//! The body of a response to a viewer.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::{BoxStream, Stream, StreamExt, TryStreamExt};
use http_body::{Frame, SizeHint};

use super::conn_state::{ConnState, Stage};
use super::tunnel::Tunnel;
use crate::store::Progress;
use crate::telemetry::Entry;

/// The error of a body that cannot be completed. It makes hyper drop the connection without
/// finishing the response, so the viewer sees that the body is truncated.
#[derive(Debug, thiserror::Error)]
#[error("the body was aborted")]
pub struct BodyAborted;

/// A response body: bytes in memory, a stream, or a tunnel.
pub enum Body {
    Whole(Bytes),
    Stream(Streaming),
    /// The body of a 101 response, after which the connection no longer carries HTTP.
    Tunnel(Box<Tunnel>),
}

/// A body whose bytes arrive over time.
pub struct Streaming {
    stream: BoxStream<'static, Result<Bytes, BodyAborted>>,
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
