//! The checks and rewrites that a request's route applies to it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use http::header::{ALLOW, LOCATION, REFERER};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::route::Route;
use crate::http_cache::signing::{Token, before_any_token};
use crate::node::proxy_response::ProxyResponse;
use crate::telemetry::{AccessLog, Entry, NodeMetrics};

/// A request's route, with its target and the token that it came with.
pub struct RouteMatch<'a> {
    pub route: &'a Arc<Route>,
    /// The target without the token.
    pub target: PathAndQuery,
    pub(super) token: Option<Token>,
}

impl RouteMatch<'_> {
    /// Checks that the request may reach the cache. `Err` is the response to send otherwise: to a
    /// CORS preflight, a forbidden method or an invalid token.
    pub fn admit(&self, request: &Parts, metrics: &NodeMetrics) -> Result<(), Box<ProxyResponse>> {
        if let Some(preflight) = self.route.header_rules.preflight(request) {
            return Err(preflight.into());
        }
        if self.route.is_read_only
            && request.method != Method::GET
            && request.method != Method::HEAD
        {
            let mut rejection = ProxyResponse::rejection(
                StatusCode::METHOD_NOT_ALLOWED,
                "this route is for reading only",
            );
            rejection
                .headers
                .insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return Err(rejection);
        }
        let Some(keys) = &self.route.keys else {
            return Ok(());
        };
        keys.check(self.token.as_ref(), self.target.as_str(), SystemTime::now())
            .map_err(|denial| {
                metrics.token_refusals.inc();
                ProxyResponse::rejection(StatusCode::FORBIDDEN, denial)
            })
    }

    /// Applies the route's rules to the response headers. `cors_origin` is the request's Origin
    /// header.
    pub fn rewrite_response(
        &self,
        status: StatusCode,
        response: &mut HeaderMap,
        cors_origin: Option<&HeaderValue>,
    ) {
        // A redirect within this node keeps the token, which may also cover the new location.
        if let Some(token) = &self.token
            && let Some(target) = response
                .get(LOCATION)
                .and_then(|location| location.to_str().ok())
            && target.starts_with('/')
            && !target[1..].starts_with(['/', '\\'])
            && let Ok(location) = token.added_to(target).parse()
        {
            response.insert(LOCATION, location);
        }
        self.route.header_rules.apply(status, response, cors_origin);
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
