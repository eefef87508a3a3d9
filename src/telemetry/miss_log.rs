//! The one place where the steps of a miss are logged and its fallbacks are counted.

use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tracing::Span;

use super::access::ReasonSlot;
use super::fallbacks::{Fallback, Fallbacks};
use super::labels::Label;

/// Tells apart the requests in the debug log.
static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// What a request carries for its log lines. It costs a hit nothing.
#[derive(Default)]
pub struct RequestTrace {
    /// Made at the request's first log line.
    span: OnceLock<Span>,
    /// Present if the access log records reasons.
    pub reason: Option<ReasonSlot>,
}

impl RequestTrace {
    /// `path` has no query, which could hold a viewer's token.
    pub fn log<'a>(
        &'a self,
        fallbacks: &'a Fallbacks,
        method: &'a str,
        path: &'a str,
    ) -> MissLog<'a> {
        MissLog {
            trace: self,
            fallbacks,
            method,
            path,
            cause: None,
        }
    }
}

/// Logs the steps of one request's miss.
#[derive(Clone, Copy)]
pub struct MissLog<'a> {
    trace: &'a RequestTrace,
    fallbacks: &'a Fallbacks,
    method: &'a str,
    path: &'a str,
    cause: Option<&'a str>,
}

impl<'a> MissLog<'a> {
    /// Adds details to the next line.
    pub fn because(self, cause: Option<&'a str>) -> Self {
        Self { cause, ..self }
    }

    fn span(&self) -> &Span {
        self.trace.span.get_or_init(|| {
            let Self { method, path, .. } = *self;
            tracing::debug_span!("request", id = NEXT_ID.fetch_add(1, Relaxed), %method, url = path)
        })
    }

    /// An ordinary step.
    pub fn step(self, action: impl Display, reason: &'static str) {
        tracing::debug!(parent: self.span(), %reason, cause = self.cause, "{action}");
    }

    /// A step that is a second choice.
    pub fn fall_back(self, fallback: Fallback, action: impl Display) {
        let reason = fallback.label();
        self.step(action, reason);
        self.note(reason);
        if let Some(advice) = self.fallbacks.count(fallback, Instant::now()) {
            tracing::warn!(url = self.path, %reason, cause = self.cause, "{}. {advice}.", fallback.describe());
        }
    }

    /// The last step of a miss that has no choice left.
    pub fn fail(self, reason: &'static str) {
        self.step("give up", reason);
        self.note(reason);
    }

    /// Makes this the reason in the request's line of the access log.
    pub fn note(self, reason: &'static str) {
        if let Some(slot) = &self.trace.reason {
            slot.set(reason);
        }
    }
}
