//! Every reason for which a miss takes a second choice. Each one is counted, and one that will keep
//! costing the operator is also a warning, at most once a minute.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::labels::{Label, labels};
use super::registry::Family;

const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// A fault that is harmless when it is rare warns once it has happened this often within the interval.
const OFTEN: u32 = 10;

labels! {
    /// Why a miss did not go its first way. [`Fallback::describe`] explains each.
    Fallback {
        DiskFailed = "disk-failed",
        PurgesUnsynced = "purges-unsynced",
        QueryTimeout = "query-timeout",
        PeerTooFar = "peer-too-far",
        PeerMiss = "peer-miss",
        PeerSlow = "peer-slow",
        PeerFailed = "peer-failed",
        PeerStale = "peer-stale",
        PeerMismatch = "peer-mismatch",
        HomeDeclined = "home-declined",
        RelayFailed = "relay-failed",
        OriginReconnect = "origin-reconnect",
        OriginRetry = "origin-retry",
        OriginFailover = "origin-failover",
        OriginResume = "origin-resume",
        OriginRefused = "origin-refused",
        StaleIfError = "stale-if-error",
        RangeIgnored = "range-ignored",
        RangeRefused = "range-refused",
        InvalidRange = "invalid-range",
        RangePastEnd = "range-past-end",
        OwnRange = "own-range",
        MayHaveGrown = "may-have-grown",
        Restarted = "restarted",
        RedirectRenewed = "redirect-renewed",
        RedirectUnlisted = "redirect-unlisted",
        NoValidator = "no-validator",
        EtagMismatch = "etag-mismatch",
        UnprovenAccess = "unproven-access",
        Replaced = "replaced",
        Purged = "purged",
        Invalidated = "invalidated",
        TooManyAttempts = "too-many-attempts",
        CollapseMismatch = "collapse-mismatch",
        CollapseLoop = "collapse-loop",
        Credentials = "credentials",
        NoFreshness = "no-freshness",
        SetCookie = "set-cookie",
        Private = "private",
        NoStore = "no-store",
        VaryStar = "vary-star",
        Endless = "endless",
        Authorization = "authorization",
        RequestNoStore = "request-no-store",
        Status = "status",
    }
}

/// What an operator can do about a fallback.
pub(super) struct Advice {
    pub text: &'static str,
    /// The count within one interval at which it becomes a warning.
    pub warns_at: u32,
}

impl Fallback {
    /// What happened, and what the node did instead.
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::DiskFailed => "The disk could not give what its index lists, so it was fetched",
            Self::PurgesUnsynced => {
                "The node may have missed a purge, so a stored object was fetched again"
            }
            Self::QueryTimeout => {
                "The cluster did not answer a query in time, so the origin was asked"
            }
            Self::PeerTooFar => {
                "The peer that fetched the bytes is further away than the origin, which was asked"
            }
            Self::PeerMiss => {
                "A peer did not have the bytes, or had only some, so the next source was tried"
            }
            Self::PeerSlow => {
                "A peer's own fetch or its link was too slow, so the next source was tried"
            }
            Self::PeerFailed => {
                "A peer could not be reached or stopped sending, so the next source was tried"
            }
            Self::PeerStale => "A peer's copy was not fresh enough, so the origin was asked",
            Self::PeerMismatch => {
                "A peer's copy was purged, or of another version or variant, so the origin was asked"
            }
            Self::HomeDeclined => {
                "The key's home was busy, behind on purges or had other routes, so the next source was tried"
            }
            Self::CollapseLoop => {
                "A request from another spancast stopped waiting for a fetch that might be waiting for it"
            }
            Self::RelayFailed => "A relay along the tree failed, so the holder was asked directly",
            Self::OriginReconnect => {
                "The origin closed a connection without a response, so the request was repeated"
            }
            Self::OriginRetry => {
                "The origin answered 429, 502, 503 or 504, so the request was repeated"
            }
            Self::OriginFailover => "An origin server failed, so the next one was tried",
            Self::OriginResume => {
                "The origin failed partway through an object, so the rest was requested again"
            }
            Self::OriginRefused => {
                "The origin refused a fetch of later bytes, so the viewer's request was passed to it"
            }
            Self::StaleIfError => "A fetch failed, so a stale copy was served",
            Self::RangeIgnored => "The origin ignores ranges, so the whole object was fetched",
            Self::RangeRefused => "The origin refused a range, so the whole object was requested",
            Self::InvalidRange => {
                "The origin's range response was invalid, so the whole object was requested"
            }
            Self::RangePastEnd => {
                "The origin answered 416 to whole slices, so it was asked again without them"
            }
            Self::OwnRange => "The origin refused a request, so it was sent the viewer's own range",
            Self::MayHaveGrown => {
                "A range reached past the end of a new file, so the origin was asked whether it has grown"
            }
            Self::Restarted => {
                "The rest of a response could not be fetched, so the viewer's request was sent again and compared"
            }
            Self::RedirectRenewed => {
                "The host that a redirect named failed or refused, so the origin was asked for a new link"
            }
            Self::RedirectUnlisted => {
                "A redirect named a host that is not in follow_redirects, so the viewer got it"
            }
            Self::Endless => "The response is an endless stream, so it was not stored",
            Self::NoValidator => {
                "The object has no strong validator to join ranges by, so bytes were fetched again"
            }
            Self::EtagMismatch => {
                "A 304 had another ETag than the stored copy, so the object was fetched again"
            }
            Self::UnprovenAccess => {
                "A 304 for a copy that was fetched with credentials did not name that copy, so the object was fetched again"
            }
            Self::Replaced => {
                "The object changed at the origin during the request, so it was fetched again"
            }
            Self::Purged => "The object was purged during the request, so it was fetched again",
            Self::Invalidated => {
                "A PUT, POST or DELETE changed the object during the request, so it was fetched again"
            }
            Self::TooManyAttempts => {
                "Several fetches gave nothing usable, so the viewer's request was passed unchanged"
            }
            Self::CollapseMismatch => {
                "A collapsed request could not use the response that it had waited for"
            }
            Self::Credentials => {
                "The object was fetched with a cookie and has no lifetime, so each request is revalidated"
            }
            Self::NoFreshness => {
                "The response has neither a lifetime nor a validator, so it was not stored"
            }
            Self::SetCookie => "The response sets a cookie, so it was not stored",
            Self::Private => "The response is private, so it was not stored",
            Self::NoStore => "The response says no-store, so it was not stored",
            Self::VaryStar => {
                "The response varies on something that no request shows, so it was not stored"
            }
            Self::Authorization => {
                "The request had Authorization and the response is not public, so it was not stored"
            }
            Self::RequestNoStore => "The request says no-store, so the response was not stored",
            Self::Status => {
                "The response has a status that is not cached without a lifetime, so it was not stored"
            }
        }
    }

    /// `None` for a fallback that is ordinary, or whose cause has a warning of its own.
    pub(super) fn advice(self) -> Option<Advice> {
        let at_once = |text| Some(Advice { text, warns_at: 1 });
        let if_often = |text| {
            Some(Advice {
                text,
                warns_at: OFTEN,
            })
        };
        match self {
            Self::UnprovenAccess => at_once(
                "Make the origin send an ETag, or set default_ttl if cookies do not guard the content",
            ),
            Self::RangeIgnored | Self::RangeRefused | Self::InvalidRange => at_once(
                "Make the origin serve ranges, or set bypass on the route to pass them unchanged. If the origin \
                 compresses the file, set remove_request_header = \"Accept-Encoding\"",
            ),
            Self::NoValidator => at_once("Make the origin send a strong ETag or Last-Modified"),
            Self::Credentials => at_once(
                "If cookies do not guard the content, set default_ttl, or remove_request_header = \"Cookie\"",
            ),
            Self::NoFreshness => at_once(
                "Set default_ttl to cache it, or bypass on a route that is not meant to be cached",
            ),
            Self::SetCookie => at_once(
                "Set remove_response_header = \"Set-Cookie\" to cache it, or bypass on a route that is not meant to be cached",
            ),
            Self::EtagMismatch | Self::Replaced | Self::Restarted => if_often(
                "If replicas give one file different ETags, set validator = \"last-modified\"",
            ),
            Self::RedirectUnlisted => {
                if_often("To cache the content, add its host to follow_redirects")
            }
            Self::PurgesUnsynced => if_often("Check that the node can reach an address in manager"),
            Self::QueryTimeout => {
                if_often("Check the links between nodes, or raise query_deadline_min")
            }
            Self::HomeDeclined => {
                if_often("Check that all nodes have the same routes, and enough memory")
            }
            Self::PeerFailed | Self::RelayFailed => {
                if_often("Check the links between nodes, or raise peer_timeout")
            }
            Self::OriginRetry | Self::OriginResume => if_often(
                "Check the origin; a second server in origin, or stale_if_error, would cover for it",
            ),
            _ => None,
        }
    }
}

