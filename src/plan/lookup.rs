//! What the store's answer means for a request: a hit, a miss, or, once a fetch has failed, a way out.

use std::time::SystemTime;

use super::error::{ErrorKind, FetchError, Invalidation};
use super::reason::{ForwardReason, fetched_again};
use crate::http_cache::{Head, RequestDirectives, Usability, Visibility};
use crate::telemetry::Fallback;

/// How often a request starts over because its object was invalidated before a byte was sent.
const MAX_STARTS: usize = 3;

/// What the store has for a request.
#[derive(Clone, Copy)]
pub enum Found<'a> {
    Nothing,
    OtherVariants,
    /// The disk lists the key, and could not give its headers.
    DiskFailed,
    /// A copy that a purge may have reached while this node was out of touch with its manager.
    Unverified,
    /// The response to a HEAD request, with no validator to fetch its bytes by.
    HeadersOnly,
    /// A copy that lacks some of the wanted bytes, and has no validator to fetch them by.
    Incomplete,
    /// An error that the origin gave to a viewer with other credentials.
    OthersError,
    /// A copy that ends before the wanted bytes, of a file that may have grown.
    TooShort,
    /// A copy that has the wanted bytes, or can get them.
    Usable(&'a Head),
}

/// How to answer a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Hit,
    /// The request's `max-stale` accepts the copy.
    ServeStale,
    /// Serve the copy, and revalidate it in the background.
    ServeStaleAndRevalidate,
    /// The fallback is given if the copy would have been a hit but for a fault that the operator can mend.
    Fetch(ForwardReason, Option<Fallback>),
    /// A miss, and the request says `only-if-cached`.
    Refuse,
}

pub fn decide(found: Found, directives: &RequestDirectives, now: SystemTime) -> Lookup {
    let fetch = match found {
        Found::Nothing => Lookup::Fetch(ForwardReason::UriMiss, None),
        Found::OtherVariants | Found::OthersError => Lookup::Fetch(ForwardReason::VaryMiss, None),
        Found::TooShort => Lookup::Fetch(ForwardReason::Partial, Some(Fallback::MayHaveGrown)),
        Found::DiskFailed => Lookup::Fetch(ForwardReason::UriMiss, Some(Fallback::DiskFailed)),
        Found::Unverified => Lookup::Fetch(ForwardReason::UriMiss, Some(Fallback::PurgesUnsynced)),
        Found::HeadersOnly => Lookup::Fetch(ForwardReason::Partial, None),
        Found::Incomplete => Lookup::Fetch(ForwardReason::Partial, Some(Fallback::NoValidator)),
        Found::Usable(head) => match head.freshness.usability(directives, now) {
            Usability::Fresh => return Lookup::Hit,
            Usability::MaxStale => return Lookup::ServeStale,
            Usability::StaleWhileRevalidate => return Lookup::ServeStaleAndRevalidate,
            Usability::ClientWantsNewer => Lookup::Fetch(ForwardReason::Request, None),
            Usability::Stale if head.freshness.visibility == Visibility::PerViewer => {
                Lookup::Fetch(ForwardReason::Stale, Some(Fallback::Credentials))
            }
            Usability::Stale => Lookup::Fetch(ForwardReason::Stale, None),
        },
    };
    if directives.only_if_cached {
        Lookup::Refuse
    } else {
        fetch
    }
}

/// Whether a stale copy is served in place of a fetch of headers that failed (RFC 5861 §4).
pub fn may_serve_after_error(
    stale: &Head,
    directives: &RequestDirectives,
    now: SystemTime,
) -> bool {
    stale.freshness.allows_stale_if_error(directives, now)
}

/// What to do for a request that has its headers, and could not get its first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// Look in the store again, as a new request would.
    StartOver(Fallback),
    /// Send the viewer's request to the origin unchanged.
    Pass(Fallback),
    Fail,
}

/// `starts` counts how often the request has looked in the store.
pub fn after_first_byte_failed(error: &FetchError, starts: usize) -> Recovery {
    match error.kind {
        ErrorKind::Invalidated(invalidation) if starts < MAX_STARTS => {
            Recovery::StartOver(fetched_again(invalidation))
        }
        ErrorKind::Invalidated(_) => Recovery::Pass(Fallback::TooManyAttempts),
        ErrorKind::OriginGone if starts < MAX_STARTS => Recovery::StartOver(Fallback::Replaced),
        ErrorKind::OriginGone => Recovery::Pass(Fallback::TooManyAttempts),
        // The origin may accept the request as the viewer made it.
        ErrorKind::OriginRefused => Recovery::Pass(Fallback::OriginRefused),
        _ => Recovery::Fail,
    }
}

/// Whether a response that has failed midway might go on from the viewer's own request, sent again.
pub fn may_restart(error: &FetchError) -> bool {
    match error.kind {
        ErrorKind::Invalidated(why) => why != Invalidation::Overrun,
        kind => kind.may_be_personal(),
    }
}
