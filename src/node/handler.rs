//! The request handler: validates a request, finds its route, and serves it from the cache or the
//! origin.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use http::header::{HOST, ORIGIN, VIA};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::body::Body;
use super::cache_status::{CACHE_STATUS, CacheStatus};
use super::limiters::OpenRequest;
use super::proxy_response::ProxyResponse;
use super::routes::{Route, RouteMatch, begin_entry};
use super::state::Node;
use super::tunnel::Tunnel;
use super::validate::own_response;
use crate::fetch::CacheRequest;
use crate::http_cache::forwarding::{
    ClientInfo, add_websocket_upgrade, remove_connection_options, wants_websocket,
};
use crate::http_cache::signing::before_any_token;
use crate::http_cache::{Coding, NoCacheReason, RequestValues, Usability};
use crate::plan::ForwardReason;
use crate::plan::lookup::{self, Recovery};
use crate::telemetry::{Causes, Entry, Fallback, Label};

/// What placeholders need of a request, which is kept until its response.
struct Sent {
    host: Option<HeaderValue>,
    target: Option<PathAndQuery>,
}

impl Sent {
    fn of(request: &Parts) -> Self {
        Self {
            host: request.headers.get(HOST).cloned(),
            target: request.uri.path_and_query().cloned(),
        }
    }

    fn values<'a>(
        &'a self,
        node: &'a Node,
        client: ClientInfo,
        status: CacheStatus,
    ) -> RequestValues<'a> {
        RequestValues {
            client,
            host: self
                .host
                .as_ref()
                .and_then(|host| host.to_str().ok())
                .unwrap_or_default(),
            target: self.target.as_ref().map_or("/", PathAndQuery::as_str),
            node: &node.name,
            cache_status: status.outcome().label(),
        }
    }
}

