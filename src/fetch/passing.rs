//! Replies that go to one viewer and are not stored.

use std::time::SystemTime;

use bytes::Bytes;
use futures_util::Stream;
use http::header::{CONTENT_LENGTH, CONTENT_LOCATION, CONTENT_RANGE, LOCATION};
use http::{HeaderMap, StatusCode};
use hyper::body::Incoming;

use super::Fetcher;
use super::feed::{Break, Feed, Upstream};
use super::inquiry::Inquiry;
use super::origin::{Reply, UpstreamError};
use crate::semantics::forwarding::{local_target, remove_hop_by_hop};
use crate::semantics::{Extent, Head, Key, Refusal, Selection, Span, content_range, refusal, select};

pub struct Passed {
    pub status: StatusCode,
    pub fields: HeaderMap,
    pub refusal: Refusal,
    feed: Feed,
    span: Span,
}

impl Passed {
    pub(super) fn whole(reply: Reply, refusal: Refusal) -> Self {
        let Reply { status, mut fields, body, .. } = reply;
        remove_hop_by_hop(&mut fields);
        Self { status, fields, refusal, feed: Feed::new(Upstream::Origin(body), 0..u64::MAX), span: 0..u64::MAX }
    }

    /// Cuts the reply to the cache's request down to what the viewer asked for, if it holds that.
    pub(super) fn tailored(reply: Reply, extent: &Extent, inquiry: &Inquiry, refusal: Refusal) -> Option<Self> {
        let head = Head::new(reply.status, &reply.fields, &inquiry.fields, reply.timing);
        match select(&inquiry.method, &inquiry.fields, &head, extent.total) {
            Selection::Whole if reply.status != StatusCode::PARTIAL_CONTENT => Some(Self::whole(reply, refusal)),
            Selection::Part(span) if extent.total.is_some() && extent.covers(&span) => {
                let mut passed = Self::whole(reply, refusal);
                passed.status = StatusCode::PARTIAL_CONTENT;
                passed.fields.insert(CONTENT_RANGE, content_range(Some(&span), extent.total));
                passed.fields.insert(CONTENT_LENGTH, (span.end - span.start).into());
                passed.span = span.start - extent.span.start..span.end - extent.span.start;
                Some(passed)
            }
            _ => None,
        }
    }

    /// The body, read from the origin only as fast as it is taken.
    pub fn into_body(self) -> impl Stream<Item = Result<Bytes, UpstreamError>> {
        futures_util::stream::try_unfold((self.feed, self.span), |(mut feed, span)| async move {
            if span.is_empty() {
                return Ok(None);
            }
            match feed.read(span.start, usize::try_from(span.end - span.start).unwrap_or(usize::MAX)).await {
                Ok(bytes) => Ok(bytes
                    .map(|bytes| (bytes.len() as u64, bytes))
                    .map(|(count, bytes)| (bytes, (feed, span.start + count..span.end)))),
                Err(Break::Origin(error)) => Err(error),
                Err(_) => Err(UpstreamError::Broken),
            }
        })
    }
}

impl Fetcher {
    /// Proxies a request as it is.
    pub async fn pass(&self, inquiry: &Inquiry, body: Option<Incoming>, why: Refusal) -> Result<Passed, UpstreamError> {
        let reply = self.origin.forward(inquiry, body).await?;
        if !inquiry.method.is_safe() && (reply.status.is_success() || reply.status.is_redirection()) {
            self.invalidate(&inquiry.key, &reply.fields);
        } else if why.is_lasting() && refusal(&inquiry.fields, reply.status, &reply.fields).is_none() {
            self.uncacheable.invalidate(&inquiry.key.fingerprint());
        }
        Ok(Passed::whole(reply, why))
    }

    /// Drops what an unsafe method may have changed (RFC 9111 §4.4).
    fn invalidate(&self, key: &Key, reply: &HeaderMap) {
        let (base, now) = (&self.origin.base, SystemTime::now());
        // Location has been made local already.
        let location = reply.get(LOCATION).and_then(|url| local_target(url, "", ""));
        let content = reply.get(CONTENT_LOCATION).and_then(|url| local_target(url, base.as_str(), base.path()));
        self.store.invalidate(key, now);
        location.into_iter().chain(content).for_each(|target| self.store.invalidate(&Key::new("", target), now));
    }
}
