//! Makes the response to a viewer: from a stored object, from the origin's own, or from an error.

use std::fmt::Display;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::header::{
    ACCEPT_RANGES, AGE, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH,
    CONTENT_RANGE, CONTENT_TYPE, EXPIRES,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::Node;
use super::body::Body;
use super::cache_status::{CacheStatus, ForwardReason};
use super::multipart::Multipart;
use crate::fetch::{CacheRequest, CachedResponse, OriginError, PassThrough, Reader};
use crate::http_cache::{Head, RangeOutcome, Span, content_range, select};
use crate::store::{FillError, Object};
use crate::telemetry::Source;

/// Age, Accept-Ranges, Content-Length, Content-Range, Via and Cache-Status.
const ADDED_HEADERS: usize = 6;

/// A response that has yet to get its route's headers, and to be counted.
pub struct ProxyResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Body,
    pub cache_status: CacheStatus,
}

impl Node {
    /// `None` unless the response can be made without waiting.
    pub(super) fn respond_at_once(
        &self,
        request: &Arc<CacheRequest>,
        object: &Arc<Object>,
        head: &Head,
        now: SystemTime,
    ) -> Option<ProxyResponse> {
        let length = object
            .length()
            .filter(|_| !request.is_head_request() && !object.is_head_only)?;
        let selection = select(&request.method, &request.headers, head, Some(length));
        let span = selection
            .bounding_range(Some(length))
            .filter(|_| !matches!(selection, RangeOutcome::Parts(_)))?;
        let bytes = self
            .fetcher
            .store
            .read_at_once(object, &span, request.client.viewer.into())?;
        self.metrics
            .fetch
            .counters
            .count_bytes(Source::Memory, bytes.len());
        if let Some(placement) = &self.fetcher.placement {
            placement.viewed(request, object, span, true);
        }
        let (status, headers) = describe(head, &selection, Some(length), now);
        Some(ProxyResponse {
            status,
            headers,
            body: Body::Whole(bytes),
            cache_status: CacheStatus::Hit(Source::Memory),
        })
    }

    /// Waits for the first bytes, so that a failure to get them can still be told in the status.
    pub(super) async fn respond(
        &self,
        request: &Arc<CacheRequest>,
        stored: CachedResponse,
        how: CacheStatus,
    ) -> Result<ProxyResponse, FillError> {
        let CachedResponse {
            object,
            own_head,
            revalidated,
            ..
        } = stored;
        let head = own_head.unwrap_or_else(|| object.head().clone());
        let is_new = matches!(how, CacheStatus::Fetched { .. }) && !revalidated;
        loop {
            let length = object.length();
            let selection = select(&request.method, &request.headers, &head, length);
            let (status, mut headers) = describe(&head, &selection, length, SystemTime::now());
            let Some(bounding_range) = selection
                .bounding_range(length)
                .filter(|_| !request.is_head_request())
            else {
                self.fetcher.store.note_head_read(&object);
                if request.is_head_request()
                    && selection == RangeOutcome::Whole
                    && status != StatusCode::NO_CONTENT
                {
                    headers.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
                }
                return Ok(ProxyResponse {
                    status,
                    headers,
                    body: Body::EMPTY,
                    cache_status: how,
                });
            };
            let spans = if let RangeOutcome::Parts(spans) = selection {
                spans
            } else {
                vec![bounding_range]
            };
            let is_here = spans
                .iter()
                .all(|span| self.fetcher.store.has_bytes(&object, span));
            if !is_here && request.directives.only_if_cached {
                return Ok(*ProxyResponse::not_cached());
            }
            let mut reader = Reader::new(
                &self.fetcher,
                request,
                object.clone(),
                spans[0].clone(),
                is_new,
            );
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
            let body = body_of(&mut headers, reader, spans, length);
            return Ok(ProxyResponse {
                status,
                headers,
                body,
                cache_status: how,
            });
        }
    }