/// Handles one request from a viewer. `had_content_length` tells whether the request had a
/// Content-Length header on the wire, before hyper parsed it.
pub async fn handle_request(
    node: &Arc<Node>,
    request: Request<Incoming>,
    client: ClientInfo,
    had_content_length: bool,
) -> Response<Body> {
    // The pause detector needs the real clock, and the latency metric shares this one reading.
    let began = Instant::now();
    let routes = node.routes.load();
    let (request, request_body) = request.into_parts();
    if let Some(response) = own_response(&request) {
        return response;
    }
    if let Some(membership) = &node.membership
        && membership.was_paused(began)
    {
        Box::pin(membership.sync_if_paused(&**node, began)).await;
    }
    let mut client = client.through_proxies(&routes.trusted_proxies, &request.headers);
    let mut entry = node
        .access_log
        .as_ref()
        .map(|log| begin_entry(log, &request, client.viewer));
    let route_match = node
        .validate_request(&request, had_content_length)
        .and_then(|target| match &routes.https_redirect {
            Some(redirect) if !client.is_secure => Err(redirect
                .response(&Sent::of(&request).values(node, client, CacheStatus::Fixed))
                .into()),
            _ => routes.find(&request.headers, target),
        });
    let cors_origin = request.headers.get(ORIGIN).cloned();
    let is_head_request = request.method == Method::HEAD;
    let mut sent = None;
    let (response, route_match) = match route_match {
        Ok(route_match) => {
            let route = route_match.route;
            if route.has_request_id {
                client.request_id = rand::random();
            }
            if route.has_placeholders {
                sent = Some(Box::new(Sent::of(&request)));
            }
            let response = match route_match.admit(&request, client.viewer, &node.metrics) {
                Ok(open_request) => {
                    let response = node
                        .handle_on_route(&route_match, request, request_body, client, &mut entry)
                        .await;
                    limit_body(response, route, open_request)
                }
                Err(response) => *response,
            };
            (response, Some(route_match))
        }
        Err(rejection) => (*rejection, None),
    };
    let ProxyResponse {
        status,
        mut headers,
        mut body,
        cache_status,
    } = response;
    headers.append(VIA, node.origins.identity.via.clone());
    headers.append(CACHE_STATUS, cache_status.header());
    if let Some(route_match) = &route_match {
        let values = sent
            .as_ref()
            .map(|sent| sent.values(node, client, cache_status));
        route_match.rewrite_response(status, &mut headers, cors_origin.as_ref(), values.as_ref());
    }
    node.metrics.fetch.counters.count_response(
        cache_status.outcome(),
        status.as_u16(),
        cache_status.source(),
        began.elapsed(),
    );
    if let Some(mut entry) = entry {
        entry.responded(
            status.as_u16(),
            cache_status.outcome(),
            cache_status.source(),
            cache_status.reason(),
        );
        if !is_head_request {
            body.log_to(entry);
        }
    }
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

/// Applies the route's `bandwidth_limit` and `connection_limit` to the body.
fn limit_body(
    mut response: ProxyResponse,
    route: &Route,
    open_request: Option<OpenRequest>,
) -> ProxyResponse {
    if let Some(pace) = route.pace {
        response.body = pace.apply(response.body);
    }
    if let Some(open_request) = open_request {
        response.body = response.body.holding(open_request);
    }
    response
}

impl Node {
    /// Serves a request that its route has admitted.
    async fn handle_on_route(
        self: &Arc<Self>,
        route_match: &RouteMatch<'_>,
        mut parts: Parts,
        body: Incoming,
        client: ClientInfo,
        entry: &mut Option<Entry>,
    ) -> ProxyResponse {
        if let Some(answer) = route_match.answer() {
            return answer.response(&Sent::of(&parts).values(self, client, CacheStatus::Fixed));
        }
        let is_read = parts.method == Method::GET || parts.method == Method::HEAD;
        let upgrade = match parts.extensions.remove::<OnUpgrade>() {
            Some(upgrade) if is_read && wants_websocket(&parts.headers) => Some(upgrade),
            _ => None,
        };
        let route = route_match.route;
        let mut headers = parts.headers;
        remove_connection_options(&mut headers);
        let bypasses = route_match.bypasses(&headers);
        let coding = if route.compresses {
            Coding::preferred_by(&headers)
        } else {
            None
        };
        route.strip_request_headers(&mut headers);
        let mut request = CacheRequest::new(
            route.origin.clone(),
            parts.method,
            route_match.target.clone(),
            headers,
            client,
        );
        request.is_websocket = upgrade.is_some();
        if let Some(entry) = entry {
            // A rewritten key is not what the viewer asked for, so the entry keeps the path that it has.
            if route.origin.rewrite.is_none() {
                entry.set_target(before_any_token(request.key.target().as_bytes()));
            }
            request.trace.reason = entry.reason_slot();
        }
        let request = Arc::new(request);
        // The slow paths are boxed, so that a hit's future stays small.
        if let Some(upgrade) = upgrade {
            let idle_timeout = route
                .tunnel_timeout
                .unwrap_or(self.settings.limits.idle_timeout);
            return Box::pin(self.open_tunnel(&request, upgrade, idle_timeout)).await;
        }
        let mut response;
        if !is_read || bypasses || self.is_behind_sender(&request) {
            let (forward, reason) = if is_read {
                (ForwardReason::Bypass, NoCacheReason::Route)
            } else {
                (ForwardReason::Method, NoCacheReason::Method)
            };
            response = Box::pin(self.pass(&request, Some(body), forward, reason)).await;
        } else {
            response = match self.try_fast_hit(&request).or_else(|| self.shed()) {
                Some(response) => response,
                None => Box::pin(self.serve_slow(&request)).await,
            };
            if route.prefetch > 0 || self.chain_placement().is_some() {
                self.look_ahead(route, &request, &response);
            }
        }
        if route.compresses && is_read {
            Box::pin(self.compress(&request, coding, &mut response)).await;
        }
        response
    }

    /// Whether the request comes from a member that has applied a purge which this node, its shield,
    /// has not. A hit here would bring the purged bytes back there for good.
    fn is_behind_sender(&self, request: &CacheRequest) -> bool {
        let peers = self.fetcher.peers.as_ref();
        let theirs = peers.and_then(|peers| peers.purges_before(&request.headers));
        let is_behind =
            theirs.is_some_and(|theirs| theirs > self.fetcher.store.purges.cluster_sequence());
        if is_behind {
            request.log().fall_back(
                Fallback::PurgesUnsynced,
                "pass the request to the origin unchanged",
            );
        }
        is_behind
    }

    /// Serves the common hit without waiting: a fresh object whose requested bytes lie in one slice,
    /// in memory or in the page cache.
    fn try_fast_hit(&self, request: &Arc<CacheRequest>) -> Option<ProxyResponse> {
        let object = self
            .fetcher
            .store
            .get_in_memory(&request.key, &request.headers)?;
        let head = object.head();
        let now = SystemTime::now();
        if head.freshness.usability(&request.directives, now) != Usability::Fresh
            || !head.may_answer(&request.headers)
        {
            return None;
        }
        self.respond_at_once(request, &object, &head, now)
    }

    /// Serves every cacheable request that is not a fast hit.
    async fn serve_slow(&self, request: &Arc<CacheRequest>) -> ProxyResponse {
        if let Some(peers) = &self.fetcher.peers
            && peers.has_forwarded(&request.headers)
            && request.origin.mark_as_shield()
        {
            tracing::info!(
                "a member of the cluster has this node as its origin, so misses on {} now skip the peers",
                request.origin.route
            );
            peers.interrupt_fetches();
        }
        let mut starts = 0;
        loop {
            starts += 1;
            let (cached, cache_status) = match self.locate(request).await {
                Ok(located) => located,
                Err(response) => return *response,
            };
            let error = match self.respond(request, cached, cache_status).await {
                Ok(response) => return response,
                Err(error) => error,
            };
            let cause = Causes(&error).to_string();
            let log = request.log().because(Some(&cause));
            match lookup::after_first_byte_failed(&error, starts) {
                Recovery::StartOver(fallback) => log.fall_back(fallback, "start over"),
                Recovery::Pass(fallback) => {
                    log.fall_back(fallback, "pass the request to the origin unchanged");
                    return self
                        .pass(
                            request,
                            None,
                            ForwardReason::Partial,
                            NoCacheReason::BodyRange,
                        )
                        .await;
                }
                Recovery::Fail => {
                    return ProxyResponse::fetch_error(&error, ForwardReason::Partial);
                }
            }
        }
    }

    /// Proxies the request to the origin, without storing the response.
    async fn pass(
        &self,
        request: &CacheRequest,
        body: Option<Incoming>,
        forward: ForwardReason,
        reason: NoCacheReason,
    ) -> ProxyResponse {
        match self.fetcher.pass(request, body, reason).await {
            Ok(passed) => self.pass_through(request, passed, forward),
            Err(error) => ProxyResponse::fetch_error(&error, forward),
        }
    }

    /// Forwards a WebSocket handshake. If the origin accepts it, the response carries the tunnel.
    async fn open_tunnel(
        &self,
        request: &CacheRequest,
        viewer: OnUpgrade,
        idle_timeout: Duration,
    ) -> ProxyResponse {
        let mut passed = match self
            .fetcher
            .pass(request, None, NoCacheReason::Status)
            .await
        {
            Ok(passed) => passed,
            Err(error) => return ProxyResponse::fetch_error(&error, ForwardReason::Bypass),
        };
        let origin = passed.upgrade.take();
        let mut response = self.pass_through(request, passed, ForwardReason::Bypass);
        if let Some(origin) = origin
            && response.status == StatusCode::SWITCHING_PROTOCOLS
        {
            add_websocket_upgrade(&mut response.headers);
            let tunnel = Tunnel {
                viewer,
                origin,
                idle_timeout,
                open_request: None,
            };
            response.body = Body::Tunnel(tunnel.into());
        }
        response
    }
}
