//! How old a stored response is and how long it may be used (RFC 9111 §4.2, RFC 5861).

use std::time::{Duration, SystemTime};

use http::header::{AGE, DATE, ETAG, EXPIRES, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::directives::{RequestDirectives, ResponseDirectives, seconds};
use super::etag::is_hash;
use super::headers::{date, members};
use super::lifetimes::Lifetimes;
use super::visibility::Visibility;

/// A guessed lifetime is the time since Last-Modified divided by this (RFC 9111 §4.2.2).
const HEURISTIC_DIVISOR: u32 = 10;
const MAX_HEURISTIC: Duration = Duration::from_secs(24 * 3600);
/// A playlist that has been still for a week changes as soon as a broadcast begins.
const PLAYLIST_GUESS: Duration = Duration::from_secs(1);
/// A file that was modified more recently than this may still be being written. It is kept only
/// this long at first, unless the origin states a lifetime.
pub const SETTLING_TIME: Duration = Duration::from_secs(2);
/// Up to this, the guess for a new file is its whole age. A tenth of that would be too short for a
/// hit.
const MAX_NEW_FILE_GUESS: Duration = Duration::from_secs(10);
/// The lifetime of a 404 or 410 that states none. It is long enough to serve a burst of viewers
/// with one origin request, and short enough not to hide a live segment that was requested too
/// early.
const NOT_FOUND_LIFETIME: Duration = Duration::from_secs(1);

/// A 400 may be about one viewer's headers, and many origins put a lifetime on every response.
const MAX_BAD_REQUEST_LIFETIME: Duration = Duration::from_secs(10);

/// When a request was sent to the origin, and when the response headers arrived.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub requested: SystemTime,
    pub received: SystemTime,
}

/// What a request may do with a stored response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usability {
    Fresh,
    /// Stale, but the request's `max-stale` accepts it.
    MaxStale,
    /// Stale, and may be served while it is revalidated.
    StaleWhileRevalidate,
    Stale,
    /// Fresh, but the request asks for newer.
    ClientWantsNewer,
}

/// A stored response's age and lifetime, and the terms on which it may be served stale.
#[derive(Clone, Debug)]
pub struct Freshness {
    /// When the response's age was zero.
    pub born: SystemTime,
    /// When this node or a peer last fetched or revalidated the response.
    pub validated_at: SystemTime,
    pub lifetime: Duration,
    pub visibility: Visibility,
    pub(super) grace: Grace,
}

/// How a response may be used after its lifetime.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Grace {
    while_revalidating: Duration,
    if_error: Duration,
    never_stale: bool,
    /// `s-maxage` forbids staleness that the origin did not grant itself (RFC 9111 §5.2.2.10).
    #[serde(rename = "shared_lifetime")]
    has_s_maxage: bool,
}

/// The time from `from` to `to`, or zero if `to` is earlier.
pub fn elapsed(from: SystemTime, to: SystemTime) -> Duration {
    to.duration_since(from).unwrap_or_default()
}

/// The lifetime that the origin stated, if it did.
pub fn explicit_lifetime(
    headers: &HeaderMap,
    directives: &ResponseDirectives,
    sent: SystemTime,
) -> Option<Duration> {
    if let Some(lifetime) = directives.s_maxage.or(directives.max_age) {
        return Some(lifetime);
    }
    if directives.targeted || !headers.contains_key(EXPIRES) {
        return None;
    }
    // An Expires that is not a date means "already expired" (RFC 9111 §5.3).
    Some(date(headers, EXPIRES).map_or(Duration::ZERO, |expires| elapsed(sent, expires)))
}

/// Whether a lifetime may be guessed (RFC 9110 §15.1).
pub fn allows_heuristics(status: StatusCode, directives: &ResponseDirectives) -> bool {
    directives.public
        || matches!(
            status.as_u16(),
            200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
        )
}

pub fn is_not_found(status: StatusCode) -> bool {
    matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE)
}

/// The lifetime that RFC 9111 §4.2.2 suggests for a response that states none. Release 0.1.0 used
/// it as it is.
pub(super) fn heuristic_lifetime(
    status: StatusCode,
    headers: &HeaderMap,
    sent: SystemTime,
) -> Duration {
    match date(headers, LAST_MODIFIED) {
        Some(modified) if allows_heuristics(status, &ResponseDirectives::of(headers)) => {
            (elapsed(modified, sent) / HEURISTIC_DIVISOR).min(MAX_HEURISTIC)
        }
        None if is_not_found(status) => NOT_FOUND_LIFETIME,
        _ => Duration::ZERO,
    }
}

fn guessed_lifetime(
    status: StatusCode,
    headers: &HeaderMap,
    sent: SystemTime,
    lifetimes: &Lifetimes,
) -> Duration {
    let heuristic = heuristic_lifetime(status, headers, sent);
    let is_file = status == StatusCode::OK;
    match date(headers, LAST_MODIFIED) {
        // Only the origin knows how long the link works.
        _ if is_file && lifetimes.is_signed_link => Duration::ZERO,
        Some(_) if is_file && lifetimes.is_playlist(headers) => PLAYLIST_GUESS,
        Some(modified) if is_file => {
            heuristic.max(elapsed(modified, sent).clamp(SETTLING_TIME, MAX_NEW_FILE_GUESS))
        }
        _ if lifetimes.is_playlist(headers) => heuristic.min(PLAYLIST_GUESS),
        _ => heuristic,
    }
}

