//! Builds the response to a viewer, from a cached object or from an origin's uncacheable response.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::header::{
    ACCEPT_RANGES, AGE, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH,
    CONTENT_RANGE, CONTENT_TYPE, EXPIRES,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use tokio::time::timeout;

use super::body::Body;
use super::cache_status::CacheStatus;
use super::multipart::Multipart;
use super::proxy_response::ProxyResponse;
use super::state::Node;
use crate::fetch::{CacheRequest, CachedResponse, PassThrough, Reader, Transfer};
use crate::http_cache::{Head, RangeOutcome, Span, content_range, remove_checksums, select};
use crate::plan::{FetchError, ForwardReason};
use crate::store::Object;
use crate::telemetry::{Causes, Source};

/// How many headers may be added to a stored head: Age, Accept-Ranges, Content-Length,
/// Content-Range, Via and Cache-Status.
const ADDED_HEADERS: usize = 6;

/// A live segment may have no bytes for seconds. A player that opens it early must get its headers.
const LIVE_FIRST_BYTE_WAIT: Duration = Duration::from_millis(100);

impl Node {
    /// Builds the response from one slice, in memory or in the page cache. Returns `None` if that is not possible without
    /// waiting.
    pub(super) fn respond_at_once(
        &self,
        request: &Arc<CacheRequest>,
        object: &Arc<Object>,
        head: &Head,
        now: SystemTime,
    ) -> Option<ProxyResponse> {
        let length = object.length()?;
        if request.is_head_request() || object.is_head_only {
            return None;
        }
        let selection = select(&request.method, &request.headers, head, Some(length));
        if matches!(selection, RangeOutcome::Parts(_)) {
            return None;
        }
        let span = selection.bounding_range(Some(length))?;
        if span.start > 0 && span.end == length && request.doubts_length(object) {
            return None;
        }
        let store = &self.fetcher.store;
        let viewer = request.client.viewer.into();
        // A placement must hear of each slice that comes from disk, which a reader sees to.
        let may_view = request.client.is_plain_http1 && self.fetcher.placement.is_none();
        let (bytes, source) = match store.read_complete_slice(object, &span, viewer) {
            Some(bytes) => (bytes, Source::Memory),
            None if may_view => (store.view_on_disk(object, &span, viewer)?, Source::Disk),
            None => return None,
        };
        self.metrics.fetch.counters.count_bytes(source, bytes.len());
        if let Some(placement) = &self.fetcher.placement {
            placement.viewed(request, object, span, true);
        }
        let (status, headers) = status_and_headers(head, &selection, Some(length), now);
        Some(ProxyResponse {
            status,
            headers,
            body: Body::Whole(bytes),
            cache_status: CacheStatus::Hit(source),
        })
    }

