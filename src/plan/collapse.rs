//! Request collapsing: whether a miss waits for another request's fetch, and what it does with the result.

use std::time::Duration;

use http::{HeaderMap, StatusCode};

use super::reason::not_stored;
use super::request::Request;
use crate::http_cache::forwarding::has_range_or_conditions;
use crate::http_cache::{Head, NoCacheReason, is_transient_error};
use crate::overlay::OriginDelay;
use crate::telemetry::Fallback;

/// A waiter whom one leader's response did not suit waits for one more before it goes alone.
const MAX_WAITS: usize = 2;
/// The least of [`wait_limit`].
const MIN_LOOP_WAIT: Duration = Duration::from_millis(250);

/// How a miss begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// Wait for the request that is fetching this key, or else become that request: the leader.
    Collapse,
    /// Fetch from the origin, and wait for nobody.
    Alone,
    /// Send the viewer's request to the origin unchanged.
    Pass(NoCacheReason, Fallback),
}

/// `uncacheable` is why the key's last response could not be stored, if that was lately.
pub fn start(request: &Request, stale: Option<&Head>, uncacheable: Option<NoCacheReason>) -> Start {
    if let Some(why) = uncacheable {
        // Whole slices would only be cut down to the viewer's range again.
        return if has_range_or_conditions(request.headers) {
            Start::Pass(why, not_stored(why))
        } else {
            Start::Alone
        };
    }
    // An origin that gives no lifetime wants to see every request.
    let is_always_revalidated = stale.is_some_and(|stale| stale.freshness.lifetime.is_zero());
    if is_always_revalidated || request.directives.no_store {
        return Start::Alone;
    }
    Start::Collapse
}

/// How long a request may wait for its leader's headers. Hops are the instances of spancast that a
/// request has passed through.
///
/// Where nodes are each other's origins, a leader may be waiting on the very fetch that sent this
/// request. Hops rise from each node to its origin, so a circle must include a wait on a leader of
/// fewer hops. That wait ends once the origin is overdue, and the request then goes on round the
/// circle until CDN-Loop stops it.
pub fn wait_limit(
    hops: usize,
    leader_hops: usize,
    origin: impl FnOnce() -> OriginDelay,
) -> Duration {
    if hops <= leader_hops {
        return Duration::MAX;
    }
    MIN_LOOP_WAIT.max(2 * origin().upper_estimate().unwrap_or_default())
}

/// What a waiter does with the response that its leader has stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AfterWait {
    Share,
    /// The origin must see this request too. After a 304, it need not send the leader's bytes again.
    Revalidate,
    WaitAgain(Fallback),
    Alone(Fallback),
}

/// `suits` says that the leader's object is of this request's variant, is not purged, and can give it its bytes.
pub fn after_wait(
    request: &Request,
    stored: &Head,
    length: Option<u64>,
    suits: bool,
    waits: usize,
) -> AfterWait {
    let has_lifetime = !stored.freshness.lifetime.is_zero();
    // Without a validator, a second request would bring a second copy, and hardly a newer one.
    let wants_newer = request.directives.no_cache && !stored.revalidation_headers().is_empty();
    match (suits, has_lifetime) {
        (true, true) if !wants_newer && !request.doubts_length(stored, length) => AfterWait::Share,
        (true, _) => AfterWait::Revalidate,
        (false, true) if waits < MAX_WAITS => AfterWait::WaitAgain(Fallback::CollapseMismatch),
        (false, _) => AfterWait::Alone(Fallback::CollapseMismatch),
    }
}

/// Whether waiters get the status of a response that the leader could not store, so that they do not
/// all descend on an origin that is overloaded. A 429 may be about the leader's viewer alone.
pub fn shares_error(status: StatusCode, headers: &HeaderMap) -> bool {
    status != StatusCode::TOO_MANY_REQUESTS && is_transient_error(status, headers)
}
