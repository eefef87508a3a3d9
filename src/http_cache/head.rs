//! A stored response's status, headers and freshness, parsed once so that a hit parses nothing.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{
    ACCEPT_RANGES, AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG,
    IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::checksums::{is_checksum, remove_checksums};
use super::directives::ResponseDirectives;
use super::etag::{is_made_from, is_strong, weakly_equal};
use super::forwarding::remove_hop_by_hop;
use super::freshness::{Freshness, Grace, Timing, elapsed, explicit_lifetime, heuristic_lifetime};
use super::headers::{SerializedHeaders, date, remove_where};
use super::lifetimes::Lifetimes;
use super::vary::VaryKey;
use super::visibility::{Coverage, Visibility, has_unkeyed_credentials, is_error};

/// How far a guessed lifetime may move when it is computed again from the stored headers. A
/// response without a Date was given one, rounded down to a second, which moves the guess by a
/// tenth of a second at most.
const GUESS_TOLERANCE: Duration = Duration::from_millis(101);

/// The `X-` headers that are about the file, and never about its viewer.
const POLICY_HEADERS: [&str; 3] = ["x-content-type-options", "x-frame-options", "x-robots-tag"];

/// A stored response's status, headers and freshness.
#[derive(Clone, Debug)]
pub struct Head {
    /// 200 for a response that arrived as 206: a head describes the whole object.
    pub status: StatusCode,
    pub freshness: Freshness,
    pub vary_key: VaryKey,
    pub etag: Option<HeaderValue>,
    pub last_modified: Option<SystemTime>,
    pub date: SystemTime,
    /// A header holds a checksum of the whole body, so it must not go with a range.
    pub has_checksum: bool,
    headers: Box<[(HeaderName, HeaderValue)]>,
}

/// A [`Head`] as it is sent to a peer or written to disk. Its times count back from the moment it
/// was serialised, so that clocks need not agree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SerializedHead {
    status: u16,
    #[serde(rename = "fields")]
    headers: SerializedHeaders,
    /// The request headers that the response varies on.
    selecting: SerializedHeaders,
    age_ms: u64,
    checked_ms_ago: u64,
    /// The lifetime and grace are carried because a route's settings or a soft purge may make them
    /// differ from what the headers say.
    lifetime_ms: u64,
    grace: Grace,
    /// Absent in what release 0.1.0 stored or sends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    visibility: Option<Visibility>,
}

/// Copies the values into one allocation. Parsed values would keep a connection's whole read buffer
/// alive.
fn compact_copy(headers: &HeaderMap) -> Box<[(HeaderName, HeaderValue)]> {
    let values: Vec<&[u8]> = headers.iter().map(|(_, value)| value.as_bytes()).collect();
    let mut buffer = Bytes::from(values.concat());
    let copy_header = |(name, value): (&HeaderName, &HeaderValue)| {
        let copy = HeaderValue::from_maybe_shared(buffer.split_to(value.len()));
        (name.clone(), copy.unwrap_or_else(|_| value.clone()))
    };
    headers.iter().map(copy_header).collect()
}

impl Head {
    pub fn new(
        mut status: StatusCode,
        response: &HeaderMap,
        request: &HeaderMap,
        coverage: Coverage,
        timing: Timing,
        lifetimes: &Lifetimes,
    ) -> Self {
        let mut kept = response.clone();
        if status == StatusCode::PARTIAL_CONTENT {
            status = StatusCode::OK;
            kept.remove(CONTENT_RANGE);
            remove_checksums(&mut kept);
        }
        remove_hop_by_hop(&mut kept);
        let vary_key = VaryKey::new(response, request);
        let if_unstated = Visibility::without_lifetime(request, &vary_key, coverage);
        let freshness = Freshness::of(status, &kept, timing, lifetimes, if_unstated);
        // These are set anew for each response to a viewer.
        for name in [AGE, CONTENT_LENGTH, ACCEPT_RANGES] {
            kept.remove(name);
        }
        let sent = date(&kept, DATE);
        if sent.is_none()
            && let Ok(value) = HeaderValue::try_from(httpdate::fmt_http_date(timing.received))
        {
            kept.insert(DATE, value);
        }
        let headers = compact_copy(&kept);
        Self {
            status,
            freshness,
            vary_key,
            etag: headers
                .iter()
                .find(|(name, _)| name == ETAG)
                .map(|(_, value)| value.clone()),
            last_modified: date(&kept, LAST_MODIFIED),
            date: sent.unwrap_or(timing.received),
            has_checksum: kept.keys().any(is_checksum),
            headers,
        }
    }

