//! Gets an object's headers and first bytes from the origin: which request to send, and what to make
//! of the response before a byte of it is stored.

use std::time::SystemTime;

use http::StatusCode;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE};

use super::error::ErrorKind;
use super::facts::{Facts, StoredObject};
use super::reason::{Reason, fetched_again, not_stored};
use super::request::Request;
use super::step::{Action, BodySpans, NewObject, OriginHead, OriginRequest, Pass, Step};
use crate::http_cache::forwarding::remove_hop_by_hop;
use crate::http_cache::{
    BodyRange, NoCacheReason, RangeOutcome, RequestDirectives, Span, Usability, Version,
    Visibility, content_range, is_error, remove_checksums, select,
};
use crate::telemetry::Fallback;

/// A conditional request, a range, a wider range and the whole object: no miss needs more.
const MAX_REQUESTS: usize = 4;
/// From this length on, dropping a connection costs less than receiving a stored object again.
const MIN_DROPPED_BODY: u64 = 1 << 20;

/// The requests that one miss sends to the origin while it waits for headers.
#[derive(Default)]
pub(super) struct FirstFetch {
    /// The range to ask for; `None` for the whole object.
    pub range: Option<Span>,
    is_conditional: bool,
    has_range_failed: bool,
    /// A request with the viewer's own Range header has been sent.
    has_sent_own_range: bool,
    requests: usize,
}

impl FirstFetch {
    /// Asks the origin, with the stored copy's validators if confirming that copy would do.
    pub fn start(&mut self, facts: &Facts, reason: Reason) -> Step {
        self.is_conditional = facts.revalidatable().is_some();
        self.send(reason)
    }

    fn send(&mut self, reason: impl Into<Reason>) -> Step {
        if self.requests == MAX_REQUESTS {
            let last = reason.into().label();
            return Step::pass_unchanged(Fallback::TooManyAttempts)
                .because(format_args!("the last ended in {last}"));
        }
        self.requests += 1;
        let request = OriginRequest {
            range: self.range.clone(),
            is_conditional: self.is_conditional,
            fill_until: None,
        };
        Step::new(Action::FetchFromOrigin(request), reason)
    }

    fn send_without_range(&mut self, fallback: Fallback) -> Step {
        self.range = None;
        self.has_range_failed = true;
        self.send(fallback)
    }

    /// The origin may insist on a range, or have signed the viewer's. Only `bytes=0-` is sure to
    /// bring whole slices.
    fn send_own_range(&mut self, request: &Request) -> Step {
        let everything = 0..u64::MAX;
        if request.has_other_range(Some(&everything)) {
            return Step::pass_unchanged(Fallback::OwnRange);
        }
        self.range = Some(everything);
        self.has_range_failed = false;
        self.send(Fallback::OwnRange)
    }

