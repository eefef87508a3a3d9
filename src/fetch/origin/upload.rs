//! The body of a request to an origin.

use std::error::Error;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{LengthLimitError, Limited};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::plan::ErrorKind;

/// A viewer's request body, if there is one. It is shared, so that it outlives an attempt that could
/// not connect.
#[derive(Clone, Default)]
pub(super) struct Upload(Option<Arc<State>>);

/// What the clones of an [`Upload`] share.
struct State {
    body: Mutex<Limited<Incoming>>,
    /// Notified for each frame, so that a long upload is not taken for the origin's silence.
    progress: Notify,
    failure: OnceLock<ErrorKind>,
}

impl Upload {
    pub fn new(body: Option<Incoming>, max_bytes: u64) -> Self {
        let state = |body| State {
            body: Mutex::new(Limited::new(
                body,
                max_bytes.try_into().unwrap_or(usize::MAX),
            )),
            progress: Notify::new(),
            failure: OnceLock::new(),
        };
        Self(body.map(state).map(Arc::new))
    }

    pub async fn progress(&self) {
        match &self.0 {
            Some(state) => state.progress.notified().await,
            None => std::future::pending().await,
        }
    }

    /// Why the viewer's body could not be read to its end.
    pub fn failure(&self) -> Option<ErrorKind> {
        self.0.as_ref()?.failure.get().copied()
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let Some(state) = &self.0 else {
            return Poll::Ready(None);
        };
        let frame = ready!(Pin::new(&mut *state.body.lock()).poll_frame(context));
        if let Some(Err(error)) = &frame {
            let kind = if error.is::<LengthLimitError>() {
                ErrorKind::UploadTooLarge
            } else {
                ErrorKind::ViewerUpload
            };
            let _ = state.failure.set(kind);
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
