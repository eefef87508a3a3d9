//! One request from top to bottom: screen, route, key, head, freshness, range, bytes.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::header::{ORIGIN, VIA};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::Node;
use super::body::Body;
use super::cache_status::{CACHE_STATUS, CacheStatus, ForwardReason};
use super::respond::ProxyResponse;
use super::routes::{RouteMatch, begin_entry};
use super::server::Tunnel;
use super::validate::own_response;
use crate::fetch::{CacheRequest, CachedResponse, MissResult};
use crate::http_cache::forwarding::{
    ClientInfo, add_websocket_upgrade, remove_connection_options, wants_websocket,
};
use crate::http_cache::signing::before_any_token;
use crate::http_cache::{NoCacheReason, Usability};
use crate::store::{FillError, ObjectPin};
use crate::telemetry::{Entry, Source};

/// How often a request starts over because its object was replaced before a byte was sent.
const MAX_STARTS: usize = 3;

/// `stated_length` tells whether the head as it arrived had a Content-Length.
pub async fn handle_request(
    node: &Arc<Node>,
    request: Request<Incoming>,
    client: ClientInfo,
    stated_length: bool,
) -> Response<Body> {
    let (began, routes, (request, body)) =
        (Instant::now(), node.routes.load(), request.into_parts());
    if let Some(response) = own_response(&request) {
        return response;
    }
    if let Some(membership) = node
        .membership
        .as_ref()
        .filter(|membership| membership.was_paused(began))
    {
        Box::pin(membership.wake(node, began)).await;
    }
    let client = client.behind(&routes.trusted, &request.headers);
    let mut entry = node
        .access_log
        .as_ref()
        .map(|log| begin_entry(log, &request, client.viewer));
    let routed = node
        .validate_request(&request, stated_length)
        .and_then(|target| routes.find(&request.headers, target));
    let (site, is_head_request) = (
        request.headers.get(ORIGIN).cloned(),
        request.method == Method::HEAD,
    );
    let (
        ProxyResponse {
            status,
            mut headers,
            mut body,
            cache_status: how,
        },
        routed,
    ) = match routed {
        Ok(routed) => (
            node.handle_on_route(&routed, request, body, client, &mut entry)
                .await,
            Some(routed),
        ),
        Err(refusal) => (*refusal, None),
    };
    headers.append(VIA, node.origins.identity.via.clone());
    headers.append(CACHE_STATUS, how.header());
    routed
        .iter()
        .for_each(|routed| routed.rewrite_response(status, &mut headers, site.as_ref()));
    node.metrics.fetch.counters.count_response(
        how.outcome(),
        status.as_u16(),
        how.source(),
        began.elapsed(),
    );
    if let Some(mut entry) = entry {
        entry.answered(status.as_u16(), how.outcome(), how.source());
        if !is_head_request {
            body.log_to(entry);
        }
    }
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

impl Node {
    async fn handle_on_route(
        self: &Arc<Self>,
        routed: &RouteMatch<'_>,
        mut parts: Parts,
        body: Incoming,
        client: ClientInfo,
        entry: &mut Option<Entry>,
    ) -> ProxyResponse {
        if let Err(answer) = routed.admit(&parts, &self.metrics) {
            return *answer;
        }
        let is_read = parts.method == Method::GET || parts.method == Method::HEAD;
        let upgrade = parts
            .extensions
            .remove::<OnUpgrade>()
            .filter(|_| is_read && wants_websocket(&parts.headers));
        let (route, mut headers) = (routed.route, parts.headers);
        remove_connection_options(&mut headers);
        route.strip_request_headers(&mut headers);
        let request = CacheRequest::new(
            route.origin.clone(),
            parts.method,
            routed.target.clone(),
            headers,
            client,
        );
        let request = Arc::new(CacheRequest {
            is_websocket: upgrade.is_some(),
            ..request
        });
        entry
            .iter_mut()
            .for_each(|entry| entry.set_target(before_any_token(request.key.target().as_bytes())));
        // The slower ways are boxed, so that a hit's future stays small.
        if let Some(upgrade) = upgrade {
            return Box::pin(self.open_tunnel(&request, upgrade)).await;
        }
        if !is_read || route.bypasses {
            let (forward, why) = if is_read {
                (ForwardReason::Bypass, NoCacheReason::Route)
            } else {
                (ForwardReason::Method, NoCacheReason::Method)
            };
            return Box::pin(self.pass(&request, Some(body), forward, why)).await;
        }
        let answer = match self.try_fast_hit(&request).or_else(|| self.shed()) {
            Some(answer) => answer,
            None => Box::pin(self.serve_slow(&request)).await,
        };
        if route.prefetch > 0 || self.chain().is_some() {
            self.look_ahead(route, &request, &answer);
        }
        answer
    }

    /// The usual hit: a fresh object whose wanted bytes lie in one slice in memory.
    fn try_fast_hit(&self, request: &Arc<CacheRequest>) -> Option<ProxyResponse> {
        let object = self
            .fetcher
            .store
            .get_in_memory(&request.key, &request.headers)?;
        let (head, now) = (object.head(), SystemTime::now());
        (head.freshness.usability(&request.directives, now) == Usability::Fresh).then_some(())?;
        self.respond_at_once(request, &object, &head, now)
    }

    async fn serve_slow(&self, request: &Arc<CacheRequest>) -> ProxyResponse {
        for _ in 0..MAX_STARTS {
            let (stored, status) = match self.locate(request).await {
                Ok(located) => located,
                Err(answer) => return *answer,
            };
            let (status, loss) = match self.respond(request, stored, status).await {
                Ok(answer) => return answer,
                Err(FillError::Replaced | FillError::Unproven | FillError::Purged) => continue,
                Err(FillError::Refused) => break,
                Err(loss @ FillError::TimedOut) => (StatusCode::GATEWAY_TIMEOUT, loss),
                Err(loss @ (FillError::Failed | FillError::Abandoned)) => {
                    (StatusCode::BAD_GATEWAY, loss)
                }
            };
            return ProxyResponse::error(status, loss, CacheStatus::Failed(ForwardReason::Partial));
        }
        self.pass(
            request,
            None,
            ForwardReason::Partial,
            NoCacheReason::BodyRange,
        )
        .await
    }

    /// An object that may answer the request, or else the response that does.
    pub(super) async fn locate(
        &self,
        request: &Arc<CacheRequest>,
    ) -> Result<(CachedResponse, CacheStatus), Box<ProxyResponse>> {
        let store = &self.fetcher.store;
        let found = store.get(&request.key, &request.headers).await;
        let usable = found.as_ref().filter(|object| request.is_served_by(object));
        let held = |object: &ObjectPin, status| {
            Ok((CachedResponse::new(object.clone(), Source::Memory), status))
        };
        let usability = |object: &ObjectPin| {
            object
                .head()
                .freshness
                .usability(&request.directives, SystemTime::now())
        };
        let forward = match usable.map(|object| (object, usability(object))) {
            Some((object, Usability::Fresh)) => {
                return held(object, CacheStatus::Hit(Source::Memory));
            }
            Some((object, Usability::MaxStale)) => return held(object, CacheStatus::Stale),
            Some((object, Usability::StaleWhileRevalidate)) => {
                self.fetcher
                    .revalidate_in_background(request, object.clone());
                return held(object, CacheStatus::Stale);
            }
            Some((_, Usability::Stale)) => ForwardReason::Stale,
            Some((_, Usability::ClientWantsNewer)) => ForwardReason::Request,
            None if found.is_some() => ForwardReason::Partial,
            None if store
                .likely_vary_key(&request.key, &request.headers)
                .is_some() =>
            {
                ForwardReason::VaryMiss
            }
            None => ForwardReason::UriMiss,
        };
        if request.directives.only_if_cached {
            return Err(ProxyResponse::not_cached());
        }
        match self.fetcher.open(request, found.clone()).await {
            Ok(MissResult::Cached(stored)) if stored.source == Source::Memory => {
                Ok((stored, CacheStatus::Hit(Source::Memory)))
            }
            Ok(MissResult::Cached(stored)) => {
                let CachedResponse {
                    source,
                    revalidated,
                    is_collapsed,
                    ..
                } = stored;
                Ok((
                    stored,
                    CacheStatus::Fetched {
                        forward,
                        source,
                        revalidated,
                        is_collapsed,
                    },
                ))
            }
            Ok(MissResult::Uncacheable(passed)) => {
                Err(Box::new(self.pass_through(*passed, forward)))
            }
            Err(error) => {
                let stands_in = |object: &&ObjectPin| {
                    store.is_valid(object)
                        && object
                            .head()
                            .freshness
                            .allows_stale_if_error(&request.directives, SystemTime::now())
                };
                match usable.filter(stands_in) {
                    Some(object) => held(object, CacheStatus::StaleIfError),
                    None => Err(Box::new(ProxyResponse::upstream_error(error, forward))),
                }
            }
        }
    }

    async fn pass(
        &self,
        request: &CacheRequest,
        body: Option<Incoming>,
        forward: ForwardReason,
        why: NoCacheReason,
    ) -> ProxyResponse {
        match self.fetcher.pass(request, body, why).await {
            Ok(passed) => self.pass_through(passed, forward),
            Err(error) => ProxyResponse::upstream_error(error, forward),
        }
    }

    async fn open_tunnel(&self, request: &CacheRequest, viewer: OnUpgrade) -> ProxyResponse {
        let mut passed = match self
            .fetcher
            .pass(request, None, NoCacheReason::Status)
            .await
        {
            Ok(passed) => passed,
            Err(error) => return ProxyResponse::upstream_error(error, ForwardReason::Bypass),
        };
        let origin = passed.upgrade.take();
        let mut answer = self.pass_through(passed, ForwardReason::Bypass);
        if let Some(origin) = origin.filter(|_| answer.status == StatusCode::SWITCHING_PROTOCOLS) {
            add_websocket_upgrade(&mut answer.headers);
            answer.body = Body::Tunnel(Tunnel { viewer, origin }.into());
        }
        answer
    }
}