/// Counts fallbacks, and limits the rate of warnings about them.
pub struct Fallbacks {
    counters: Family<Fallback>,
    intervals: Family<Fallback, Mutex<Option<Interval>>>,
}

/// The occurrences of one fallback since its last warning, or within the last minute.
struct Interval {
    began: Instant,
    count: u32,
    has_warned: bool,
}

impl Fallbacks {
    pub(super) fn new(counters: Family<Fallback>) -> Self {
        Self {
            intervals: counters.map(|_| Mutex::new(None)),
            counters,
        }
    }

    /// Counts a fallback. Returns the advice to give if a warning is due.
    pub(super) fn count(&self, fallback: Fallback, now: Instant) -> Option<&'static str> {
        self.counters[fallback].inc();
        let advice = fallback.advice()?;
        let mut interval = self.intervals[fallback].lock();
        interval.take_if(|interval| now.duration_since(interval.began) >= WARNING_INTERVAL);
        let interval = interval.get_or_insert(Interval {
            began: now,
            count: 0,
            has_warned: false,
        });
        interval.count = interval.count.saturating_add(1);
        if interval.has_warned || interval.count < advice.warns_at {
            return None;
        }
        interval.began = now;
        interval.has_warned = true;
        Some(advice.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::telemetry::NodeMetrics;

    /// The seconds at which a fallback that happens every `gap` seconds warns, over three minutes.
    fn warnings(fallback: Fallback, gap: usize) -> Vec<u64> {
        let fallbacks = NodeMetrics::new().unwrap().fetch.fallbacks;
        let start = Instant::now();
        let warns = |second: &u64| {
            fallbacks
                .count(fallback, start + Duration::from_secs(*second))
                .is_some()
        };
        let warned = (0..180).step_by(gap).filter(warns).collect();
        assert_eq!(fallbacks.counters[fallback].get() as usize, 180 / gap);
        warned
    }

    #[test]
    fn a_lasting_cost_warns_at_once_and_then_once_a_minute() {
        assert_eq!(warnings(Fallback::InvalidRange, 1), [0, 60, 120]);
    }

    #[test]
    fn a_passing_fault_warns_only_if_it_is_frequent() {
        assert_eq!(warnings(Fallback::QueryTimeout, 1), [9, 78, 147]);
        assert_eq!(warnings(Fallback::QueryTimeout, 10), [0; 0]);
        assert_eq!(warnings(Fallback::PeerMiss, 1), [0; 0]);
    }
}
