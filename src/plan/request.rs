//! A viewer's request, as the planner sees it.

use http::header::RANGE;
use http::{HeaderMap, Method, StatusCode};

use crate::config::Validation;
use crate::http_cache::{
    Coverage, Head, Lifetimes, NoCacheReason, RangeSpec, RequestDirectives, Slicing, Span, Timing,
    is_error, may_have_outgrown, may_hold_credential, no_cache_reason, parse_range, range_header,
    select,
};

/// A GET or HEAD request, with the caching settings of its route.
#[derive(Clone)]
pub struct Request<'a> {
    pub method: &'a Method,
    pub headers: &'a HeaderMap,
    pub directives: &'a RequestDirectives,
    /// No viewer has asked for it yet, so an error response is not stored.
    pub is_prefetch: bool,
    pub lifetimes: Lifetimes,
    pub validation: Validation,
}

impl Request<'_> {
    pub fn is_head_request(&self) -> bool {
        self.method == Method::HEAD
    }

    /// Whether its headers or its URL may be what gives the viewer access.
    pub(super) fn has_credentials(&self) -> bool {
        self.lifetimes.is_signed_link || self.headers.keys().any(may_hold_credential)
    }

    /// The head to store for an origin's response. `range` is what the origin was asked for.
    pub(super) fn head_of(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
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
            headers,
            self.headers,
            coverage,
            timing,
            &self.lifetimes,
        )
    }

    /// Why the origin's response may not be stored; `None` if it may.
    pub fn no_cache_reason(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Option<NoCacheReason> {
        // Many origins refuse HEAD, and serve GET.
        if (self.is_prefetch && !status.is_success())
            || (self.is_head_request() && is_error(status))
        {
            return Some(NoCacheReason::Status);
        }
        no_cache_reason(self.headers, status, headers, &self.lifetimes)
    }

    /// The smallest range that holds every byte of the viewer's response; `None` if that has no body.
    pub fn bounding_range(&self, head: &Head, length: Option<u64>) -> Option<Span> {
        if self.is_head_request() {
            return None;
        }
        select(self.method, self.headers, head, length).bounding_range(length)
    }

    /// Whether it asks for bytes past the end of a copy whose file may have grown since.
    pub fn doubts_length(&self, head: &Head, length: Option<u64>) -> bool {
        !self.is_head_request()
            && length.is_some_and(|length| may_have_outgrown(self.headers, head, length))
    }

    /// Whether the viewer sent a Range header that differs from a request for `sent`.
    pub(super) fn has_other_range(&self, sent: Option<&Span>) -> bool {
        let Some(own) = self.headers.get(RANGE) else {
            return false;
        };
        sent.is_none_or(|sent| *own != range_header(sent))
    }

    /// The whole slices to fetch while nothing is known of the object; `None` for all of it.
    pub(super) fn first_range(&self, slicing: Slicing) -> Option<Span> {
        if self.is_head_request() {
            return None;
        }
        let ranges = parse_range(self.headers.get(RANGE)?.as_bytes())?;
        match *ranges.first()? {
            RangeSpec::From {
                start: 0,
                end: u64::MAX,
            } => None,
            RangeSpec::From { start, end } => {
                let range = slicing.aligned(&(start..end));
                if range.is_empty() { None } else { Some(range) }
            }
            // Where the last slices begin is not known before the length is.
            RangeSpec::Suffix(_) => Some(0..slicing.size),
        }
    }
}