    /// Builds the response from a cached object. Waits for the first bytes, so that a failure to
    /// get them can still become an error status.
    pub(super) async fn respond(
        &self,
        request: &Arc<CacheRequest>,
        cached: CachedResponse,
        cache_status: CacheStatus,
    ) -> Result<ProxyResponse, FetchError> {
        let CachedResponse {
            object,
            private_head,
            revalidated,
            ..
        } = cached;
        let head = private_head.unwrap_or_else(|| object.head().clone());
        let is_new = matches!(cache_status, CacheStatus::Fetched { .. }) && !revalidated;
        loop {
            let length = object.length();
            let selection = select(&request.method, &request.headers, &head, length);
            let (status, mut headers) =
                status_and_headers(&head, &selection, length, SystemTime::now());
            let body_range = if request.is_head_request() {
                None
            } else {
                selection.bounding_range(length)
            };
            let Some(body_range) = body_range else {
                self.fetcher.store.note_head_read(&object);
                if request.is_head_request()
                    && selection == RangeOutcome::Whole
                    && status != StatusCode::NO_CONTENT
                    && let Some(length) = length
                {
                    headers.insert(CONTENT_LENGTH, length.into());
                }
                return Ok(ProxyResponse {
                    status,
                    headers,
                    body: Body::EMPTY,
                    cache_status,
                });
            };
            let spans = if let RangeOutcome::Parts(spans) = selection {
                spans
            } else {
                vec![body_range]
            };
            let has_all_bytes = spans
                .iter()
                .all(|span| self.fetcher.store.has_bytes(&object, span));
            if !has_all_bytes && request.directives.only_if_cached {
                return Ok(*ProxyResponse::not_cached());
            }
            let mut reader = Reader::new(
                &self.fetcher,
                request,
                object.clone(),
                spans[0].clone(),
                is_new,
            );
            // Within one slice, nothing is sent before its fetch has been accepted.
            let slices = object.slicing.indices(&spans[0]);
            let may_restart = !has_all_bytes
                && head.status == StatusCode::OK
                && length.is_some()
                && spans.len() == 1
                && slices.end > slices.start.plus(1);
            if may_restart {
                reader.open_if_link_may_expire();
            } else if request.client.is_plain_http1 {
                reader.allow_file_views();
            }
            let first_source = match length {
                Some(_) => reader.peek().await?,
                None => timeout(LIVE_FIRST_BYTE_WAIT, reader.peek())
                    .await
                    .unwrap_or(Ok(Source::Origin))?,
            };
            // The object's length became known during the wait. Redo the range and the headers with
            // it.
            if object.length() != length {
                continue;
            }
            let cache_status = match cache_status {
                CacheStatus::Hit(_) if has_all_bytes && first_source == Source::Disk => {
                    CacheStatus::Hit(first_source)
                }
                CacheStatus::Hit(_) if !has_all_bytes => CacheStatus::Partial {
                    source: first_source,
                },
                other => other,
            };
            let progress = reader.progress();
            let mut body = if may_restart {
                let span = spans[0].clone();
                let length = span.end - span.start;
                let transfer = Transfer::new(&self.fetcher, request, reader, span);
                Body::stream(transfer.into_stream(), Some(length))
            } else {
                body_of(&mut headers, reader, spans, length)
            };
            if let Body::Stream(streaming) = &mut body
                && !has_all_bytes
            {
                streaming.progress = progress;
            }
            return Ok(ProxyResponse {
                status,
                headers,
                body,
                cache_status,
            });
        }
    }

    /// Streams an origin's uncacheable response to the viewer.
    pub(super) fn pass_through(
        &self,
        request: &CacheRequest,
        mut passed: PassThrough,
        forward: ForwardReason,
    ) -> ProxyResponse {
        let key = request.key.clone();
        let status = passed.status;
        let headers = std::mem::take(&mut passed.headers);
        let cache_status = CacheStatus::Passed(forward, passed.why);
        let counters = self.metrics.fetch.counters.clone();
        let bytes = passed
            .into_body()
            .inspect_ok(move |bytes| counters.count_bytes(Source::Origin, bytes.len()));
        let body = Body::stream(
            bytes.inspect_err(move |error| {
                tracing::warn!("aborting a response for {key}: {}", Causes(error))
            }),
            None,
        );
        ProxyResponse {
            status,
            headers,
            body,
            cache_status,
        }
    }
}

/// The status and headers for the outcome of ranges and preconditions, except the headers that
/// frame the body.
fn status_and_headers(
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
    if head.has_checksum && *selection != RangeOutcome::Whole {
        remove_checksums(&mut headers);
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
            for name in [
                CONTENT_TYPE,
                CONTENT_ENCODING,
                CONTENT_LANGUAGE,
                CONTENT_RANGE,
            ] {
                headers.remove(name);
            }
            // Downstream caches must not store a 412 or 416 for the object's lifetime.
            if status != StatusCode::NOT_MODIFIED {
                headers.remove(CACHE_CONTROL);
                headers.remove(EXPIRES);
            }
            if status == StatusCode::RANGE_NOT_SATISFIABLE && length.is_some() {
                headers.insert(CONTENT_RANGE, content_range(None, length));
            }
            status
        }
    };
    (status, headers)
}

/// The body that carries `spans`. `reader` must be positioned at the first of them. Several spans
/// make a multipart body, whose Content-Type replaces the one in `headers`.
fn body_of(headers: &mut HeaderMap, reader: Reader, spans: Vec<Span>, length: Option<u64>) -> Body {
    if let [only] = &spans[..] {
        return Body::stream(bytes_of(reader), length.map(|_| only.end - only.start));
    }
    let parts = Multipart::new(headers.get(CONTENT_TYPE), spans, length);
    headers.insert(CONTENT_TYPE, parts.content_type());
    let length = parts.length();
    Body::stream(parts.stream(reader), Some(length))
}

fn bytes_of(reader: Reader) -> impl Stream<Item = Result<Bytes, FetchError>> {
    stream::try_unfold(reader, |mut reader| async move {
        Ok(reader.next().await?.map(|bytes| (bytes, reader)))
    })
}
