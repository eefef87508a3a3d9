//! What a connection is doing and since when: the socket, the service and the body each tell their
//! part, and the connection's timer reads it. All run in one task.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use crate::config::Limits;

/// A socket is writable again only once much of its buffer has drained, which takes a slow viewer
/// long. Linux sees each byte leave, and keeps the limit itself; this is only a backstop there.
const BLOCKED_TIMEOUTS: u32 = if cfg!(target_os = "linux") { 10 } else { 1 };

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Between requests.
    Idle,
    /// A request's head is due or arriving.
    Reading,
    Answering,
    /// The whole response has been handed over, and is being written.
    Flushing,
}

pub struct ConnState {
    stage: AtomicU8,
    /// Whether the viewer has left no room for what is to be written.
    is_blocked: AtomicBool,
    /// When the current wait began, in milliseconds since `opened`.
    since: AtomicU64,
    opened: Instant,
    busy: Arc<AtomicUsize>,
    /// The last head had a Content-Length, which hyper hides if it also had a Transfer-Encoding.
    pub stated_length: AtomicBool,
    /// The last head was so large that the connection is not worth keeping.
    pub had_large_headers: AtomicBool,
    /// The body had nothing ready when it was last asked.
    pub body_pending: AtomicBool,
    /// The response has no framing, so only a reset can tell the viewer that it is cut.
    pub must_reset: AtomicBool,
}

impl ConnState {
    /// `busy` counts this connection while it is answering.
    pub fn new(busy: Arc<AtomicUsize>) -> Self {
        let (is_blocked, since, stated_length, had_large_headers, body_pending, must_reset) =
            Default::default();
        Self {
            stage: (Stage::Reading as u8).into(),
            is_blocked,
            since,
            opened: Instant::now(),
            busy,
            stated_length,
            had_large_headers,
            body_pending,
            must_reset,
        }
    }

    pub fn is(&self, stage: Stage) -> bool {
        self.stage.load(Relaxed) == stage as u8
    }

    fn is_busy(&self) -> bool {
        self.is(Stage::Answering) || self.is(Stage::Flushing)
    }

    pub fn enter(&self, stage: Stage) {
        let was_busy = self.is_busy();
        self.stage.store(stage as u8, Relaxed);
        match (was_busy, self.is_busy()) {
            (false, true) => drop(self.busy.fetch_add(1, Relaxed)),
            (true, false) => drop(self.busy.fetch_sub(1, Relaxed)),
            _ => {}
        }
        if !self.is_busy() {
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

    /// How long no limit can be passed, whatever happens next; `None` if one has been.
    pub fn time_left(&self, limits: &Limits) -> Option<Duration> {
        let limit = match () {
            () if self.is_blocked() => BLOCKED_TIMEOUTS * limits.send_timeout,
            () if self.is(Stage::Reading) => limits.header_timeout,
            () if self.is(Stage::Idle) => limits.idle_timeout,
            () => Duration::MAX,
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
