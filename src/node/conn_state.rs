//! The state of a connection, from which its timeouts are computed.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::Limits;
use crate::store::Progress;

/// How many send timeouts a blocked socket is given. A socket becomes writable again only once much
/// of its buffer has drained, which takes a slow viewer a long time. Linux sees each byte leave and
/// enforces the send timeout itself (TCP_USER_TIMEOUT), so there this is only a backstop.
const BLOCKED_TIMEOUTS: u32 = if cfg!(target_os = "linux") { 10 } else { 1 };

/// A connection's position in the cycle of request and response.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Between requests.
    Idle,
    /// Request headers are expected or arriving.
    Reading,
    /// The request is being handled, or its response body is being produced.
    Responding,
    /// hyper has taken the whole response, and is writing it.
    Flushing,
}

/// What a connection is doing, and since when. The socket, the service and the body update it, and
/// the connection's timer reads it. All of them run in one task.
pub struct ConnState {
    stage: AtomicU8,
    /// Whether a write is waiting because the socket's send buffer is full.
    is_blocked: AtomicBool,
    /// When the current wait began, in milliseconds since `opened`.
    since: AtomicU64,
    opened: Instant,
    busy: Arc<AtomicUsize>,
    /// The last request had a Content-Length, which hyper hides if it also had a Transfer-Encoding.
    pub had_content_length: AtomicBool,
    /// The last request's headers were so large that the connection is not worth reusing.
    pub had_large_headers: AtomicBool,
    /// The body had nothing ready when it was last polled.
    pub body_pending: AtomicBool,
    /// The response has no framing, so only a TCP reset can show the viewer that it is truncated.
    pub must_reset: AtomicBool,
    /// That of the current response's reader, if a fill may be waiting for it.
    pub progress: Mutex<Weak<Progress>>,
}

impl ConnState {
    /// `busy` counts this connection while it is serving a request.
    pub fn new(busy: Arc<AtomicUsize>) -> Self {
        Self {
            stage: AtomicU8::new(Stage::Reading as u8),
            is_blocked: AtomicBool::new(false),
            since: AtomicU64::new(0),
            opened: Instant::now(),
            busy,
            had_content_length: AtomicBool::new(false),
            had_large_headers: AtomicBool::new(false),
            body_pending: AtomicBool::new(false),
            must_reset: AtomicBool::new(false),
            progress: Mutex::default(),
        }
    }

    pub fn is(&self, stage: Stage) -> bool {
        self.stage.load(Relaxed) == stage as u8
    }

    fn is_busy(&self) -> bool {
        self.is(Stage::Responding) || self.is(Stage::Flushing)
    }

    pub fn enter(&self, stage: Stage) {
        let was_busy = self.is_busy();
        self.stage.store(stage as u8, Relaxed);
        let is_busy = self.is_busy();
        if is_busy && !was_busy {
            self.busy.fetch_add(1, Relaxed);
        } else if was_busy && !is_busy {
            self.busy.fetch_sub(1, Relaxed);
        }
        if !is_busy {
            self.restart_clock();
        }
    }

    pub fn is_blocked(&self) -> bool {
        self.is_blocked.load(Relaxed)
    }

    pub fn set_blocked(&self, is_blocked: bool) {
        if is_blocked && !self.is_blocked() {
            self.restart_clock();
        }
        self.is_blocked.store(is_blocked, Relaxed);
    }

    fn restart_clock(&self) {
        self.since
            .store(self.opened.elapsed().as_millis() as u64, Relaxed);
    }

    /// How long the timer can sleep without missing a timeout, whatever the connection does next.
    /// Returns `None` if the connection has timed out.
    pub fn next_timeout_check(&self, limits: &Limits) -> Option<Duration> {
        let limit = if self.is_blocked() {
            BLOCKED_TIMEOUTS * limits.send_timeout
        } else if self.is(Stage::Reading) {
            limits.header_timeout
        } else if self.is(Stage::Idle) {
            limits.idle_timeout
        } else {
            Duration::MAX
        };
        let waited = self
            .opened
            .elapsed()
            .saturating_sub(Duration::from_millis(self.since.load(Relaxed)));
        let shortest = limits
            .send_timeout
            .min(limits.header_timeout)
            .min(limits.idle_timeout);
        Some(limit.checked_sub(waited)?.min(shortest))
    }
}

impl Drop for ConnState {
    fn drop(&mut self) {
        self.enter(Stage::Idle);
    }
}
