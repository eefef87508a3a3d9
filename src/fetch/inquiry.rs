//! A viewer's request, as much of it as a fetch needs.

use std::sync::Arc;

use http::header::RANGE;
use http::uri::PathAndQuery;
use http::{HeaderMap, Method, StatusCode};

use super::origin::Origin;
use crate::semantics::forwarding::Sender;
use crate::semantics::{
    Coverage, Head, Key, RangeSpec, Refusal, RequestDirectives, Span, Timing, is_blocking_reload, parse_range, refusal,
    select,
};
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
    pub sender: Sender,
    pub origin: Arc<Origin>,
    pub is_websocket: bool,
    /// No viewer has asked for it yet, so it counts for no popularity and an error is not stored.
    pub is_speculative: bool,
}

impl Inquiry {
    pub fn new(origin: Arc<Origin>, method: Method, target: PathAndQuery, fields: HeaderMap, sender: Sender) -> Self {
        let (key, directives) = (origin.key(&fields, target.as_str()), RequestDirectives::of(&fields));
        Self { method, target, key, fields, directives, sender, origin, is_websocket: false, is_speculative: false }
    }

    /// `range` is what the origin was asked for.
    pub(super) fn head_of(&self, status: StatusCode, reply: &HeaderMap, range: Option<&Span>, timing: Timing) -> Head {
        let coverage = if self.is_head() || range.is_some() { Coverage::Part } else { Coverage::Whole };
        Head::new(status, reply, &self.fields, coverage, timing, &self.origin.lifetimes(&self.key))
    }

    /// Why the origin's reply may not be stored.
    pub(super) fn refusal(&self, status: StatusCode, reply: &HeaderMap) -> Option<Refusal> {
        if self.is_speculative && !status.is_success() {
            return Some(Refusal::Status);
        }
        refusal(&self.fields, status, reply, &self.origin.lifetimes(&self.key))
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