    pub fn on_response(&mut self, facts: &Facts, response: OriginHead) -> Step {
        let request = &facts.request;
        let status = response.status;
        self.has_sent_own_range |= !request.has_other_range(self.range.as_ref());
        let stale = if self.is_conditional {
            facts.object.as_ref()
        } else {
            None
        };

        if let Some(stale) = stale {
            if status == StatusCode::NOT_MODIFIED {
                return self.on_not_modified(facts, stale, &response);
            }
            // The caller then serves the stale copy; see `lookup::may_serve_after_error`.
            let is_covered = stale
                .head
                .freshness
                .allows_stale_if_error(request.directives, response.timing.received);
            if is_covered && (response.refuses_node || matches!(status.as_u16(), 500 | 502..=504)) {
                return Step::give_up(ErrorKind::OriginStatus(status));
            }
        }

        if let Some(range) = &self.range {
            match status.as_u16() {
                // Only the origin can say what the viewer's own range gets.
                416 if range.start > 0 => return Step::pass_unchanged(Fallback::RangePastEnd),
                // The file may be empty.
                416 => return self.send_without_range(Fallback::RangePastEnd),
                400 | 501 => {
                    let step = self.send_without_range(Fallback::RangeRefused);
                    return step.because(format_args!("the origin answered {status}"));
                }
                _ => {}
            }
        }
        if may_refuse_range(status)
            && !self.has_sent_own_range
            && !request.is_head_request()
            && !response.refuses_node
        {
            let step = self.send_own_range(request);
            return step.because(format_args!("the origin answered {status}"));
        }
        let body_range = match BodyRange::of(status, &response.headers, self.range.as_ref()) {
            Ok(body_range) => body_range,
            Err(invalid) if self.range.is_none() => {
                return Step::pass_unchanged(Fallback::InvalidRange).because(invalid);
            }
            Err(invalid) => {
                return self
                    .send_without_range(Fallback::InvalidRange)
                    .because(invalid);
            }
        };
        // A copy that is revalidated for everybody does no harm, and the error may be for this viewer alone.
        let guards_copy = is_error(status)
            && facts.object.as_ref().is_some_and(|stored| {
                stored.head.status == StatusCode::OK && stored.head.freshness.lifetime.is_zero()
            });
        let why = request.no_cache_reason(status, &response.headers);
        if let Some(why) = why.or(guards_copy.then_some(NoCacheReason::Status)) {
            return pass(
                facts,
                why,
                &body_range,
                self.is_cut_short(&body_range),
                response,
            );
        }

        let object = self.new_object(facts, body_range.clone(), &response);
        let length = object.body_range.total;

        // Without a validator, all the viewer's bytes must come in one response.
        if let Some(wanted) = request.bounding_range(&object.head, length)
            && !object.version.has_strong_validator()
            && !object.body_range.covers(&wanted)
        {
            // The origin limits its responses, and the viewer will ask it for the rest.
            if self.is_cut_short(&body_range) {
                return pass(facts, NoCacheReason::BodyRange, &body_range, true, response);
            }
            let wider = Some(facts.slicing.aligned(&wanted));
            let is_whole = wanted == (0..length.unwrap_or(0));
            self.range = if is_whole || self.range == wider {
                None
            } else {
                wider
            };
            return self.send(Fallback::NoValidator);
        }

        // The origin ignored the conditions, and has the same version. A short 200 is stored anew all
        // the same, since all its bytes are on their way.
        if let Some(stale) = &facts.object
            && stale.invalidation.is_none()
            && stale.version == object.version
            && stale.length == length
            && !stale.is_head_only
        {
            let is_part = status == StatusCode::PARTIAL_CONTENT;
            if is_part || request.is_head_request() || length > Some(MIN_DROPPED_BODY) {
                let needs_body = is_part || !stale.has_wanted_bytes;
                let head = Box::new(object.head);
                let body = if needs_body { object.body } else { None };
                return Step::new(Action::Refresh { head, body }, Reason::NotModified);
            }
        }

        let exceeds =
            |range: &Span| range.start > 0 || length.is_some_and(|length| length > range.end);
        let is_range_ignored = status == StatusCode::OK && self.range.as_ref().is_some_and(exceeds);
        let reason = if is_range_ignored {
            Fallback::RangeIgnored.into()
        } else {
            Reason::Valid
        };
        Step::new(Action::Store(Box::new(object)), reason)
    }

    /// Whether a response ends before both the requested range and the object do.
    fn is_cut_short(&self, received: &BodyRange) -> bool {
        let end = self.range.as_ref().map_or(0, |range| range.end);
        received.span.end < end.min(received.total.unwrap_or(0))
    }

    /// Applies a 304 to the stale copy, unless it is about some other response (RFC 9111 §4.3.4).
    fn on_not_modified(
        &mut self,
        facts: &Facts,
        stale: &StoredObject,
        response: &OriginHead,
    ) -> Step {
        self.is_conditional = false;
        if let Some(invalidation) = stale.invalidation {
            return self.send(fetched_again(invalidation));
        }
        if !stale.head.matches_not_modified(&response.headers) {
            return self.send(Fallback::EtagMismatch);
        }
        if stale.head.freshness.visibility == Visibility::PerViewer
            && !stale.head.is_named_by(&response.headers)
        {
            return self.send(Fallback::UnprovenAccess);
        }
        let status = stale.head.status;
        let headers = stale.head.updated_by(&response.headers);
        let head = Box::new(facts.request.head_of(
            status,
            &headers,
            self.range.as_ref(),
            response.timing,
        ));
        match facts.request.no_cache_reason(status, &headers) {
            None => Step::new(Action::Refresh { head, body: None }, Reason::NotModified),
            Some(why) => Step::new(Action::ServeWithPrivateHead(head), not_stored(why)),
        }
    }

