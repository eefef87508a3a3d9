//! A viewer's request, as much of it as a fetch needs.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderMap, Method};

use super::origin::{Origin, UpstreamRequest};
use crate::http_cache::forwarding::ClientInfo;
use crate::http_cache::{
    Key, RequestDirectives, has_signed_cookie, is_blocking_reload, may_expire,
};
use crate::overlay::pool::Forwarded;
use crate::plan;
use crate::store::Object;
use crate::telemetry::{MissLog, RequestTrace};

/// A body with neither a length nor a validator that has been arriving for longer than this is a
/// broadcast. A new viewer must not get it from its start.
const MAX_LIVE_SEGMENT: Duration = Duration::from_secs(20);

/// A parsed request with its cache key and its route's origin.
pub struct CacheRequest {
    pub method: Method,
    /// As the viewer typed it, before any rewrite.
    pub target: PathAndQuery,
    pub key: Key,
    pub headers: HeaderMap,
    pub directives: RequestDirectives,
    pub client: ClientInfo,
    pub origin: Arc<Origin>,
    pub is_websocket: bool,
    /// No viewer has asked for it yet, so it counts for no popularity and an error is not stored.
    pub is_prefetch: bool,
    /// An operator asked for it to be cached, so even a full disk takes it.
    pub is_warming: bool,
    /// Present if a peer sent the request to this node as the key's home.
    pub forwarded: Option<Forwarded>,
    /// The origin has refused a fill that this request began.
    pub was_refused: AtomicBool,
    pub trace: RequestTrace,
}

impl CacheRequest {
    pub fn new(
        origin: Arc<Origin>,
        method: Method,
        target: PathAndQuery,
        mut headers: HeaderMap,
        client: ClientInfo,
    ) -> Self {
        origin.complete_headers(&mut headers, target.as_str(), client);
        Self {
            key: origin.key(&headers, target.as_str()),
            directives: RequestDirectives::of(&headers),
            method,
            target,
            headers,
            client,
            origin,
            is_websocket: false,
            is_prefetch: false,
            is_warming: false,
            forwarded: None,
            was_refused: AtomicBool::new(false),
            trace: RequestTrace::default(),
        }
    }

    pub fn is_head_request(&self) -> bool {
        self.method == Method::HEAD
    }

    /// Whether an object has, or can get, all the bytes of the response.
    pub fn is_served_by(&self, object: &Object) -> bool {
        let head = object.head();
        if !head.may_answer(&self.headers) {
            return false;
        }
        if self.is_head_request() {
            return true;
        }
        if object.is_head_only {
            return false;
        }
        if object.version.has_strong_validator() {
            return true;
        }
        if object.length().is_none()
            && head
                .freshness
                .validated_at
                .elapsed()
                .is_ok_and(|age| age > MAX_LIVE_SEGMENT)
        {
            return false;
        }
        let wanted = self.for_planner().bounding_range(&head, object.length());
        wanted.is_none_or(|wanted| object.can_supply(&wanted))
    }

    /// Whether it asks for bytes past the end of an object whose file may have grown since.
    pub fn doubts_length(&self, object: &Object) -> bool {
        self.for_planner()
            .doubts_length(&object.head(), object.length())
    }

    /// Whether the origin may refuse this request if it is repeated later.
    pub(super) fn may_expire(&self) -> bool {
        !self.is_prefetch && (may_expire(self.target.as_str()) || has_signed_cookie(&self.headers))
    }

    /// Where to log and count the steps of this request's miss.
    pub fn log(&self) -> MissLog<'_> {
        self.trace.log(
            self.origin.fallbacks(),
            self.method.as_str(),
            self.key.path(),
        )
    }

    pub(super) fn for_planner(&self) -> plan::Request<'_> {
        plan::Request {
            method: &self.method,
            headers: &self.headers,
            directives: &self.directives,
            is_prefetch: self.is_prefetch,
            lifetimes: self.origin.lifetimes(&self.key, self.target.as_str()),
            validation: self.origin.validation,
        }
    }

    pub(super) fn for_origin(&self) -> UpstreamRequest<'_> {
        UpstreamRequest {
            method: &self.method,
            target: self.target.as_str(),
            key: &self.key,
            headers: &self.headers,
            client: self.client,
            is_websocket: self.is_websocket,
            is_blocking_reload: self.target.query().is_some_and(is_blocking_reload),
            log: self.log(),
        }
    }
}