    /// The values of one stored header.
    pub fn header(&self, wanted: HeaderName) -> impl Iterator<Item = &HeaderValue> {
        self.headers
            .iter()
            .filter(move |(name, _)| *name == wanted)
            .map(|(_, value)| value)
    }

    /// Applies this node's own `stale_if_error` to a peer's copy.
    pub fn extend_grace(&mut self, lifetimes: &Lifetimes) {
        if lifetimes.if_error.is_some() {
            let headers = self.headers(0);
            self.freshness
                .extend_grace(self.status, &headers, lifetimes);
        }
    }

    pub fn stored_headers(&self) -> &[(HeaderName, HeaderValue)] {
        &self.headers
    }

    /// A copy of the stored headers, with capacity for `spare` more.
    pub fn headers(&self, spare: usize) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(self.headers.len() + spare);
        for (name, value) in &self.headers {
            headers.append(name, value.clone());
        }
        headers
    }

    /// Whether it may answer a request of its variant. An error may have been the origin's answer to
    /// a stranger.
    pub fn may_answer(&self, request: &HeaderMap) -> bool {
        !is_error(self.status) || !has_unkeyed_credentials(request, &self.vary_key)
    }

    /// Last-Modified, unless the file changed within the second of the response. It may then change
    /// again under the same date (RFC 9110 §8.8.2.2).
    pub fn strong_last_modified(&self) -> Option<SystemTime> {
        self.last_modified
            .filter(|&modified| elapsed(modified, self.date) >= Duration::from_secs(1))
    }

    /// The ETag, if it is sure to change with the bytes.
    pub fn strong_etag(&self) -> Option<&HeaderValue> {
        let etag = self
            .etag
            .as_ref()
            .filter(|etag| is_strong(etag.as_bytes()))?;
        let is_as_weak_as_the_date = self.strong_last_modified().is_none()
            && self
                .last_modified
                .is_some_and(|modified| is_made_from(etag.as_bytes(), modified));
        (!is_as_weak_as_the_date || self.states_lifetime()).then_some(etag)
    }

    /// Whether the origin has said that the response stays as it is for some time.
    pub(super) fn states_lifetime(&self) -> bool {
        let headers = self.headers(0);
        explicit_lifetime(&headers, &ResponseDirectives::of(&headers), self.date)
            .is_some_and(|lifetime| !lifetime.is_zero())
    }

    /// The conditional request headers that revalidate this response; empty if it has no validator
    /// that would show a change.
    pub fn revalidation_headers(&self) -> HeaderMap {
        let mut conditions = HeaderMap::new();
        if self.last_modified.is_some() && self.strong_last_modified().is_none() {
            if let Some(etag) = self.strong_etag() {
                conditions.insert(IF_NONE_MATCH, etag.clone());
            }
            return conditions;
        }
        for (validator, condition) in [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)] {
            if let Some(value) = self.header(validator).next() {
                conditions.append(condition, value.clone());
            }
        }
        conditions
    }

    /// Whether a 304 is about this response and no other (RFC 9111 §4.3.4).
    pub fn matches_not_modified(&self, not_modified: &HeaderMap) -> bool {
        match (&self.etag, not_modified.get(ETAG)) {
            (Some(ours), Some(theirs)) => weakly_equal(ours.as_bytes(), theirs.as_bytes()),
            _ => true,
        }
    }

    /// Whether a 304 repeats this response's validator. One that does not may be about an older file
    /// at the same URL, such as the trailer that a stranger gets in place of a film.
    pub fn is_named_by(&self, not_modified: &HeaderMap) -> bool {
        match (&self.etag, not_modified.get(ETAG)) {
            (Some(ours), Some(theirs)) => weakly_equal(ours.as_bytes(), theirs.as_bytes()),
            _ => {
                self.last_modified.is_some()
                    && self.last_modified == date(not_modified, LAST_MODIFIED)
            }
        }
    }

    /// The stored headers as a 304 updates them (RFC 9111 §3.2). Those that the stored bytes depend
    /// on stay as they are.
    pub fn updated_by(&self, not_modified: &HeaderMap) -> HeaderMap {
        let mut update = not_modified.clone();
        remove_hop_by_hop(&mut update);
        for name in [CONTENT_ENCODING, CONTENT_RANGE, ETAG] {
            update.remove(name);
        }
        let mut headers = self.headers(update.len());
        headers.remove(DATE);
        if self.freshness.visibility == Visibility::PerViewer {
            // An application's own headers may be about the viewer who fetched it.
            remove_where(&mut headers, |name| {
                name.as_str().starts_with("x-") && !POLICY_HEADERS.contains(&name.as_str())
            });
        }
        headers.extend(update);
        headers
    }

    /// The approximate memory that this head takes, in bytes.
    pub fn weight(&self) -> usize {
        let text: usize = self
            .headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum();
        size_of::<Self>() + size_of_val(&*self.headers) + text + self.vary_key.weight()
    }

    pub fn to_serialized(&self, now: SystemTime) -> SerializedHead {
        // Rounded up, so that serialising never makes a response younger.
        let ms_ago = |then| elapsed(then, now).as_micros().div_ceil(1000) as u64;
        SerializedHead {
            status: self.status.as_u16(),
            headers: self
                .headers
                .iter()
                .map(|(name, value)| (name, value))
                .collect(),
            selecting: self.vary_key.minimal_request().iter().collect(),
            age_ms: ms_ago(self.freshness.born),
            checked_ms_ago: ms_ago(self.freshness.validated_at),
            lifetime_ms: self.freshness.lifetime.as_millis() as u64,
            grace: self.freshness.grace,
            visibility: Some(self.freshness.visibility),
        }
    }
}