/// Whether the origin may have sent the first part of a file that is still being written. An object
/// store shows only finished objects, and its ETag is a hash of all their bytes.
pub fn may_be_unfinished(headers: &HeaderMap, sent: SystemTime) -> bool {
    date(headers, LAST_MODIFIED).is_some_and(|modified| elapsed(modified, sent) < SETTLING_TIME)
        && !headers
            .get(ETAG)
            .is_some_and(|etag| is_hash(etag.as_bytes()))
}

impl Freshness {
    /// Makes the response stale, and never to be served so.
    pub fn require_revalidation(&mut self) {
        self.lifetime = Duration::ZERO;
        self.grace.never_stale = true;
    }

    /// Computes a response's freshness. `if_unstated` is its visibility if neither the origin nor
    /// the operator gave it a lifetime.
    pub fn of(
        status: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
        lifetimes: &Lifetimes,
        if_unstated: Visibility,
    ) -> Self {
        let directives = lifetimes.effective_directives(status, headers);
        let sent = date(headers, DATE).unwrap_or(timing.received);
        // Date plays no part in the age, so that the origin's clock need not agree with this one
        // (RFC 9111 §4.2.3).
        let stated_age = members(headers, AGE).next().and_then(seconds);
        let age = stated_age.unwrap_or_default() + elapsed(timing.requested, timing.received);
        let explicit = explicit_lifetime(headers, &directives, sent);
        let mut lifetime = match explicit {
            _ if directives.no_cache => Duration::ZERO,
            Some(configured)
                if directives.is_configured
                    && status == StatusCode::OK
                    && may_be_unfinished(headers, sent) =>
            {
                configured.min(SETTLING_TIME)
            }
            Some(explicit) if status == StatusCode::BAD_REQUEST => {
                explicit.min(MAX_BAD_REQUEST_LIFETIME)
            }
            Some(explicit) => explicit,
            None => guessed_lifetime(status, headers, sent, lifetimes),
        };
        // An operator's lifetime counts from arrival, however long another cache had the response.
        if explicit.is_some() && directives.is_configured && !lifetime.is_zero() {
            lifetime = lifetime.saturating_add(age);
        }
        let visibility = if explicit.is_some() {
            Visibility::Public
        } else {
            if_unstated
        };
        let mut freshness = Self {
            born: timing
                .received
                .checked_sub(age)
                .unwrap_or(SystemTime::UNIX_EPOCH),
            validated_at: timing.requested,
            lifetime,
            visibility,
            grace: Grace {
                while_revalidating: directives.stale_while_revalidate.unwrap_or_default(),
                if_error: directives.stale_if_error.unwrap_or_default(),
                never_stale: directives.no_cache
                    || directives.must_revalidate
                    || directives.proxy_revalidate,
                has_s_maxage: directives.s_maxage.is_some(),
            },
        };
        if visibility == Visibility::PerViewer {
            freshness.restrict();
        }
        freshness
    }

    /// Gives a peer's copy this node's own `stale_if_error`, if that is longer than the peer's.
    pub(super) fn extend_grace(
        &mut self,
        status: StatusCode,
        headers: &HeaderMap,
        lifetimes: &Lifetimes,
    ) {
        let own = lifetimes
            .effective_directives(status, headers)
            .stale_if_error;
        self.grace.if_error = self.grace.if_error.max(own.unwrap_or_default());
    }

    /// Makes every request revalidate with the origin. A node of an older release does not know
    /// [`Visibility`], but obeys the lifetime and grace that are set here.
    pub fn restrict(&mut self) {
        self.visibility = Visibility::PerViewer;
        self.require_revalidation();
    }

    pub fn age(&self, now: SystemTime) -> Duration {
        elapsed(self.born, now)
    }

    /// Ends the lifetime now. Any grace that the origin granted runs from here.
    pub fn expire(&mut self, now: SystemTime) {
        self.lifetime = self.lifetime.min(self.age(now));
    }

    pub fn usability(&self, request: &RequestDirectives, now: SystemTime) -> Usability {
        let age = self.age(now);
        let wants_newer = request.no_cache
            || request.max_age.is_some_and(|limit| age >= limit)
            || request
                .min_fresh
                .is_some_and(|least| age + least > self.lifetime);
        let Some(overdue) = age.checked_sub(self.lifetime) else {
            return if wants_newer {
                Usability::ClientWantsNewer
            } else {
                Usability::Fresh
            };
        };
        if wants_newer || self.grace.never_stale {
            Usability::Stale
        } else if overdue < self.grace.while_revalidating {
            Usability::StaleWhileRevalidate
        } else if !self.grace.has_s_maxage
            && request.max_stale.is_some_and(|limit| overdue <= limit)
        {
            Usability::MaxStale
        } else {
            Usability::Stale
        }
    }

