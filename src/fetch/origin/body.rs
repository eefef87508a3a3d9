//! The body of an origin's response.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Version;
use http::header::CONNECTION;
use http::response::Parts;
use http_body::Body;
use hyper::body::Incoming;
use prometheus::IntCounter;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout};

use super::connection::{SharedConnection, TakenConnection};
use super::health::Health;
use super::shared::Origins;
use crate::plan::{ErrorKind, FetchError};

/// With fewer bytes left than this, taking the connection from hyper costs more than it saves.
const MIN_TAKEN: u64 = 128 << 10;
/// The most that is read at once from a connection that was taken, if the caller has no buffer.
const READ_SIZE: u64 = 64 << 10;

const LONG_SILENCE: Duration = Duration::from_secs(600);

/// The next bytes of a body.
pub enum Received {
    Bytes(Bytes),
    /// This many were put at the start of the caller's buffer.
    InPlace(usize),
}

/// A response body that is counted in the metrics, and that fails if the origin falls silent.
pub struct OriginBody {
    /// `None` once hyper has no more of it.
    body: Option<Incoming>,
    /// The bytes still to come, by its Content-Length.
    remaining: u64,
    /// Present while the connection may be taken from hyper.
    connection: Option<SharedConnection>,
    taken: Option<TakenConnection>,
    keeps_alive: bool,
    timeout: Duration,
    received: IntCounter,
    errors: IntCounter,
    /// The server whose transfer rate this body measures, if any.
    timed: Option<Arc<Health>>,
    /// Counts against `max_fetches` until the body has ended.
    permit: Option<OwnedSemaphorePermit>,
}

impl OriginBody {
    pub(super) fn new(
        head: &mut Parts,
        body: Incoming,
        shared: &Origins,
        timeout: Duration,
        timed: Option<Arc<Health>>,
        permit: OwnedSemaphorePermit,
    ) -> Self {
        let keeps_alive =
            |value: &http::HeaderValue| value.as_bytes().eq_ignore_ascii_case(b"keep-alive");
        Self {
            remaining: body.size_hint().exact().unwrap_or(0),
            body: Some(body),
            connection: head.extensions.remove(),
            taken: None,
            keeps_alive: head.version == Version::HTTP_11
                && head.headers.get_all(CONNECTION).iter().all(keeps_alive),
            timeout,
            received: shared.metrics.origin_bytes.clone(),
            errors: shared.metrics.origin_errors.clone(),
            timed,
            permit: Some(permit),
        }
    }

    pub(super) fn discard(&mut self) {
        self.body = None;
        self.taken = None;
        self.release_permit();
    }

    /// For a feed of events, which may have nothing to say for a long time.
    pub fn allow_long_silence(&mut self) {
        self.timeout = self.timeout.max(LONG_SILENCE);
    }

    pub(super) fn release_permit(&mut self) {
        self.permit = None;
    }

    /// The next bytes, or `None` at the end that the origin meant.
    pub async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        let mut buffer = Vec::new();
        if self.taken.is_some() {
            buffer.resize(self.remaining.min(READ_SIZE) as usize, 0);
        }
        Ok(self
            .receive(&mut buffer)
            .await?
            .map(|received| match received {
                Received::Bytes(bytes) => bytes,
                Received::InPlace(count) => Bytes::from(buffer).slice(..count),
            }))
    }

    /// As [`Self::next`], but the bytes may be put in `space`, unless that is empty.
    pub async fn receive(&mut self, space: &mut [u8]) -> Result<Option<Received>, FetchError> {
        let began = Instant::now();
        let received = timeout(self.timeout, self.read(space))
            .await
            .unwrap_or_else(|_| {
                let cause = format!("its body stalled for {:?} (origin_timeout)", self.timeout);
                Err(FetchError::new(ErrorKind::OriginTimeout, cause))
            });
        let count = match &received {
            Ok(Some(Received::Bytes(bytes))) => bytes.len(),
            Ok(Some(Received::InPlace(count))) => *count,
            Ok(None) => {
                self.discard();
                return received;
            }
            Err(_) => {
                self.errors.inc();
                return received;
            }
        };
        self.remaining = self.remaining.saturating_sub(count as u64);
        self.received.inc_by(count as u64);
        if let Some(health) = &self.timed {
            health.rate.lock().add_bytes(count, began.elapsed());
        }
        received
    }

    async fn read(&mut self, space: &mut [u8]) -> Result<Option<Received>, FetchError> {
        let broken = |cause: Box<dyn std::error::Error + Send + Sync>| {
            FetchError::new(ErrorKind::OriginBroken, cause)
        };
        let may_take = !space.is_empty() && self.remaining >= MIN_TAKEN;
        while let Some(body) = &mut self.body {
            let frame = poll_fn(|context| {
                let mut poll_body = || Pin::new(&mut *body).poll_frame(context);
                let Some(connection) = self
                    .connection
                    .as_ref()
                    .filter(|_| may_take && self.taken.is_none())
                else {
                    return poll_body();
                };
                let (polled, taken) = connection.take_if_pending(poll_body);
                self.taken = taken;
                polled
            });
            match frame.await {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(bytes) if !bytes.is_empty() => return Ok(Some(Received::Bytes(bytes))),
                    _ => {}
                },
                // hyper has passed on all that it had read before the connection was taken.
                Some(Err(_)) if self.taken.is_some() => self.body = None,
                Some(Err(cause)) => return Err(broken(cause.into())),
                None => return Ok(None),
            }
        }
        let Some(taken) = self.taken.as_mut().filter(|_| self.remaining > 0) else {
            return Ok(None);
        };
        let most = self.remaining.min(space.len() as u64) as usize;
        let count = taken
            .read(&mut space[..most])
            .await
            .map_err(|cause| broken(cause.into()))?;
        if count == 0 {
            return Err(broken(
                "the connection closed before the end of the body".into(),
            ));
        }
        if count as u64 == self.remaining {
            self.release_permit();
            if let Some(taken) = self.taken.take().filter(|_| self.keeps_alive) {
                taken.give_back();
            }
        }
        Ok(Some(Received::InPlace(count)))
    }
}
