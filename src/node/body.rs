//! The body of a reply to a viewer.

use std::pin::Pin;
use std::sync::Arc;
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
    /// With the connection to tell when it has ended.
    Stream(BoxStream<'static, Result<Bytes, BrokenOff>>, Option<Arc<Activity>>),
}

impl Body {
    pub const EMPTY: Self = Self::Whole(Bytes::new());

    pub fn stream<E>(stream: impl Stream<Item = Result<Bytes, E>> + Send + 'static) -> Self {
        Self::Stream(stream.map_err(|_| BrokenOff).boxed(), None)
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
            Self::Stream(stream, _) => stream.poll_next_unpin(context).map_ok(Frame::data),
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(..) => SizeHint::new(),
        }
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        if let Self::Stream(_, Some(activity)) = self {
            activity.enter(Stage::Flushing);
        }
    }
}