    fn new_object(&self, facts: &Facts, received: BodyRange, response: &OriginHead) -> NewObject {
        let request = &facts.request;
        let is_partial = response.status == StatusCode::PARTIAL_CONTENT;
        let head = request.head_of(
            response.status,
            &response.headers,
            self.range.as_ref(),
            response.timing,
        );
        let validated = Version::validated(&head, request.validation);

        let mut kept = received.span.clone();
        if let Some(range) = &self.range
            && is_partial
        {
            kept.start = range.start;
            // The rest of a slice that is cut short could come only from another response.
            if validated.is_none() && Some(kept.end) != received.total {
                kept.end = facts.slicing.start(facts.slicing.index(kept.end));
            }
        }
        let doubted_end = match (&self.range, received.total) {
            (Some(range), None) => Some(range.end),
            _ => None,
        };
        let mut body = None;
        if !request.is_head_request() && !kept.is_empty() {
            body = Some(BodySpans {
                received: received.span,
                kept: kept.clone(),
                doubted_end,
            });
        }
        // Some origins give every HEAD response a length of zero.
        let has_length = received.total.is_some_and(|total| total > 0);
        NewObject {
            head,
            version: validated.unwrap_or(Version::Single(response.id)),
            body_range: BodyRange {
                span: kept,
                total: received.total,
            },
            body,
            is_head_only: request.is_head_request() && (validated.is_none() || !has_length),
            ranges_work: !self.has_range_failed && (self.range.is_none() || is_partial),
        }
    }
}

/// The statuses with which an origin may refuse a request only for its Range header, or the lack of one.
pub(super) fn may_refuse_range(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        400 | 401 | 403 | 406 | 412 | 413 | 416 | 422 | 428 | 500 | 501
    )
}

/// See [`Pass::drops_stale_copy`].
pub(super) fn drops_stale_copy(
    facts: &Facts,
    status: StatusCode,
    why: NoCacheReason,
    now: SystemTime,
) -> bool {
    let is_stale = |stored: &StoredObject| {
        stored
            .head
            .freshness
            .usability(&RequestDirectives::default(), now)
            != Usability::Fresh
    };
    status.is_success()
        && matches!(why, NoCacheReason::Private | NoCacheReason::NoStore)
        && facts.object.as_ref().is_some_and(is_stale)
}

/// Passes a response that may not be stored, cut down to what the viewer asked for. If the origin has cut
/// short the very range that the viewer named, the viewer gets less, as it would have directly.
fn pass(
    facts: &Facts,
    why: NoCacheReason,
    body_range: &BodyRange,
    is_cut_short: bool,
    response: OriginHead,
) -> Step {
    let request = &facts.request;
    let OriginHead {
        status,
        mut headers,
        timing,
        ..
    } = response;
    let drops_stale_copy = drops_stale_copy(facts, status, why, timing.received);
    let head = request.head_of(status, &headers, None, timing);
    remove_hop_by_hop(&mut headers);
    let response = match select(request.method, request.headers, &head, body_range.total) {
        RangeOutcome::Whole if status != StatusCode::PARTIAL_CONTENT => {
            Some((status, headers, 0..u64::MAX))
        }
        RangeOutcome::Part(mut span)
            if body_range.total.is_some()
                && (body_range.covers(&span)
                    || (is_cut_short && body_range.span.start == span.start)) =>
        {
            span.end = span.end.min(body_range.span.end);
            if span != body_range.span {
                remove_checksums(&mut headers);
            }
            headers.insert(CONTENT_RANGE, content_range(Some(&span), body_range.total));
            headers.insert(CONTENT_LENGTH, (span.end - span.start).into());
            let offset = body_range.span.start;
            Some((
                StatusCode::PARTIAL_CONTENT,
                headers,
                span.start - offset..span.end - offset,
            ))
        }
        _ => None,
    };
    let step = Step::new(
        Action::Pass(Box::new(Pass {
            why,
            response,
            drops_stale_copy,
        })),
        not_stored(why),
    );
    step.because(format_args!("the origin answered {status}"))
}
