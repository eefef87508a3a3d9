//! Gets more bytes of a stored object from the origin: which range to ask for, whether the response is
//! of the same version, and when to stop trying.

use std::time::Duration;

use http::StatusCode;
use http::header::CONTENT_ENCODING;

use super::error::{ErrorKind, FetchError, Invalidation};
use super::facts::{Facts, StoredObject};
use super::origin_first::may_refuse_range;
use super::reason::Reason;
use super::step::{Action, Append, OriginHead, OriginRequest, Step};
use crate::http_cache::{BodyRange, Head, Span, Version, is_transient_error};
use crate::telemetry::{Causes, Fallback};

/// The pauses before the origin is asked again for bytes that it failed to send.
const RETRY_PAUSES: [Duration; 3] = [
    Duration::ZERO,
    Duration::from_millis(100),
    Duration::from_millis(400),
];
/// This many new bytes renew those retries, if resuming costs no more than the missing bytes.
const PROGRESS: u64 = 16 << 10;

/// The requests that one fill sends to the origin.
#[derive(Default)]
pub(super) struct LaterFetch {
    /// The range that was last asked for.
    range: Option<Span>,
    /// Less than the whole object is missing.
    wants_part: bool,
    /// The whole object was refused, and then asked for as a range.
    has_added_range: bool,
    failures: usize,
    failed_at: u64,
}

/// Why a response cannot continue an object.
enum Mismatch {
    /// It is of another version.
    Version(&'static str),
    /// The origin has no such object, at least for this viewer.
    Gone(String),
    /// It cannot be used, which may be the fault of the range alone.
    Unusable(Fallback, String),
}

impl LaterFetch {
    pub fn start(
        &mut self,
        facts: &Facts,
        object: &StoredObject,
        mut missing: Span,
        fill_until: Option<u64>,
        mut reason: Reason,
    ) -> Step {
        let slicing = facts.slicing;
        if let Some(digested) = object.digested {
            // Any file of that length would pass for the one that the head describes.
            if digested.is_empty {
                return Step::give_up(Invalidation::Unverifiable);
            }
            // New bytes are trusted only after all the old ones, in the same response.
            let is_all_digested = missing.end <= slicing.start(digested.frontier);
            let first = if is_all_digested {
                slicing.index(missing.start)
            } else {
                digested.first
            };
            if first < slicing.index(missing.start) {
                reason = Fallback::NoValidator.into();
            }
            missing.start = slicing.start(first);
        }
        self.wants_part = object.length.is_some_and(|length| missing != (0..length));
        self.range = None;
        if self.wants_part && object.head.status == StatusCode::OK {
            if object.ranges_work {
                self.range = Some(missing);
            } else if !matches!(reason, Reason::Fallback(_)) {
                reason = Fallback::RangeIgnored.into();
            }
        }
        let request = OriginRequest {
            range: self.range.clone(),
            is_conditional: false,
            fill_until,
        };
        Step::new(Action::FetchFromOrigin(request), reason)
    }

    /// `position` is the first byte that the fill needs.
    pub fn on_response(
        &mut self,
        facts: &Facts,
        object: &StoredObject,
        position: u64,
        response: OriginHead,
    ) -> Step {
        let status = response.status;
        let is_range_refused = self.range.is_some() && status == StatusCode::NOT_IMPLEMENTED;
        let is_error = status.is_server_error() || is_transient_error(status, &response.headers);
        if is_error && !is_range_refused && status != object.head.status {
            return self.on_failure(object, position, ErrorKind::OriginStatus(status).into());
        }
        // The origin may insist on a range, as the viewer's request had.
        if may_refuse_range(status)
            && facts.request.has_other_range(None)
            && object.is_seekable()
            && !self.wants_part
            && !self.has_added_range
        {
            self.has_added_range = true;
            self.range = Some(0..u64::MAX);
            let request = OriginRequest {
                range: self.range.clone(),
                ..OriginRequest::default()
            };
            return Step::new(Action::FetchFromOrigin(request), Fallback::OwnRange);
        }
        if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            return Step::give_up(FetchError::new(
                ErrorKind::OriginRefused,
                format!("it answered {status}"),
            ));
        }
        let head = facts.request.head_of(
            status,
            &response.headers,
            self.range.as_ref(),
            response.timing,
        );
        let replaced = ErrorKind::Invalidated(Invalidation::Replaced);
        match self.span_of(facts, object, &head, &response) {
            Ok(span) => {
                let is_range_ignored = self.wants_part && status != StatusCode::PARTIAL_CONTENT;
                let must_restrict = object
                    .head
                    .freshness
                    .visibility
                    .is_wider_than(head.freshness.visibility);
                let is_news = is_range_ignored && self.range.is_some();
                let reason = if is_news {
                    Fallback::RangeIgnored.into()
                } else {
                    Reason::Valid
                };
                Step::new(
                    Action::Append(Append {
                        span,
                        length: None,
                        is_range_ignored,
                        must_restrict,
                    }),
                    reason,
                )
            }
            Err(Mismatch::Unusable(fallback, cause)) if self.range.is_some() => {
                self.range = None;
                Step::new(Action::FetchFromOrigin(OriginRequest::default()), fallback)
                    .because(cause)
            }
            Err(Mismatch::Unusable(Fallback::RangeRefused, cause) | Mismatch::Gone(cause)) => {
                Step::give_up(FetchError::new(ErrorKind::OriginGone, cause))
            }
            Err(Mismatch::Unusable(_, cause)) => Step::give_up(FetchError::new(replaced, cause)),
            Err(Mismatch::Version(cause)) => Step::give_up(FetchError::new(replaced, cause)),
        }
    }