impl SerializedHead {
    /// Rebuilds the head. `serialized_at` is when [`Head::to_serialized`] ran by this node's clock,
    /// or any earlier time. `None` if a field is invalid.
    pub fn to_head(&self, serialized_at: SystemTime) -> Option<Head> {
        let status = StatusCode::from_u16(self.status).ok()?;
        let timing = Timing {
            requested: serialized_at,
            received: serialized_at,
        };
        let headers = self.headers.to_headers()?;
        let request = self.selecting.to_headers()?;
        let mut head = Head::new(
            status,
            &headers,
            &request,
            Coverage::Part,
            timing,
            &Lifetimes::default(),
        );
        let lifetime = Duration::from_millis(self.lifetime_ms);
        let is_guessed = head.freshness.visibility != Visibility::Public
            && lifetime.abs_diff(heuristic_lifetime(status, &headers, head.date))
                <= GUESS_TOLERANCE;
        head.freshness.grace = self.grace;
        head.freshness.born = serialized_at.checked_sub(Duration::from_millis(self.age_ms))?;
        head.freshness.validated_at =
            serialized_at.checked_sub(Duration::from_millis(self.checked_ms_ago))?;
        head.freshness.lifetime = lifetime;
        head.freshness.visibility = self.visibility.unwrap_or(Visibility::Public);
        // Release 0.1.0 guessed a lifetime even for a request with a cookie, and did not record
        // that.
        if self.visibility.is_none() && is_guessed {
            head.freshness.restrict();
        }
        Some(head)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{at, date, head, headers};
    use crate::http_cache::{RequestDirectives, Usability};

    fn fetched_with(request: &str, response: &str, lifetimes: Lifetimes) -> Head {
        let response = headers(&format!("Last-Modified: {}\n{response}", date(-9000)));
        let timing = Timing {
            requested: at(0),
            received: at(0),
        };
        Head::new(
            StatusCode::OK,
            &response,
            &headers(request),
            Coverage::Whole,
            timing,
            &lifetimes,
        )
    }

    #[test]
    fn credentials_take_away_a_guessed_lifetime_and_no_other() {
        let with_default = Lifetimes {
            default: Some(Duration::from_secs(7)),
            ..Lifetimes::default()
        };
        let lifetime = |request, response, lifetimes| {
            fetched_with(request, response, lifetimes)
                .freshness
                .lifetime
                .as_secs()
        };
        assert_eq!(lifetime("", "", Lifetimes::default()), 900);
        assert_eq!(lifetime("Cookie: a", "", Lifetimes::default()), 0);
        assert_eq!(
            lifetime("Cookie: a", "Cache-Control: public", Lifetimes::default()),
            0
        );
        assert_eq!(
            lifetime(
                "Authorization: a",
                "Cache-Control: public",
                Lifetimes::default()
            ),
            0
        );
        assert_eq!(
            lifetime("Cookie: a", "Vary: Cookie", Lifetimes::default()),
            900
        );
        assert_eq!(
            lifetime(
                "Cookie: a",
                "Cache-Control: max-age=5",
                Lifetimes::default()
            ),
            5
        );
        assert_eq!(lifetime("Cookie: a", "", with_default), 7);
    }

    #[test]
    fn no_grace_applies_to_a_response_that_is_checked_for_each_viewer() {
        let grace = "Cache-Control: stale-while-revalidate=60, stale-if-error=60";
        let copy = fetched_with("Cookie: a", grace, Lifetimes::default())
            .to_serialized(at(0))
            .to_head(at(0))
            .unwrap();
        let request =
            RequestDirectives::of(&headers("Cache-Control: max-stale, stale-if-error=60"));
        assert_eq!(copy.freshness.usability(&request, at(1)), Usability::Stale);
        assert!(!copy.freshness.allows_stale_if_error(&request, at(1)));
    }

    #[test]
    fn a_lifetime_that_release_0_1_0_guessed_is_not_trusted() {
        let as_released = |head: Head| {
            let serialized = SerializedHead {
                visibility: None,
                ..head.to_serialized(at(1))
            };
            serialized
                .to_head(at(1))
                .unwrap()
                .freshness
                .lifetime
                .as_secs()
        };
        let with_default = Lifetimes {
            default: Some(Duration::from_secs(7)),
            ..Lifetimes::default()
        };
        assert_eq!(as_released(fetched_with("", "", Lifetimes::default())), 0);
        assert_eq!(as_released(fetched_with("", "", with_default)), 7);
        assert_eq!(
            as_released(fetched_with(
                "",
                "Cache-Control: max-age=900",
                Lifetimes::default()
            )),
            900
        );
    }

    #[test]
    fn a_head_keeps_what_describes_the_whole_object() {
        let stored = head(
            206,
            "Connection: x\nX: 1\nAge: 3\nContent-Range: bytes 0-1/9\nContent-Length: 2\nA: 1\nA: 2",
        );
        assert_eq!(stored.status, 200);
        assert_eq!(
            stored.headers(0),
            headers(&format!("A: 1\nA: 2\nDate: {}", date(0)))
        );
    }

    #[test]
    fn a_304_replaces_headers_but_not_those_the_bytes_depend_on() {
        let stored = head(200, "ETag: \"a\"\nA: 1\nA: 2\nB: 1\nContent-Encoding: br");
        let update = headers("ETag: W/\"a\"\nA: 3\nA: 4\nContent-Encoding: gzip");
        assert!(
            stored.matches_not_modified(&update)
                && !stored.matches_not_modified(&headers("ETag: \"b\""))
        );
        assert_eq!(
            stored.updated_by(&update),
            headers("ETag: \"a\"\nA: 3\nA: 4\nB: 1\nContent-Encoding: br")
        );
    }

    #[test]
    fn age_travels_with_a_copy_whatever_the_clocks_say() {
        let copy = head(200, "Cache-Control: max-age=60\nAge: 5")
            .to_serialized(at(10))
            .to_head(at(7000))
            .unwrap();
        assert_eq!(copy.freshness.age(at(7001)).as_secs(), 16);
        assert_eq!(copy.freshness.validated_at, at(6990));
        assert_eq!(copy.freshness.lifetime.as_secs(), 60);
    }
}
