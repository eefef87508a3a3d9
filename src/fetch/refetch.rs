//! Asks the origin for more of an object, and checks that the response is of the same version before
//! a byte of it is stored.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::CONTENT_ENCODING;
use http::{HeaderMap, StatusCode};

use super::Fetcher;
use super::feed::{Upstream, UpstreamBody};
use super::origin::{OriginError, OriginResponse};
use super::request::CacheRequest;
use crate::http_cache::{BodyRange, Head, Span, Version, is_transient_error};
use crate::store::{FillError, Object};

enum VersionMatch {
    Same(Span),
    /// It is of another version.
    Other,
    /// It cannot be used, which may be the fault of the range alone.
    Unusable,
}

impl Fetcher {
    /// A feed that holds the start of `lacking`. The inner error is one that may pass.
    pub(super) async fn refetch(
        &self,
        request: &CacheRequest,
        object: &Arc<Object>,
        mut lacking: Span,
    ) -> Result<Result<UpstreamBody, OriginError>, FillError> {
        let seen = (!object.version.is_validated()).then(|| object.digests());
        if let Some(seen) = &seen {
            // Any file of that length would pass for the one that the head describes.
            if seen.is_blank() {
                self.store.invalidate_object(object);
                return Err(FillError::Unproven);
            }
            // New bytes are believed only after all the old ones, in the same response.
            let all_seen = lacking.end <= object.slicing.start(seen.frontier());
            let first = if all_seen {
                object.slicing.index(lacking.start)
            } else {
                seen.promised.start
            };
            lacking.start = object.slicing.start(first);
        }
        let is_part = object.length().is_some_and(|length| lacking != (0..length));
        let mut range = Some(&lacking)
            .filter(|_| is_part && object.ranges_work() && object.head().status == StatusCode::OK);
        loop {
            let response = match request.origin.ask(request, range, HeaderMap::new()).await {
                Ok(response) => response,
                Err(error) => return Ok(Err(error)),
            };
            let is_range_refused =
                range.is_some() && response.status == StatusCode::NOT_IMPLEMENTED;
            let is_trouble = response.status.is_server_error()
                || is_transient_error(response.status, &response.headers);
            if is_trouble && !is_range_refused && response.status != object.head().status {
                return Ok(Err(OriginError::Trouble(response.status)));
            }
            if matches!(
                response.status,
                StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN
            ) {
                return Err(FillError::Refused);
            }
            let theirs =
                request.head_of(response.status, &response.headers, range, response.timing);
            match likeness(request, object, &response, &theirs, range) {
                VersionMatch::Same(span) => {
                    if object
                        .head()
                        .freshness
                        .visibility
                        .is_wider_than(theirs.freshness.visibility)
                    {
                        self.store.restrict(object);
                    }
                    if is_part && response.status != StatusCode::PARTIAL_CONTENT {
                        object.distrust_ranges();
                    }
                    let mut feed = UpstreamBody::new(Upstream::Origin(response.body), span);
                    seen.into_iter()
                        .for_each(|seen| feed.expect(seen, object.slicing));
                    return Ok(Ok(feed));
                }
                VersionMatch::Unusable if range.take().is_some() => {}
                VersionMatch::Unusable | VersionMatch::Other => return Err(self.replaced(object)),
            }
        }
    }

    pub(super) fn replaced(&self, object: &Object) -> FillError {
        if !object.is_invalidated() {
            self.store.mark_replaced(object, SystemTime::now());
        }
        FillError::Replaced
    }
}

fn likeness(
    request: &CacheRequest,
    object: &Object,
    response: &OriginResponse,
    theirs: &Head,
    range: Option<&Span>,
) -> VersionMatch {
    let ours = object.head();
    let Ok(body_range) = BodyRange::of(response.status, &response.headers, range) else {
        return VersionMatch::Unusable;
    };
    if theirs.status != ours.status
        || !theirs
            .header(CONTENT_ENCODING)
            .eq(ours.header(CONTENT_ENCODING))
    {
        return VersionMatch::Unusable;
    }
    if body_range
        .total
        .zip(object.length())
        .is_some_and(|(theirs, ours)| theirs != ours)
    {
        return VersionMatch::Other;
    }
    let span = match object.length() {
        Some(length) => body_range.span.start..body_range.span.end.min(length),
        None => 0..u64::MAX,
    };
    if !object.version.is_validated() {
        // Digests are of whole slices, and a response that stops short would have to be joined to another.
        let is_exact = response.status != StatusCode::PARTIAL_CONTENT
            || range.is_none_or(|range| *range == span);
        return if is_exact {
            VersionMatch::Same(span)
        } else {
            VersionMatch::Unusable
        };
    }
    match Version::validated(theirs, request.origin.validation) {
        Some(version) if version == object.version => VersionMatch::Same(span),
        Some(_) => VersionMatch::Other,
        None => VersionMatch::Unusable,
    }
}
