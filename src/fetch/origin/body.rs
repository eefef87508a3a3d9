//! The body of an origin's response.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use prometheus::IntCounter;
use tokio::time::{Instant, timeout};

use super::health::Health;
use super::shared::Origins;
use crate::plan::{ErrorKind, FetchError};

/// A response body that is counted in the metrics, and that fails if the origin falls silent.
pub struct OriginBody {
    body: Option<Incoming>,
    timeout: Duration,
    received: IntCounter,
    errors: IntCounter,
    /// The server whose transfer rate this body measures, if any.
    timed: Option<Arc<Health>>,
}

impl OriginBody {
    pub(super) fn new(body: Incoming, shared: &Origins, timed: Option<Arc<Health>>) -> Self {
        Self {
            body: Some(body),
            timeout: shared.limits.origin_timeout,
            received: shared.metrics.origin_bytes.clone(),
            errors: shared.metrics.origin_errors.clone(),
            timed,
        }
    }

    pub(super) fn discard(&mut self) {
        self.body = None;
    }

    /// The next bytes, or `None` at the end that the origin meant.
    pub async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        let Some(body) = &mut self.body else {
            return Ok(None);
        };
        let began = Instant::now();
        let error = loop {
            let frame = match timeout(self.timeout, body.frame()).await {
                Ok(None) => return Ok(None),
                Ok(Some(Ok(frame))) => frame,
                Ok(Some(Err(cause))) => break FetchError::new(ErrorKind::OriginBroken, cause),
                Err(_) => {
                    let cause = format!("its body stalled for {:?} (origin_timeout)", self.timeout);
                    break FetchError::new(ErrorKind::OriginTimeout, cause);
                }
            };
            if let Ok(bytes) = frame.into_data()
                && !bytes.is_empty()
            {
                self.received.inc_by(bytes.len() as u64);
                if let Some(health) = &self.timed {
                    health.rate.lock().add_bytes(bytes.len(), began.elapsed());
                }
                return Ok(Some(bytes));
            }
        };
        self.errors.inc();
        Err(error)
    }
}
