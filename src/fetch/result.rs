//! What a miss gives the request that caused it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, stream};
use http::{HeaderMap, StatusCode};
use hyper::upgrade::OnUpgrade;

use super::upstream_body::{RawBody, UpstreamBody};
use crate::http_cache::{Head, NoCacheReason, Span};
use crate::plan::FetchError;
use crate::store::ObjectPin;
use crate::telemetry::Source;

/// The response to a miss, as soon as its headers are known.
pub enum MissResult {
    Cached(CachedResponse),
    Uncacheable(Box<PassThrough>),
}

/// A response that is served from the store. Its bytes may still be arriving.
#[derive(Clone)]
pub struct CachedResponse {
    pub object: ObjectPin,
    /// A head for this viewer alone, in place of the stored one.
    pub private_head: Option<Arc<Head>>,
    /// Where the head came from.
    pub source: Source,
    /// The object was already here, and has been confirmed.
    pub revalidated: bool,
    /// Another request fetched it.
    pub is_collapsed: bool,
}

impl CachedResponse {
    pub fn new(object: ObjectPin, source: Source) -> Self {
        Self {
            object,
            private_head: None,
            source,
            revalidated: false,
            is_collapsed: false,
        }
    }
}

/// A response that goes to one viewer and is not stored.
pub struct PassThrough {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub why: NoCacheReason,
    /// The connection that a 101 hands over.
    pub upgrade: Option<OnUpgrade>,
    pub(super) body: RawBody,
    /// The bytes of the body that the viewer gets.
    pub(super) span: Span,
}

impl PassThrough {
    /// The body, read from the origin only as fast as it is taken.
    pub fn into_body(mut self) -> impl Stream<Item = Result<Bytes, FetchError>> {
        if let (NoCacheReason::Endless, RawBody::Origin(body)) = (self.why, &mut self.body) {
            body.allow_long_silence();
        }
        let body = UpstreamBody::new(self.body, 0..u64::MAX);
        stream::try_unfold((body, self.span), |(mut body, mut span)| async move {
            if span.is_empty() {
                return Ok(None);
            }
            let most = usize::try_from(span.end - span.start).unwrap_or(usize::MAX);
            match body.read(span.start, most).await {
                Ok(Some(bytes)) => {
                    span.start += bytes.len() as u64;
                    Ok(Some((bytes, (body, span))))
                }
                Ok(None) => Ok(None),
                Err(error) => Err(error.into()),
            }
        })
    }
}
