//! The body of a request to an origin.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// A viewer's request body, if there is one. It is shared, so that it outlives an attempt that could
/// not connect.
#[derive(Clone, Default)]
pub(super) struct Upload(Option<Arc<State>>);

/// What the clones of an [`Upload`] share.
struct State {
    body: Mutex<Incoming>,
    /// Notified for each frame, so that a long upload is not taken for the origin's silence.
    progress: Notify,
    has_failed: AtomicBool,
}

impl Upload {
    pub fn new(body: Option<Incoming>) -> Self {
        let state = |body| State {
            body: Mutex::new(body),
            progress: Notify::new(),
            has_failed: AtomicBool::new(false),
        };
        Self(body.map(state).map(Arc::new))
    }

    pub async fn progress(&self) {
        match &self.0 {
            Some(state) => state.progress.notified().await,
            None => std::future::pending().await,
        }
    }

    /// Whether the viewer's connection broke, or sent a malformed body.
    pub fn has_failed(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|state| state.has_failed.load(Relaxed))
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some(state) = &self.0 else {
            return Poll::Ready(None);
        };
        let frame = ready!(Pin::new(&mut *state.body.lock()).poll_frame(context));
        if let Some(Err(_)) = frame {
            state.has_failed.store(true, Relaxed);
        }
        state.progress.notify_one();
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0
            .as_ref()
            .is_none_or(|state| state.body.lock().is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |state| {
            state.body.lock().size_hint()
        })
    }
}
