//! The body of a response to a viewer.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::{BoxStream, Stream, StreamExt, TryStreamExt};
use http_body::{Frame, SizeHint};

use super::server::{ConnState, Stage, Tunnel};
use crate::telemetry::Entry;

/// Makes hyper drop the connection without finishing the response, so the viewer sees that it is cut.
#[derive(Debug, thiserror::Error)]
#[error("the body broke off")]
pub struct BodyAborted;

pub enum Body {
    Whole(Bytes),
    Stream(Streaming),
    /// That of a 101: what follows it is no longer HTTP.
    Tunnel(Box<Tunnel>),
}

pub struct Streaming {
    stream: BoxStream<'static, Result<Bytes, BodyAborted>>,
    /// The bytes still to come, if that is known.
    pub left: Option<u64>,
    /// The connection, which is told when the body waits and when it ends.
    pub activity: Option<Arc<ConnState>>,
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
            left: length,
            activity: None,
            entry: None,
        })
    }

    /// The entry is logged once the body has been handed over.
    pub fn log_to(&mut self, mut entry: Entry) {
        match self {
            Self::Whole(bytes) => entry.sent(bytes.len()),
            Self::Stream(streaming) => streaming.entry = Some(entry.into()),
            Self::Tunnel(_) => {}
        }
    }

    pub fn take_tunnel(&mut self) -> Option<Box<Tunnel>> {
        matches!(self, Self::Tunnel(_)).then_some(())?;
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
            Self::Whole(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Tunnel(_) => Poll::Ready(None),
            Self::Stream(Streaming {
                stream,
                left,
                activity,
                entry,
            }) => {
                let polled = stream.poll_next_unpin(context);
                activity
                    .iter()
                    .for_each(|activity| activity.body_pending.store(polled.is_pending(), Relaxed));
                polled.map_ok(|bytes| {
                    *left = left.map(|left| left.saturating_sub(bytes.len() as u64));
                    entry.iter_mut().for_each(|entry| entry.sent(bytes.len()));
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
                .left
                .map_or_else(SizeHint::new, SizeHint::with_exact),
            Self::Tunnel(_) => SizeHint::with_exact(0),
        }
    }
}

impl Drop for Streaming {
    fn drop(&mut self) {
        self.activity
            .iter()
            .for_each(|activity| activity.enter(Stage::Flushing));
    }
}
