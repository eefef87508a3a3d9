//! Responses that go to one viewer and are not stored.

use std::time::SystemTime;

use bytes::Bytes;
use futures_util::Stream;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE};
use http::{HeaderMap, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::Fetcher;
use super::feed::{BodyError, Upstream, UpstreamBody};
use super::origin::{OriginError, OriginResponse};
use super::request::CacheRequest;
use crate::http_cache::forwarding::remove_hop_by_hop;
use crate::http_cache::{BodyRange, NoCacheReason, RangeOutcome, Span, content_range, select};

pub struct PassThrough {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub refusal: NoCacheReason,
    /// The connection that a 101 hands over.
    pub upgrade: Option<OnUpgrade>,
    feed: UpstreamBody,
    span: Span,
}

impl PassThrough {
    pub(super) fn whole(response: OriginResponse, refusal: NoCacheReason) -> Self {
        let OriginResponse {
            status,
            mut headers,
            body,
            upgrade,
            ..
        } = response;
        remove_hop_by_hop(&mut headers);
        Self {
            status,
            headers,
            refusal,
            upgrade,
            feed: UpstreamBody::new(Upstream::Origin(body), 0..u64::MAX),
            span: 0..u64::MAX,
        }
    }

    /// Cuts the response to the cache's request down to what the viewer asked for, if it holds that.
    pub(super) fn tailored(
        response: OriginResponse,
        body_range: &BodyRange,
        request: &CacheRequest,
        refusal: NoCacheReason,
    ) -> Option<Self> {
        let head = request.head_of(response.status, &response.headers, None, response.timing);
        match select(&request.method, &request.headers, &head, body_range.total) {
            RangeOutcome::Whole if response.status != StatusCode::PARTIAL_CONTENT => {
                Some(Self::whole(response, refusal))
            }
            RangeOutcome::Part(span) if body_range.total.is_some() && body_range.covers(&span) => {
                let mut passed = Self::whole(response, refusal);
                passed.status = StatusCode::PARTIAL_CONTENT;
                passed
                    .headers
                    .insert(CONTENT_RANGE, content_range(Some(&span), body_range.total));
                passed
                    .headers
                    .insert(CONTENT_LENGTH, (span.end - span.start).into());
                passed.span = span.start - body_range.span.start..span.end - body_range.span.start;
                Some(passed)
            }
            _ => None,
        }
    }

    /// The body, read from the origin only as fast as it is taken.
    pub fn into_body(self) -> impl Stream<Item = Result<Bytes, OriginError>> {
        futures_util::stream::try_unfold((self.feed, self.span), |(mut feed, span)| async move {
            if span.is_empty() {
                return Ok(None);
            }
            match feed
                .read(
                    span.start,
                    usize::try_from(span.end - span.start).unwrap_or(usize::MAX),
                )
                .await
            {
                Ok(bytes) => Ok(bytes
                    .map(|bytes| (bytes.len() as u64, bytes))
                    .map(|(count, bytes)| (bytes, (feed, span.start + count..span.end)))),
                Err(BodyError::Origin(error)) => Err(error),
                Err(_) => Err(OriginError::Broken),
            }
        })
    }
}

impl Fetcher {
    /// Proxies a request as it is.
    pub async fn pass(
        &self,
        request: &CacheRequest,
        body: Option<Incoming>,
        why: NoCacheReason,
    ) -> Result<PassThrough, OriginError> {
        let response = request.origin.forward(request, body).await?;
        if !request.method.is_safe()
            && (response.status.is_success() || response.status.is_redirection())
        {
            // What the method may have changed (RFC 9111 §4.4).
            let named = response
                .named
                .iter()
                .map(|target| request.origin.key(&request.headers, target));
            named
                .chain([request.key.clone()])
                .for_each(|key| self.store.invalidate(&key, SystemTime::now()));
        } else if why.is_lasting()
            && request
                .refusal(response.status, &response.headers)
                .is_none()
        {
            self.uncacheable.invalidate(&request.key.fingerprint());
        }
        Ok(PassThrough::whole(response, why))
    }
}
