//! Makes the reply to a viewer: from a stored object, from the origin's own, or from an error.

use std::fmt::Display;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::header::{
    ACCEPT_RANGES, AGE, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE,
    EXPIRES,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::Node;
use super::body::Body;
use super::cache_status::{CacheStatus, Lack};
use super::multipart::Multipart;
use crate::fetch::{Inquiry, Passed, Reader, Stored, UpstreamError};
use crate::semantics::{Head, Selection, Span, content_range, select};
use crate::store::{Loss, Object};
use crate::telemetry::Source;

/// Age, Accept-Ranges, Content-Length, Content-Range, Via and Cache-Status.
const ADDED_FIELDS: usize = 6;

/// A reply that has yet to get its route's fields, and to be counted.
pub struct Answer {
    pub status: StatusCode,
    pub fields: HeaderMap,
    pub body: Body,
    pub how: CacheStatus,
}

impl Node {
    /// `None` unless the reply can be made without waiting.
    pub(super) fn respond_at_once(
        &self,
        inquiry: &Arc<Inquiry>,
        object: &Arc<Object>,
        head: &Head,
        now: SystemTime,
    ) -> Option<Answer> {
        let length = object.length().filter(|_| !inquiry.is_head() && !object.is_head_only)?;
        let selection = select(&inquiry.method, &inquiry.fields, head, Some(length));
        let span = selection.hull(Some(length)).filter(|_| !matches!(selection, Selection::Parts(_)))?;
        let bytes = self.fetcher.store.read_at_once(object, &span, inquiry.sender.viewer.into())?;
        self.metrics.fetch.tally.count_bytes(Source::Memory, bytes.len());
        if let Some(placing) = &self.fetcher.placing {
            placing.viewed(inquiry, object, span, true);
        }
        let (status, fields) = describe(head, &selection, Some(length), now);
        Some(Answer { status, fields, body: Body::Whole(bytes), how: CacheStatus::Hit(Source::Memory) })
    }

    /// Waits for the first bytes, so that a failure to get them can still be told in the status.
    pub(super) async fn respond(
        &self,
        inquiry: &Arc<Inquiry>,
        stored: Stored,
        how: CacheStatus,
    ) -> Result<Answer, Loss> {
        let Stored { object, own_head, is_confirmed, .. } = stored;
        let head = own_head.unwrap_or_else(|| object.head().clone());
        let is_new = matches!(how, CacheStatus::Fetched { .. }) && !is_confirmed;
        loop {
            let length = object.length();
            let selection = select(&inquiry.method, &inquiry.fields, &head, length);
            let (status, mut fields) = describe(&head, &selection, length, SystemTime::now());
            let Some(hull) = selection.hull(length).filter(|_| !inquiry.is_head()) else {
                self.fetcher.store.note_head_read(&object);
                if inquiry.is_head() && selection == Selection::Whole && status != StatusCode::NO_CONTENT {
                    fields.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
                }
                return Ok(Answer { status, fields, body: Body::EMPTY, how });
            };
            let spans = if let Selection::Parts(spans) = selection { spans } else { vec![hull] };
            let is_here = spans.iter().all(|span| self.fetcher.store.has_bytes(&object, span));
            if !is_here && inquiry.directives.only_if_cached {
                return Ok(*Answer::not_cached());
            }
            let mut reader = Reader::new(&self.fetcher, inquiry, object.clone(), spans[0].clone(), is_new);
            let first = reader.peek().await?;
            // An object that has stopped growing can be described exactly.
            if object.length() != length {
                continue;
            }
            let how = match how {
                CacheStatus::Hit(_) if is_here && first == Source::Disk => CacheStatus::Hit(first),
                CacheStatus::Hit(_) if !is_here => CacheStatus::Partial { source: first },
                other => other,
            };
            let body = body_of(&mut fields, reader, spans, length);
            return Ok(Answer { status, fields, body, how });
        }
    }

    pub(super) fn relay(&self, mut passed: Passed, lack: Lack) -> Answer {
        let (status, fields, how) =
            (passed.status, std::mem::take(&mut passed.fields), CacheStatus::Passed(lack, passed.refusal));
        let tally = self.metrics.fetch.tally.clone();
        let bytes = passed.into_body().inspect_ok(move |bytes| tally.count_bytes(Source::Origin, bytes.len()));
        let body = Body::stream(bytes.inspect_err(|error| tracing::warn!("cutting a reply: {error}")), None);
        Answer { status, fields, body, how }
    }
}

impl Answer {
    pub fn error(status: StatusCode, cause: impl Display, how: CacheStatus) -> Self {
        let fields = [(CONTENT_TYPE, "text/plain; charset=utf-8"), (CACHE_CONTROL, "no-store")];
        let fields = fields.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect();
        Self { status, fields, body: Body::Whole(format!("{status}: {cause}\n").into()), how }
    }

    pub fn refusal(status: StatusCode, cause: impl Display) -> Box<Self> {
        Self::error(status, cause, CacheStatus::Refused).into()
    }

    pub fn upstream_error(error: UpstreamError, lack: Lack) -> Self {
        let status = match error {
            UpstreamError::Unreachable | UpstreamError::Broken => StatusCode::BAD_GATEWAY,
            UpstreamError::TimedOut => StatusCode::GATEWAY_TIMEOUT,
            UpstreamError::Trouble(status) => status,
        };
        Self::error(status, error, CacheStatus::Failed(lack))
    }

    pub fn not_cached() -> Box<Self> {
        Self::refusal(StatusCode::GATEWAY_TIMEOUT, "it is not cached, and the request says only-if-cached")
    }
}

/// The status and fields for a selection, less those that frame the body.
fn describe(head: &Head, selection: &Selection, length: Option<u64>, now: SystemTime) -> (StatusCode, HeaderMap) {
    let mut fields = head.headers(ADDED_FIELDS);
    fields.insert(AGE, head.freshness.age(now).as_secs().into());
    if head.status == StatusCode::OK {
        fields.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    }
    let status = match selection {
        Selection::Whole => head.status,
        Selection::Part(span) => {
            fields.insert(CONTENT_RANGE, content_range(Some(span), length));
            StatusCode::PARTIAL_CONTENT
        }
        Selection::Parts(_) => {
            fields.remove(CONTENT_RANGE);
            StatusCode::PARTIAL_CONTENT
        }
        &Selection::Bodiless(status) => {
            // A refusal must not be kept downstream for the object's lifetime.
            let lifetime = [CACHE_CONTROL, EXPIRES].into_iter().filter(|_| status != StatusCode::NOT_MODIFIED);
            for name in [CONTENT_TYPE, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_RANGE].into_iter().chain(lifetime) {
                fields.remove(name);
            }
            if status == StatusCode::RANGE_NOT_SATISFIABLE && length.is_some() {
                fields.insert(CONTENT_RANGE, content_range(None, length));
            }
            status
        }
    };
    (status, fields)
}

/// The body of `spans`, the first of which the reader is at. Several get a Content-Type of their own.
fn body_of(fields: &mut HeaderMap, reader: Reader, spans: Vec<Span>, length: Option<u64>) -> Body {
    if let [only] = &spans[..] {
        return Body::stream(bytes_of(reader), length.map(|_| only.end - only.start));
    }
    let parts = Multipart::new(fields.get(CONTENT_TYPE), spans, length);
    fields.insert(CONTENT_TYPE, parts.content_type());
    let length = parts.length();
    Body::stream(parts.stream(reader), Some(length))
}

fn bytes_of(reader: Reader) -> impl Stream<Item = Result<Bytes, Loss>> {
    stream::try_unfold(reader, |mut reader| async move { Ok(reader.next().await?.map(|bytes| (bytes, reader))) })
}
