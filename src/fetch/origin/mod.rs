//! One route's origin: how requests are put to it, and by which rules its responses are kept.

mod bodies;
mod exchange;
mod health;
mod s3;
mod server;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use http::header::{CONTENT_LENGTH, HOST, RANGE, SET_COOKIE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use http_body::Body;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

pub(super) use self::bodies::OriginBody;
use self::health::HealthRegistry;
use self::s3::Bucket;
use self::server::Server;
use super::request::CacheRequest;
use crate::config::{Balance, Limits, RouteTable, Validation};
use crate::http_cache::forwarding::{
    Identity, Sharing, add_websocket_upgrade, remove_range_and_conditions,
};
use crate::http_cache::playlist::is_playlist;
use crate::http_cache::{Key, KeyPolicy, Lifetimes, Span, Timing, host_name, short_digest};
use crate::overlay::placement::OriginId;
use crate::overlay::{OriginDelay, Rate};
use crate::telemetry::FetchMetrics;
use crate::wire::OriginReport;

const MAX_TROUBLED_BYTES: u64 = 1 << 20;
const TROUBLE_MEMORY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OriginError {
    #[error("the origin cannot be reached")]
    Unreachable,
    #[error("the origin's reply is cut or malformed")]
    Broken,
    #[error("the origin did not answer in time")]
    TimedOut,
    #[error("the origin answered {0}")]
    Trouble(StatusCode),
}

/// What all of a node's origins share, and what is known of them across reloads.
pub struct Origins {
    pub identity: Identity,
    pub healths: HealthRegistry,
    limits: Limits,
    /// The keys whose last response was 429 or 502 to 504. Trouble that has lasted is not retried, which
    /// would double the load on an origin that is failing.
    recent_failures: Cache<Key, ()>,
    metrics: FetchMetrics,
}

pub struct Origin {
    pub(super) validation: Validation,
    /// The same for all routes that have this origin.
    pub(super) producer: u64,
    /// The same on all nodes, even where each has a replica of its own: it is made of the route.
    pub id: OriginId,
    pub(super) route: String,
    shared: Arc<Origins>,
    servers: Vec<Server>,
    balance: Balance,
    host: Option<HeaderValue>,
    forwards_host: bool,
    /// The start of a target that the origin does not get. It has no final slash.
    stripped: String,
    added: Vec<(HeaderName, HeaderValue)>,
    drops_cookies: bool,
    bucket: Option<Bucket>,
    key_policy: KeyPolicy,
    lifetimes: Lifetimes,
    playlist_lifetime: Option<Duration>,
}

pub(super) struct OriginResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: OriginBody,
    pub timing: Timing,
    /// The targets that Location and Content-Location name on this route.
    pub named: Vec<String>,
    pub upgrade: Option<OnUpgrade>,
}

impl Origins {
    pub fn new(identity: Identity, limits: Limits, metrics: FetchMetrics) -> Arc<Self> {
        let recent_failures = Cache::builder()
            .weigher(|key: &Key, ()| 200 + key.as_str().len() as u32)
            .max_capacity(MAX_TROUBLED_BYTES);
        let recent_failures = recent_failures
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(TROUBLE_MEMORY)
            .build();
        Arc::new(Self {
            identity,
            healths: HealthRegistry::default(),
            limits,
            recent_failures,
            metrics,
        })
    }
}

impl Origin {
    /// `name` is the route's name in keys.
    pub fn new(shared: &Arc<Origins>, route: &RouteTable, name: &str) -> Result<Self> {
        let (origin, caching) = (&route.settings.origin, &route.settings.caching);
        let (bucket, forwards_host) = (Bucket::of(origin)?, origin.forward_host == Some(true));
        ensure!(
            !origin.urls.is_empty(),
            "the route has no origin; add origin = \"http://…\""
        );
        ensure!(
            !forwards_host || origin.origin_host.is_none(),
            "give origin_host or forward_host, not both"
        );
        ensure!(
            !forwards_host || bucket.is_none(),
            "forward_host would let a viewer choose the S3 bucket; remove it"
        );
        // A bucket gets no query, which could ask for more than an object.
        let ignored = if bucket.is_some() {
            vec!["*".to_owned()]
        } else {
            caching.ignore_param.clone()
        };
        Ok(Self {
            validation: caching.validator,
            producer: short_digest(origin.urls[0].to_string().as_bytes())[0],
            id: OriginId(short_digest(format!("{name} {}", route.prefix).as_bytes())[0]),
            route: format!("{}{}", route.host.join(","), route.prefix),
            shared: shared.clone(),
            servers: origin
                .urls
                .iter()
                .map(|url| Server::new(url, origin, shared))
                .collect::<Result<_>>()?,
            balance: origin.balance,
            host: origin.origin_host.clone(),
            forwards_host,
            stripped: if route.strip_prefix {
                route.prefix.trim_end_matches('/')
            } else {
                ""
            }
            .to_owned(),
            added: origin.add_request_header.clone(),
            drops_cookies: route
                .settings
                .delivery
                .remove_response_header
                .contains(&SET_COOKIE),
            bucket,
            key_policy: KeyPolicy::new(name, caching.keep_param.clone(), ignored),
            lifetimes: Lifetimes {
                default: caching.default_ttl,
                forced: caching.force_ttl,
                error: caching.error_ttl,
                while_revalidating: caching.stale_while_revalidate,
                if_error: caching.stale_if_error,
            },
            playlist_lifetime: caching.playlist_ttl,
        })
    }

