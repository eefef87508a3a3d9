//! Which responses a shared cache may store (RFC 9111 §3), and which errors are worth a retry.

use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, ETAG, LAST_MODIFIED, RETRY_AFTER, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName, StatusCode};
use serde::{Deserialize, Serialize};

use super::directives::{RequestDirectives, ResponseDirectives, seconds};
use super::freshness::{allows_heuristics, elapsed, explicit_lifetime, is_not_found};
use super::headers::{date, members};
use super::lifetimes::Lifetimes;
use super::negotiation::is_endless;
use super::vary::VaryKey;
use super::visibility::{has_unkeyed_credentials, is_error};

/// Why a response goes to one viewer and is not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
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
    /// A stream that each viewer must join at its present moment.
    Endless,
    /// The response does not state the object's length, or where its bytes belong.
    BodyRange,
}

impl NoCacheReason {
    /// The `detail=` value in Cache-Status.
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
            Self::Endless => "endless",
            Self::BodyRange => "extent",
        }
    }

    /// Whether the next response for this URL is likely to be uncacheable too.
    pub fn is_persistent(self) -> bool {
        !matches!(
            self,
            Self::Method | Self::Route | Self::RequestNoStore | Self::Status | Self::BodyRange
        )
    }
}

/// Whether a member of Vary can never be matched against a viewer's request. That includes
/// X-Forwarded-For, since this node adds the viewer's address to it.
fn matches_no_request(name: &[u8]) -> bool {
    name == b"*"
        || HeaderName::from_bytes(name)
            .ok()
            .is_none_or(|name| name == "x-forwarded-for")
}

/// Why a response may not be stored, or `None` if it may.
pub fn no_cache_reason(
    request: &HeaderMap,
    status: StatusCode,
    response: &HeaderMap,
    lifetimes: &Lifetimes,
) -> Option<NoCacheReason> {
    let directives = lifetimes.effective_directives(status, response);
    let states_lifetime =
        explicit_lifetime(response, &directives, SystemTime::UNIX_EPOCH).is_some();
    let has_validator = response.contains_key(ETAG) || response.contains_key(LAST_MODIFIED);
    // These statuses concern one request's sender, conditions, range or rate, and not the resource.
    let about_the_request = matches!(
        status.as_u16(),
        100..=199 | 304 | 401 | 403 | 406..=408 | 412 | 413 | 416 | 417 | 421 | 428 | 429 | 431 | 451 | 494 | 511
    );
    let understood = status.canonical_reason().is_some();
    let has_lifetime = states_lifetime || allows_heuristics(status, &directives);

    let is_personal_error =
        is_error(status) && has_unkeyed_credentials(request, &VaryKey::new(response, request));

    // The operator may know that a 403 is the same for all.
    let reason = if (about_the_request && lifetimes.for_status(status).is_none())
        || is_personal_error
        || (directives.must_understand && !understood)
        || !has_lifetime
    {
        NoCacheReason::Status
    } else if is_endless(response) {
        NoCacheReason::Endless
    } else if directives.no_store && !directives.must_understand {
        NoCacheReason::NoStore
    } else if directives.private {
        NoCacheReason::Private
    } else if response.contains_key(SET_COOKIE) {
        NoCacheReason::SetCookie
    } else if members(response, VARY).any(matches_no_request) {
        NoCacheReason::VaryStar
    } else if request.contains_key(AUTHORIZATION) && !directives.is_explicitly_shareable() {
        NoCacheReason::Authorization
    } else if RequestDirectives::of(request).no_store {
        NoCacheReason::RequestNoStore
    } else if !states_lifetime && !has_validator && !is_not_found(status) {
        NoCacheReason::NoFreshness
    } else {
        return None;
    };
    Some(reason)
}

/// Whether an error looks like overload that may be over in a moment. An error that carries a
/// lifetime or a modification date is a page that the origin means to serve.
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

    fn reason(request: &str, status: u16, response: &str) -> Option<NoCacheReason> {
        no_cache_reason(
            &headers(request),
            StatusCode::from_u16(status).unwrap(),
            &headers(response),
            &Lifetimes::default(),
        )
    }

    #[test]
    fn private_responses_are_not_stored() {
        assert_eq!(
            reason("", 200, "Cache-Control: max-age=9, Private"),
            Some(NoCacheReason::Private)
        );
        assert_eq!(
            reason("", 200, "Cache-Control: max-age=9, private=\"a\""),
            Some(NoCacheReason::Private)
        );
        assert_eq!(
            reason("", 200, "Cache-Control: max-age=9, no-store"),
            Some(NoCacheReason::NoStore)
        );
        assert_eq!(
            reason("", 200, "Cache-Control: public, max-age=9\nSet-Cookie: a=b"),
            Some(NoCacheReason::SetCookie)
        );
        assert_eq!(
            reason("", 200, "Cache-Control: max-age=9\nVary: a, *"),
            Some(NoCacheReason::VaryStar)
        );
    }

    #[test]
    fn an_authorised_response_is_stored_only_if_the_origin_says_so() {
        assert_eq!(
            reason("Authorization: x", 200, "Cache-Control: max-age=9"),
            Some(NoCacheReason::Authorization)
        );
        assert_eq!(
            reason("Authorization: x", 200, "Cache-Control: s-maxage=9"),
            None
        );
    }

    #[test]
    fn a_response_needs_a_lifetime_or_a_validator() {
        assert_eq!(reason("", 200, ""), Some(NoCacheReason::NoFreshness));
        assert_eq!(reason("", 200, "ETag: \"a\""), None);
        assert_eq!(reason("", 302, "ETag: \"a\""), Some(NoCacheReason::Status));
        assert_eq!(reason("", 302, "Cache-Control: max-age=9"), None);
        assert_eq!(
            reason("", 429, "Cache-Control: max-age=9"),
            Some(NoCacheReason::Status)
        );
        assert_eq!(
            reason("", 599, "Cache-Control: max-age=9, must-understand"),
            Some(NoCacheReason::Status)
        );
        assert_eq!(
            reason(
                "",
                200,
                "Cache-Control: max-age=9, must-understand, no-store"
            ),
            None
        );
    }
}
