//! Which responses a shared cache may keep (RFC 9111 §3), and which are worth asking for again.

use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, ETAG, LAST_MODIFIED, RETRY_AFTER, SET_COOKIE, VARY};
use http::{HeaderMap, StatusCode};

use super::directives::{RequestDirectives, ResponseDirectives, seconds};
use super::freshness::{allows_heuristics, elapsed, explicit_lifetime, is_absence};
use super::headers::{date, members};
use super::lifetimes::Lifetimes;

/// Why a response goes to one viewer and is not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoCacheReason {
    Method,
    /// The route stores nothing.
    Route,
    RequestNoStore,
    Authorization,
    Status,
    NoStore,
    Private,
    SetCookie,
    VaryStar,
    NoFreshness,
    /// The response does not tell the object's length, or where its bytes belong.
    BodyRange,
}

impl NoCacheReason {
    pub fn label(self) -> &'static str {
        match self {
            Self::Method => "method",
            Self::Route => "route",
            Self::RequestNoStore => "request-no-store",
            Self::Authorization => "authorization",
            Self::Status => "status",
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::SetCookie => "set-cookie",
            Self::VaryStar => "vary-star",
            Self::NoFreshness => "no-freshness",
            Self::BodyRange => "extent",
        }
    }

    /// Whether the next request for this URL is likely to be refused too.
    pub fn is_lasting(self) -> bool {
        !matches!(
            self,
            Self::Method | Self::Route | Self::RequestNoStore | Self::Status | Self::BodyRange
        )
    }
}

/// Whether a member of Vary names something that a viewer's request does not show. This node adds
/// the viewer's address to X-Forwarded-For.
fn matches_no_request(name: &[u8]) -> bool {
    name == b"*"
        || http::HeaderName::from_bytes(name)
            .ok()
            .is_none_or(|name| name == "x-forwarded-for")
}

pub fn no_cache_reason(
    request: &HeaderMap,
    status: StatusCode,
    response: &HeaderMap,
    lifetimes: &Lifetimes,
) -> Option<NoCacheReason> {
    let directives = ResponseDirectives::amended(response, status, lifetimes);
    let stated = explicit_lifetime(response, &directives, SystemTime::UNIX_EPOCH).is_some();
    let can_be_checked = response.contains_key(ETAG) || response.contains_key(LAST_MODIFIED);
    // These answer one request's conditions, range or rate; they say nothing of the resource.
    let about_the_request = matches!(
        status.as_u16(),
        100..=199 | 304 | 408 | 412 | 416 | 417 | 428 | 429 | 431 | 511
    );
    let understood = status.canonical_reason().is_some();
    let has_lifetime = stated || allows_heuristics(status, &directives);

    let refusal =
        if about_the_request || (directives.must_understand && !understood) || !has_lifetime {
            NoCacheReason::Status
        } else if directives.no_store && !directives.must_understand {
            NoCacheReason::NoStore
        } else if directives.private {
            NoCacheReason::Private
        } else if response.contains_key(SET_COOKIE) {
            NoCacheReason::SetCookie
        } else if members(response, VARY).any(matches_no_request) {
            NoCacheReason::VaryStar
        } else if request.contains_key(AUTHORIZATION) && !directives.is_shared_on_purpose() {
            NoCacheReason::Authorization
        } else if RequestDirectives::of(request).no_store {
            NoCacheReason::RequestNoStore
        } else if !stated && !can_be_checked && !is_absence(status) {
            NoCacheReason::NoFreshness
        } else {
            return None;
        };
    Some(refusal)
}

/// Whether an error reads as overload that may be over in a moment. One that carries a lifetime
/// or a modification date is a page that the origin means to serve.
pub fn is_transient_error(status: StatusCode, response: &HeaderMap) -> bool {
    let lifetime = || {
        explicit_lifetime(
            response,
            &ResponseDirectives::of(response),
            SystemTime::UNIX_EPOCH,
        )
    };
    matches!(status.as_u16(), 429 | 502..=504)
        && !response.contains_key(LAST_MODIFIED)
        && lifetime().is_none_or(|lifetime| lifetime.is_zero())
}

pub fn retry_after(response: &HeaderMap, now: SystemTime) -> Option<Duration> {
    seconds(response.get(RETRY_AFTER)?.as_bytes())
        .or_else(|| Some(elapsed(now, date(response, RETRY_AFTER)?)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::headers;

    fn why(request: &str, status: u16, response: &str) -> Option<NoCacheReason> {
        no_cache_reason(
            &headers(request),
            StatusCode::from_u16(status).unwrap(),
            &headers(response),
            &Lifetimes::default(),
        )
    }

    #[test]
    fn private_responses_are_refused() {
        assert_eq!(
            why("", 200, "Cache-Control: max-age=9, Private"),
            Some(NoCacheReason::Private)
        );
        assert_eq!(
            why("", 200, "Cache-Control: max-age=9, private=\"a\""),
            Some(NoCacheReason::Private)
        );
        assert_eq!(
            why("", 200, "Cache-Control: max-age=9, no-store"),
            Some(NoCacheReason::NoStore)
        );
        assert_eq!(
            why("", 200, "Cache-Control: public, max-age=9\nSet-Cookie: a=b"),
            Some(NoCacheReason::SetCookie)
        );
        assert_eq!(
            why("", 200, "Cache-Control: max-age=9\nVary: a, *"),
            Some(NoCacheReason::VaryStar)
        );
    }

    #[test]
    fn an_authorised_response_is_stored_only_if_the_origin_says_so() {
        assert_eq!(
            why("Authorization: x", 200, "Cache-Control: max-age=9"),
            Some(NoCacheReason::Authorization)
        );
        assert_eq!(
            why("Authorization: x", 200, "Cache-Control: s-maxage=9"),
            None
        );
    }

    #[test]
    fn a_response_needs_a_lifetime_or_a_validator() {
        assert_eq!(why("", 200, ""), Some(NoCacheReason::NoFreshness));
        assert_eq!(why("", 200, "ETag: \"a\""), None);
        assert_eq!(why("", 302, "ETag: \"a\""), Some(NoCacheReason::Status));
        assert_eq!(why("", 302, "Cache-Control: max-age=9"), None);
        assert_eq!(
            why("", 429, "Cache-Control: max-age=9"),
            Some(NoCacheReason::Status)
        );
        assert_eq!(
            why("", 599, "Cache-Control: max-age=9, must-understand"),
            Some(NoCacheReason::Status)
        );
        assert_eq!(
            why(
                "",
                200,
                "Cache-Control: max-age=9, must-understand, no-store"
            ),
            None
        );
    }
}