    /// What the origin gets of a target; `None` if the target spells the route's prefix in some other way.
    pub fn part_of<'a>(&self, target: &'a str) -> Option<&'a str> {
        target
            .strip_prefix(&self.stripped)
            .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
    }

    fn viewers_host(&self, request: &HeaderMap) -> Option<String> {
        Some(
            host_name(
                request
                    .get(HOST)
                    .filter(|_| self.forwards_host)?
                    .to_str()
                    .ok()?,
            )
            .into_owned(),
        )
    }

    pub fn key(&self, request: &HeaderMap, target: &str) -> Key {
        self.key_policy.key(
            self.forwards_host
                .then(|| self.viewers_host(request))
                .flatten()
                .as_deref(),
            target,
        )
    }

    pub(super) fn lifetimes(&self, key: &Key) -> Lifetimes {
        match self.playlist_lifetime.filter(|_| is_playlist(key.path())) {
            Some(own) => Lifetimes {
                default: Some(own),
                forced: self.lifetimes.forced.and(Some(own)),
                ..self.lifetimes
            },
            None => self.lifetimes,
        }
    }

    /// How quick the server is that a key would be asked of.
    pub(super) fn delay(&self, key: &Key) -> OriginDelay {
        self.servers_for(key)
            .first()
            .map(|server| *server.health.delay.lock())
            .unwrap_or_default()
    }

    pub(super) fn rates(&self) -> impl Iterator<Item = Rate> {
        self.servers.iter().map(|server| *server.health.rate.lock())
    }

    pub fn report(&self) -> OriginReport {
        let least = self
            .servers
            .iter()
            .filter_map(|server| server.health.delay.lock().least)
            .min();
        let (route, url) = (self.route.clone(), self.servers[0].base.to_string());
        OriginReport {
            id: self.id,
            route,
            url,
            least_delay_ms: least.map(|least| least.as_secs_f64() * 1e3),
        }
    }

    /// How long the origin may be silent.
    pub(super) fn timeout(&self) -> Duration {
        self.shared.limits.origin_timeout
    }

    /// How long the origin may take over a request's head.
    pub(super) fn timeout_for(&self, request: &CacheRequest) -> Duration {
        if request.may_block() {
            2 * self.timeout()
        } else {
            self.timeout()
        }
    }

    fn headers_for(&self, request: &CacheRequest, sharing: Sharing) -> HeaderMap {
        let mut headers =
            self.shared
                .identity
                .upstream_headers(&request.headers, request.client, sharing);
        headers.extend(
            self.viewers_host(&request.headers)
                .and_then(|host| Some((HOST, host.parse().ok()?))),
        );
        if self.bucket.is_some() {
            s3::remove_amazon_headers(&mut headers);
        }
        self.add_own_headers(&mut headers);
        headers
    }

    fn add_own_headers(&self, headers: &mut HeaderMap) {
        headers.extend(self.host.clone().map(|host| (HOST, host)));
        headers.extend(self.added.iter().cloned().collect::<HeaderMap>());
    }

    /// Asks on behalf of every viewer: with the cache's range and conditions in place of the viewer's.
    pub(super) async fn ask(
        &self,
        request: &CacheRequest,
        range: Option<&Span>,
        conditions: HeaderMap,
    ) -> Result<OriginResponse, OriginError> {
        let mut headers = self.headers_for(request, Sharing::Shared);
        remove_range_and_conditions(&mut headers);
        headers.remove(CONTENT_LENGTH);
        headers.extend(conditions);
        let range = range.and_then(|span| {
            HeaderValue::try_from(format!("bytes={}-{}", span.start, span.end - 1)).ok()
        });
        headers.extend(range.map(|range| (RANGE, range)));
        self.exchange(request, headers, None).await
    }

    /// Sends one viewer's request as it is.
    pub(super) async fn forward(
        &self,
        request: &CacheRequest,
        body: Option<Incoming>,
    ) -> Result<OriginResponse, OriginError> {
        let mut headers = self.headers_for(request, Sharing::Private);
        match &body {
            // The origin would take the start of the next request for the body that is not sent.
            None => drop(headers.remove(CONTENT_LENGTH)),
            Some(body) if body.size_hint().exact().is_none() && !body.is_end_stream() => {
                headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            Some(_) => {}
        }
        if request.is_websocket {
            add_websocket_upgrade(&mut headers);
        }
        self.exchange(request, headers, body.filter(|body| !body.is_end_stream()))
            .await
    }
}