    /// Whether the response may be served stale when the origin fails (RFC 5861 §4).
    pub fn allows_stale_if_error(&self, request: &RequestDirectives, now: SystemTime) -> bool {
        let requested = if self.grace.has_s_maxage {
            Duration::ZERO
        } else {
            request.stale_if_error.unwrap_or_default()
        };
        let grace = self.grace.if_error.max(requested);
        !self.grace.never_stale
            && !grace.is_zero()
            && self.age(now) < self.lifetime.saturating_add(grace)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{at, date, head, headers};

    fn lifetime(status: u16, lines: &str) -> u64 {
        head(status, lines).freshness.lifetime.as_secs()
    }

    fn usability(response: &str, request: &str, seconds: i64) -> Usability {
        let request = RequestDirectives::of(&headers(&format!("Cache-Control: {request}")));
        head(200, &format!("Cache-Control: {response}"))
            .freshness
            .usability(&request, at(seconds))
    }

    #[test]
    fn lifetime_comes_from_the_most_specific_header() {
        let expires = format!("Date: {}\nExpires: {}", date(0), date(30));
        assert_eq!(lifetime(200, &expires), 30);
        assert_eq!(
            lifetime(200, &format!("{expires}\nCache-Control: max-age=20")),
            20
        );
        assert_eq!(lifetime(200, "Cache-Control: max-age=20, s-maxage=40"), 40);
        assert_eq!(
            lifetime(200, &format!("{expires}\nCDN-Cache-Control: public")),
            0
        );
        assert_eq!(
            lifetime(200, &format!("Expires: 0\nLast-Modified: {}", date(-9000))),
            0
        );
        assert_eq!(lifetime(200, "Cache-Control: max-age=20, no-cache"), 0);
    }

    #[test]
    fn a_guessed_lifetime_is_a_tenth_of_the_files_age_up_to_a_day() {
        assert_eq!(
            lifetime(200, &format!("Last-Modified: {}", date(-1000))),
            100
        );
        assert_eq!(
            lifetime(200, &format!("Last-Modified: {}", date(-90_000_000))),
            86_400
        );
        assert_eq!(lifetime(403, &format!("Last-Modified: {}", date(-1000))), 0);
        assert_eq!(lifetime(404, ""), 1);
    }

    #[test]
    fn age_counts_upstream_caches_and_the_time_in_transit() {
        let timing = Timing {
            requested: at(-2),
            received: at(0),
        };
        let age = |lines: &str| {
            Freshness::of(
                StatusCode::OK,
                &headers(lines),
                timing,
                &Lifetimes::default(),
                Visibility::Public,
            )
            .age(at(10))
            .as_secs()
        };
        assert_eq!(age("Age: 30"), 42);
        assert_eq!(age("Age: soon"), 12);
        assert_eq!(age(&format!("Date: {}", date(-101))), 12);
        assert_eq!(age(&format!("Date: {}", date(500))), 12);
    }

    #[test]
    fn requests_can_tighten_and_loosen_freshness() {
        assert_eq!(usability("max-age=10", "", 9), Usability::Fresh);
        assert_eq!(usability("max-age=10", "", 10), Usability::Stale);
        assert_eq!(
            usability("max-age=10", "no-cache", 1),
            Usability::ClientWantsNewer
        );
        assert_eq!(
            usability("max-age=10", "max-age=0", 0),
            Usability::ClientWantsNewer
        );
        assert_eq!(
            usability("max-age=10", "min-fresh=5", 6),
            Usability::ClientWantsNewer
        );
        assert_eq!(
            usability("max-age=10", "max-stale=5", 14),
            Usability::MaxStale
        );
        assert_eq!(usability("max-age=10", "max-stale=5", 16), Usability::Stale);
        assert_eq!(usability("s-maxage=10", "max-stale", 14), Usability::Stale);
    }

    #[test]
    fn staleness_needs_a_grant_that_must_revalidate_cancels() {
        assert_eq!(
            usability("s-maxage=10, stale-while-revalidate=5", "", 14),
            Usability::StaleWhileRevalidate
        );
        assert_eq!(
            usability("max-age=10, stale-while-revalidate=5", "", 15),
            Usability::Stale
        );
        assert_eq!(
            usability(
                "max-age=10, stale-while-revalidate=5, must-revalidate",
                "",
                11
            ),
            Usability::Stale
        );
        let allows = |response: &str, seconds| {
            let head = head(200, &format!("Cache-Control: {response}"));
            head.freshness
                .allows_stale_if_error(&RequestDirectives::default(), at(seconds))
        };
        assert!(allows("max-age=10, stale-if-error=5", 14));
        assert!(!allows("max-age=10, stale-if-error=5", 15));
        assert!(!allows("max-age=10", 11));
        assert!(!allows(
            "max-age=10, stale-if-error=5, proxy-revalidate",
            11
        ));
    }
}
