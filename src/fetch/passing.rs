//! Replies that go to one viewer and are not stored.

use std::time::SystemTime;

use bytes::Bytes;
use futures_util::Stream;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE};
use http::{HeaderMap, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::Fetcher;
use super::feed::{Break, Feed, Upstream};
use super::inquiry::Inquiry;
use super::origin::{Reply, UpstreamError};
use crate::semantics::forwarding::remove_hop_by_hop;
use crate::semantics::{Extent, Refusal, Selection, Span, content_range, select};

pub struct Passed {
    pub status: StatusCode,
    pub fields: HeaderMap,
    pub refusal: Refusal,
    /// The connection that a 101 hands over.
    pub upgrade: Option<OnUpgrade>,
    feed: Feed,
    span: Span,
}

impl Passed {
    pub(super) fn whole(reply: Reply, refusal: Refusal) -> Self {
        let Reply { status, mut fields, body, upgrade, .. } = reply;
        remove_hop_by_hop(&mut fields);
        Self {
            status,
            fields,
            refusal,
            upgrade,
            feed: Feed::new(Upstream::Origin(body), 0..u64::MAX),
            span: 0..u64::MAX,
        }
    }

    /// Cuts the reply to the cache's request down to what the viewer asked for, if it holds that.
    pub(super) fn tailored(reply: Reply, extent: &Extent, inquiry: &Inquiry, refusal: Refusal) -> Option<Self> {
        let head = inquiry.head_of(reply.status, &reply.fields, None, reply.timing);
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
        let reply = inquiry.origin.forward(inquiry, body).await?;
        if !inquiry.method.is_safe() && (reply.status.is_success() || reply.status.is_redirection()) {
            // What the method may have changed (RFC 9111 §4.4).
            let named = reply.named.iter().map(|target| inquiry.origin.key(&inquiry.fields, target));
            named.chain([inquiry.key.clone()]).for_each(|key| self.store.invalidate(&key, SystemTime::now()));
        } else if why.is_lasting() && inquiry.refusal(reply.status, &reply.fields).is_none() {
            self.uncacheable.invalidate(&inquiry.key.fingerprint());
        }
        Ok(Passed::whole(reply, why))
    }
}
