//! A viewer's request, as much of it as a fetch needs.

use std::sync::Arc;

use http::header::RANGE;
use http::uri::PathAndQuery;
use http::{HeaderMap, Method, StatusCode};

use super::origin::Origin;
use crate::http_cache::forwarding::ClientInfo;
use crate::http_cache::{
    Coverage, Head, Key, NoCacheReason, RangeSpec, RequestDirectives, Slicing, Span, Timing,
    is_blocking_reload, no_cache_reason, parse_range, select,
};
use crate::store::Object;

/// The least that one upstream request covers, if the viewer wants that much.
pub(super) const LEAST_RUN: u64 = 4 << 20;

pub struct CacheRequest {
    pub method: Method,
    /// As the viewer typed it.
    pub target: PathAndQuery,
    pub key: Key,
    pub headers: HeaderMap,
    pub directives: RequestDirectives,
    pub client: ClientInfo,
    pub origin: Arc<Origin>,
    pub is_websocket: bool,
    /// No viewer has asked for it yet, so it counts for no popularity and an error is not stored.
    pub is_prefetch: bool,
}

impl CacheRequest {
    pub fn new(
        origin: Arc<Origin>,
        method: Method,
        target: PathAndQuery,
        headers: HeaderMap,
        client: ClientInfo,
    ) -> Self {
        let (key, directives) = (
            origin.key(&headers, target.as_str()),
            RequestDirectives::of(&headers),
        );
        Self {
            method,
            target,
            key,
            headers,
            directives,
            client,
            origin,
            is_websocket: false,
            is_prefetch: false,
        }
    }

    /// `range` is what the origin was asked for.
    pub(super) fn head_of(
        &self,
        status: StatusCode,
        response: &HeaderMap,
        range: Option<&Span>,
        timing: Timing,
    ) -> Head {
        let coverage = if self.is_head_request() || range.is_some() {
            Coverage::Part
        } else {
            Coverage::Whole
        };
        Head::new(
            status,
            response,
            &self.headers,
            coverage,
            timing,
            &self.origin.lifetimes(&self.key),
        )
    }

    /// Why the origin's response may not be stored.
    pub(super) fn refusal(
        &self,
        status: StatusCode,
        response: &HeaderMap,
    ) -> Option<NoCacheReason> {
        if self.is_prefetch && !status.is_success() {
            return Some(NoCacheReason::Status);
        }
        no_cache_reason(
            &self.headers,
            status,
            response,
            &self.origin.lifetimes(&self.key),
        )
    }

    pub fn is_head_request(&self) -> bool {
        self.method == Method::HEAD
    }

    pub(super) fn may_block(&self) -> bool {
        self.target.query().is_some_and(is_blocking_reload)
    }

    /// The least span that holds every byte of the answer, if it has any.
    pub(super) fn bounding_range(&self, head: &Head, length: Option<u64>) -> Option<Span> {
        select(&self.method, &self.headers, head, length)
            .bounding_range(length)
            .filter(|_| !self.is_head_request())
    }

    /// Whether an object has, or can get, all the bytes of the answer.
    pub fn is_served_by(&self, object: &Object) -> bool {
        let has_bytes = || {
            self.bounding_range(&object.head(), object.length())
                .is_none_or(|bounding_range| object.can_supply(&bounding_range))
        };
        self.is_head_request()
            || (!object.is_head_only && (object.version.is_validated() || has_bytes()))
    }

    /// The slices to ask for while nothing is known of the object; `None` for all of it.
    pub(super) fn first_run(&self, slicing: Slicing) -> Option<Span> {
        let ranges = parse_range(
            self.headers
                .get(RANGE)
                .filter(|_| !self.is_head_request())?
                .as_bytes(),
        )?;
        match *ranges.first()? {
            RangeSpec::From {
                start: 0,
                end: u64::MAX,
            } => None,
            RangeSpec::From { start, end } => {
                Some(slicing.aligned(&(start..end.min(start.saturating_add(LEAST_RUN)))))
                    .filter(|run| !run.is_empty())
            }
            // Where the last slices begin is not known before the length is.
            RangeSpec::Suffix(_) => Some(0..slicing.size),
        }
    }
}