    pub(super) fn pass_through(
        &self,
        mut passed: PassThrough,
        forward: ForwardReason,
    ) -> ProxyResponse {
        let (status, headers, how) = (
            passed.status,
            std::mem::take(&mut passed.headers),
            CacheStatus::Passed(forward, passed.refusal),
        );
        let counters = self.metrics.fetch.counters.clone();
        let bytes = passed
            .into_body()
            .inspect_ok(move |bytes| counters.count_bytes(Source::Origin, bytes.len()));
        let body = Body::stream(
            bytes.inspect_err(|error| tracing::warn!("cutting a reply: {error}")),
            None,
        );
        ProxyResponse {
            status,
            headers,
            body,
            cache_status: how,
        }
    }
}

impl ProxyResponse {
    pub fn error(status: StatusCode, cause: impl Display, how: CacheStatus) -> Self {
        let headers = [
            (CONTENT_TYPE, "text/plain; charset=utf-8"),
            (CACHE_CONTROL, "no-store"),
        ];
        let headers = headers
            .into_iter()
            .map(|(name, value)| (name, HeaderValue::from_static(value)))
            .collect();
        Self {
            status,
            headers,
            body: Body::Whole(format!("{status}: {cause}\n").into()),
            cache_status: how,
        }
    }

    pub fn rejection(status: StatusCode, cause: impl Display) -> Box<Self> {
        Self::error(status, cause, CacheStatus::Refused).into()
    }

    pub fn upstream_error(error: OriginError, forward: ForwardReason) -> Self {
        let status = match error {
            OriginError::Unreachable | OriginError::Broken => StatusCode::BAD_GATEWAY,
            OriginError::TimedOut => StatusCode::GATEWAY_TIMEOUT,
            OriginError::Trouble(status) => status,
        };
        Self::error(status, error, CacheStatus::Failed(forward))
    }

    pub fn not_cached() -> Box<Self> {
        Self::rejection(
            StatusCode::GATEWAY_TIMEOUT,
            "it is not cached, and the request says only-if-cached",
        )
    }
}

/// The status and headers for a selection, less those that frame the body.
fn describe(
    head: &Head,
    selection: &RangeOutcome,
    length: Option<u64>,
    now: SystemTime,
) -> (StatusCode, HeaderMap) {
    let mut headers = head.headers(ADDED_HEADERS);
    headers.insert(AGE, head.freshness.age(now).as_secs().into());
    if head.status == StatusCode::OK {
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    }
    let status = match selection {
        RangeOutcome::Whole => head.status,
        RangeOutcome::Part(span) => {
            headers.insert(CONTENT_RANGE, content_range(Some(span), length));
            StatusCode::PARTIAL_CONTENT
        }
        RangeOutcome::Parts(_) => {
            headers.remove(CONTENT_RANGE);
            StatusCode::PARTIAL_CONTENT
        }
        &RangeOutcome::Bodiless(status) => {
            // A refusal must not be kept downstream for the object's lifetime.
            let lifetime = [CACHE_CONTROL, EXPIRES]
                .into_iter()
                .filter(|_| status != StatusCode::NOT_MODIFIED);
            for name in [
                CONTENT_TYPE,
                CONTENT_ENCODING,
                CONTENT_LANGUAGE,
                CONTENT_RANGE,
            ]
            .into_iter()
            .chain(lifetime)
            {
                headers.remove(name);
            }
            if status == StatusCode::RANGE_NOT_SATISFIABLE && length.is_some() {
                headers.insert(CONTENT_RANGE, content_range(None, length));
            }
            status
        }
    };
    (status, headers)
}

/// The body of `spans`, the first of which the reader is at. Several get a Content-Type of their own.
fn body_of(headers: &mut HeaderMap, reader: Reader, spans: Vec<Span>, length: Option<u64>) -> Body {
    if let [only] = &spans[..] {
        return Body::stream(bytes_of(reader), length.map(|_| only.end - only.start));
    }
    let parts = Multipart::new(headers.get(CONTENT_TYPE), spans, length);
    headers.insert(CONTENT_TYPE, parts.content_type());
    let length = parts.length();
    Body::stream(parts.stream(reader), Some(length))
}

fn bytes_of(reader: Reader) -> impl Stream<Item = Result<Bytes, FillError>> {
    stream::try_unfold(reader, |mut reader| async move {
        Ok(reader.next().await?.map(|bytes| (bytes, reader)))
    })
}
