//! The checks and rewrites that a request's route applies to it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::{CONNECTION, LOCATION, REFERER, RETRY_AFTER};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::answer::Answer;
use super::route::Route;
use crate::http_cache::signing::{Token, before_any_token};
use crate::http_cache::{RequestValues, content_length};
use crate::node::limiters::OpenRequest;
use crate::node::proxy_response::ProxyResponse;
use crate::telemetry::{AccessLog, Entry, NodeMetrics};

/// A request's route, with its target and the token that it came with.
pub struct RouteMatch<'a> {
    pub route: &'a Arc<Route>,
    /// The target without the token, and without the query if the route drops that.
    pub target: PathAndQuery,
    /// The target with its query, if the route drops that.
    pub(super) whole_target: Option<PathAndQuery>,
    pub(super) token: Option<Token>,
    /// The routes that guard the path as the origin may read it, or as it is rewritten.
    pub(super) other_guards: Vec<&'a Route>,
}

fn too_many_requests(cause: &str, wait: Duration) -> Box<ProxyResponse> {
    let mut rejection = ProxyResponse::rejection(StatusCode::TOO_MANY_REQUESTS, cause);
    let seconds = wait.as_secs_f64().ceil() as u64;
    rejection.headers.insert(RETRY_AFTER, seconds.max(1).into());
    rejection
}

impl RouteMatch<'_> {
    /// Every route whose rules the request must meet.
    fn guards(&self) -> impl Iterator<Item = &Route> {
        std::iter::once(&**self.route).chain(self.other_guards.iter().copied())
    }

    /// Checks that the request may be served, and counts it against its client's limits. `Err` is the
    /// response to send otherwise: a refusal, or the response to a CORS preflight.
    pub fn admit(
        &self,
        request: &Parts,
        viewer: IpAddr,
        metrics: &NodeMetrics,
    ) -> Result<Option<OpenRequest>, Box<ProxyResponse>> {
        for route in self.guards() {
            route.access.check_address(viewer)?;
        }
        if let Some(limiter) = &self.route.rate_limiter
            && let Err(wait) = limiter.admit(viewer)
        {
            metrics.limited_requests.inc();
            return Err(too_many_requests(
                "this client's requests are too frequent",
                wait,
            ));
        }
        if let Some(preflight) = self.route.header_rules.preflight(request) {
            return Err(preflight.into());
        }
        for route in self.guards() {
            route.access.check_method(&request.method)?;
            route.access.check_referer(&request.headers)?;
            if let Some(keys) = &route.keys {
                let target = self.whole_target.as_ref().unwrap_or(&self.target);
                keys.check(self.token.as_ref(), target.as_str(), SystemTime::now())
                    .map_err(|denial| {
                        metrics.token_refusals.inc();
                        ProxyResponse::rejection(StatusCode::FORBIDDEN, denial)
                    })?;
            }
        }
        let max_body = self.route.origin.max_body;
        if max_body < u64::MAX
            && content_length(&request.headers).is_some_and(|length| length > max_body)
        {
            let cause = "the request's body is larger than this route allows";
            let mut rejection = ProxyResponse::rejection(StatusCode::PAYLOAD_TOO_LARGE, cause);
            rejection
                .headers
                .insert(CONNECTION, HeaderValue::from_static("close"));
            return Err(rejection);
        }
        let Some((open_requests, limit)) = &self.route.open_requests else {
            return Ok(None);
        };
        let open = open_requests.open(viewer, *limit).ok_or_else(|| {
            metrics.limited_requests.inc();
            too_many_requests(
                "this client has too many requests in progress",
                Duration::ZERO,
            )
        })?;
        Ok(Some(open))
    }

    /// The redirect or fixed response to give, if any.
    pub fn answer(&self) -> Option<&Answer> {
        self.guards().find_map(|route| route.answer.as_ref())
    }

    /// Whether the request must be proxied without caching.
    pub fn bypasses(&self, request: &HeaderMap) -> bool {
        self.guards()
            .any(|route| route.bypasses || route.has_bypass_cookie(request))
    }

    /// Applies the route's rules to the response headers. `cors_origin` is the request's Origin
    /// header.
    pub fn rewrite_response(
        &self,
        status: StatusCode,
        response: &mut HeaderMap,
        cors_origin: Option<&HeaderValue>,
        values: Option<&RequestValues>,
    ) {
        // A redirect within this node keeps the token, which may also cover the new location.
        if let Some(token) = &self.token
            && self.route.answer.is_none()
            && let Some(target) = response
                .get(LOCATION)
                .and_then(|location| location.to_str().ok())
            && target.starts_with('/')
            && !target[1..].starts_with(['/', '\\'])
            && let Ok(location) = token.added_to(target).parse()
        {
            response.insert(LOCATION, location);
        }
        self.route
            .header_rules
            .apply(status, response, cors_origin, values);
    }
}

/// Starts a request's access log entry. Until the request has a cache key, only its path is logged.
/// Tokens and the Referer's query are never logged.
pub fn begin_entry(log: &AccessLog, request: &Parts, viewer: IpAddr) -> Entry {
    let bare = Token::take_from(request.uri.path()).map(|(_, rest)| rest);
    let referer = request
        .headers
        .get(REFERER)
        .and_then(|value| value.as_bytes().split(|&byte| byte == b'?').next());
    let path = bare.as_deref().unwrap_or(request.uri.path()).as_bytes();
    log.begin(
        request,
        viewer,
        before_any_token(path),
        before_any_token(referer.unwrap_or_default()),
    )
}