    /// Where the response's body lies in the object, if it is of the same version.
    fn span_of(
        &self,
        facts: &Facts,
        object: &StoredObject,
        head: &Head,
        response: &OriginHead,
    ) -> Result<Span, Mismatch> {
        let invalid =
            |cause: &dyn ToString| Mismatch::Unusable(Fallback::InvalidRange, cause.to_string());
        let range = self.range.as_ref();
        let body_range = BodyRange::of(response.status, &response.headers, range)
            .map_err(|cause| invalid(&cause))?;
        if head.status != object.head.status {
            let cause = format!("the origin answered {}", response.status);
            let fallback = match response.status {
                StatusCode::NOT_FOUND | StatusCode::GONE => return Err(Mismatch::Gone(cause)),
                status if status.is_redirection() => return Err(Mismatch::Gone(cause)),
                StatusCode::RANGE_NOT_SATISFIABLE => Fallback::RangePastEnd,
                _ => Fallback::RangeRefused,
            };
            return Err(Mismatch::Unusable(fallback, cause));
        }
        if !head
            .header(CONTENT_ENCODING)
            .eq(object.head.header(CONTENT_ENCODING))
        {
            return Err(invalid(&"the response has another Content-Encoding"));
        }
        if body_range.total.is_some()
            && object.length.is_some()
            && body_range.total != object.length
        {
            return Err(Mismatch::Version("its length differs"));
        }
        let span = match object.length {
            Some(length) => body_range.span.start..body_range.span.end.min(length),
            None => 0..u64::MAX,
        };
        if !object.version.has_strong_validator() {
            // Digests are of whole slices, and a response that stops short would have to be joined to another.
            if response.status == StatusCode::PARTIAL_CONTENT
                && range.is_some_and(|range| *range != span)
            {
                return Err(invalid(&"a range other than the one asked for"));
            }
            return Ok(span);
        }
        match Version::validated(head, facts.request.validation) {
            Some(version) if version == object.version => Ok(span),
            Some(_) => Err(Mismatch::Version("its validator differs")),
            None if head.last_modified.is_some()
                && head.last_modified != object.head.last_modified =>
            {
                Err(Mismatch::Version("it has just been modified"))
            }
            None => Err(Mismatch::Unusable(
                Fallback::NoValidator,
                "the response has no strong validator".to_owned(),
            )),
        }
    }

    /// The origin failed to send the byte at `position`.
    pub fn on_failure(&mut self, object: &StoredObject, position: u64, error: FetchError) -> Step {
        // After a timeout, the viewer has already waited as long as the operator allows.
        if !matches!(
            error.kind,
            ErrorKind::OriginUnreachable
                | ErrorKind::OriginBroken
                | ErrorKind::OriginStatus(_)
                | ErrorKind::Overloaded
        ) {
            return Step::give_up(error);
        }
        if object.is_seekable() && position >= self.failed_at + PROGRESS {
            self.failures = 0;
        }
        let Some(&pause) = RETRY_PAUSES.get(self.failures) else {
            if error.kind == ErrorKind::Overloaded {
                return Step::give_up(error);
            }
            return Step::give_up(FetchError::new(ErrorKind::OriginResumesFailed, error));
        };
        self.failures += 1;
        self.failed_at = position;
        Step::new(Action::Retry(pause), Fallback::OriginResume).because(Causes(&error))
    }
}
