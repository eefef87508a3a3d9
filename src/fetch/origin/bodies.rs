//! Bodies on their way to and from an origin.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::health::Health;
use super::{OriginError, Origins};

pub struct OriginBody {
    body: Option<Incoming>,
    timeout: Duration,
    received: IntCounter,
    errors: IntCounter,
    /// The server whose rate this body tells of.
    timed: Option<Arc<Health>>,
}

impl OriginBody {
    pub(super) fn new(body: Incoming, shared: &Origins, timed: Option<Arc<Health>>) -> Self {
        let (received, errors) = (
            shared.metrics.origin_bytes.clone(),
            shared.metrics.origin_errors.clone(),
        );
        Self {
            body: Some(body),
            timeout: shared.limits.origin_timeout,
            received,
            errors,
            timed,
        }
    }

    pub(super) fn discard(&mut self) {
        self.body = None;
    }

    /// The next bytes, or `None` at the end that the origin meant.
    pub async fn next(&mut self) -> Result<Option<Bytes>, OriginError> {
        let Some(body) = &mut self.body else {
            return Ok(None);
        };
        let began = Instant::now();
        let error = loop {
            match timeout(self.timeout, body.frame()).await {
                Ok(None) => return Ok(None),
                Ok(Some(Ok(frame))) => {
                    if let Some(bytes) = frame.into_data().ok().filter(|bytes| !bytes.is_empty()) {
                        self.received.inc_by(bytes.len() as u64);
                        self.timed
                            .iter()
                            .for_each(|it| it.rate.lock().add_bytes(bytes.len(), began.elapsed()));
                        return Ok(Some(bytes));
                    }
                }
                Ok(Some(Err(_))) => break OriginError::Broken,
                Err(_) => break OriginError::TimedOut,
            }
        };
        self.errors.inc();
        Err(error)
    }
}

/// A viewer's body, if there is one. It is shared, so that it outlives an attempt that could not
/// connect, and it signals each step, so that a long upload is not taken for silence.
#[derive(Clone, Default)]
pub(super) struct Upload(Option<Arc<(Mutex<Incoming>, Notify)>>);

impl Upload {
    pub fn new(body: Option<Incoming>) -> Self {
        Self(body.map(|body| Arc::new((body.into(), Notify::new()))))
    }

    pub async fn progress(&self) {
        match &self.0 {
            Some(upload) => upload.1.notified().await,
            None => std::future::pending().await,
        }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some((body, progress)) = self.0.as_deref() else {
            return Poll::Ready(None);
        };
        let frame = ready!(Pin::new(&mut *body.lock()).poll_frame(context));
        progress.notify_one();
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0
            .as_ref()
            .is_none_or(|upload| upload.0.lock().is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |upload| {
            upload.0.lock().size_hint()
        })
    }
}
