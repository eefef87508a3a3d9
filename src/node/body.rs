//! The body of a reply to a viewer.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::{BoxStream, Stream, StreamExt, TryStreamExt};
use http_body::{Frame, SizeHint};

use super::activity::{Activity, Stage};

/// Makes hyper drop the connection without finishing the reply, so the viewer sees that it is cut.
#[derive(Debug, thiserror::Error)]
#[error("the body broke off")]
pub struct BrokenOff;

pub enum Body {
    Whole(Bytes),
    Stream(Streaming),
}

pub struct Streaming {
    stream: BoxStream<'static, Result<Bytes, BrokenOff>>,
    /// The bytes still to come, if that is known.
    pub left: Option<u64>,
    /// The connection, which is told when the body waits and when it ends.
    pub activity: Option<Arc<Activity>>,
}

impl Body {
    pub const EMPTY: Self = Self::Whole(Bytes::new());

    pub fn stream<E>(stream: impl Stream<Item = Result<Bytes, E>> + Send + 'static, length: Option<u64>) -> Self {
        Self::Stream(Streaming { stream: stream.map_err(|_| BrokenOff).boxed(), left: length, activity: None })
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BrokenOff;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BrokenOff>>> {
        match &mut *self {
            Self::Whole(bytes) => Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes))))),
            Self::Stream(Streaming { stream, left, activity }) => {
                let polled = stream.poll_next_unpin(context);
                activity.iter().for_each(|activity| activity.is_starved.store(polled.is_pending(), Relaxed));
                polled.map_ok(|bytes| {
                    *left = left.map(|left| left.saturating_sub(bytes.len() as u64));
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
            Self::Stream(streaming) => streaming.left.map_or_else(SizeHint::new, SizeHint::with_exact),
        }
    }
}

impl Drop for Streaming {
    fn drop(&mut self) {
        self.activity.iter().for_each(|activity| activity.enter(Stage::Flushing));
    }
}
