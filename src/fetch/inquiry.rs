//! A viewer's request, as much of it as a fetch needs.

use std::net::IpAddr;

use http::header::RANGE;
use http::uri::PathAndQuery;
use http::{HeaderMap, Method};

use crate::semantics::{Head, Key, RangeSpec, RequestDirectives, Span, is_blocking_reload, parse_range, select};
use crate::store::{Object, Slicing};

/// The least that one upstream request covers, if the viewer wants that much.
pub(super) const LEAST_RUN: u64 = 4 << 20;

pub struct Inquiry {
    pub method: Method,
    /// As the viewer typed it.
    pub target: PathAndQuery,
    pub key: Key,
    pub fields: HeaderMap,
    pub directives: RequestDirectives,
    pub viewer: IpAddr,
}

impl Inquiry {
    pub fn new(method: Method, target: PathAndQuery, fields: HeaderMap, viewer: IpAddr) -> Self {
        let (key, directives) = (Key::new("", target.as_str()), RequestDirectives::of(&fields));
        Self { method, target, key, fields, directives, viewer }
    }

    pub fn is_head(&self) -> bool {
        self.method == Method::HEAD
    }

    pub(super) fn may_block(&self) -> bool {
        self.target.query().is_some_and(is_blocking_reload)
    }

    /// The least span that holds every byte of the answer, if it has any.
    pub(super) fn hull(&self, head: &Head, length: Option<u64>) -> Option<Span> {
        select(&self.method, &self.fields, head, length).hull(length).filter(|_| !self.is_head())
    }

    /// Whether an object has, or can get, all the bytes of the answer.
    pub fn is_served_by(&self, object: &Object) -> bool {
        let has_bytes = || self.hull(&object.head(), object.length()).is_none_or(|hull| object.can_supply(&hull));
        self.is_head() || (!object.is_head_only && (object.version.is_validated() || has_bytes()))
    }

    /// The slices to ask for while nothing is known of the object; `None` for all of it.
    pub(super) fn first_run(&self, slicing: Slicing) -> Option<Span> {
        let ranges = parse_range(self.fields.get(RANGE).filter(|_| !self.is_head())?.as_bytes())?;
        match *ranges.first()? {
            RangeSpec::From { start: 0, end: u64::MAX } => None,
            RangeSpec::From { start, end } => {
                Some(slicing.aligned(&(start..end.min(start.saturating_add(LEAST_RUN))))).filter(|run| !run.is_empty())
            }
            // Where the last slices begin is not known before the length is.
            RangeSpec::Suffix(_) => Some(0..slicing.size),
        }
    }
}
