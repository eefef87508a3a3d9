//! One route's origin: its servers, what it is sent, and the rules by which its responses are cached.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use http::header::{AUTHORIZATION, HOST, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::message::UpstreamRequest;
use super::redirect_hosts::RedirectHosts;
use super::s3::{self, Bucket};
use super::server::Server;
use super::shared::Origins;
use super::upload::Upload;
use crate::config::{Balance, OriginTimeouts, RouteTable, Syntax, Template, Validation};
use crate::http_cache::forwarding::{ClientInfo, Sharing};
use crate::http_cache::playlist::is_playlist;
use crate::http_cache::{
    HeaderSet, Key, KeyPolicy, Lifetimes, RequestValues, Rewrite, host_name, is_signed,
    may_hold_credential, short_digest,
};
use crate::overlay::placement::OriginId;
use crate::overlay::pool::OriginPath;
use crate::overlay::{OriginDelay, Rate};
use crate::telemetry::Fallbacks;
use crate::wire::OriginReport;

const MAX_SERVERS_TRIED: usize = 3;
/// How long a node counts as a shield after the last request from a member.
const SHIELD_LIFETIME: Duration = Duration::from_secs(600);

/// The upstream of one route.
pub struct Origin {
    pub validation: Validation,
    /// The same for all routes that have this origin.
    pub producer: u64,
    /// The same on all nodes, even where each has a replica of its own, since it is made from the route.
    pub id: OriginId,
    /// The route's hosts and paths.
    pub route: String,
    pub(super) shared: Arc<Origins>,
    pub(super) servers: Vec<Server>,
    balance: Balance,
    pub(super) host: Option<HeaderValue>,
    forwards_host: bool,
    /// The start of a target that the origin does not get. It has no final slash.
    pub(super) stripped_prefix: String,
    pub rewrite: Option<Rewrite>,
    added_headers: Vec<(HeaderName, HeaderValue)>,
    /// The added headers that have placeholders.
    header_templates: Vec<(HeaderName, Template)>,
    pub(super) ignored_vary: Vec<HeaderName>,
    pub(super) timeouts: OriginTimeouts,
    /// The most bytes in a request's body.
    pub max_body: u64,
    pub(super) drops_cookies: bool,
    pub(super) bucket: Option<Bucket>,
    key_policy: KeyPolicy,
    lifetimes: Lifetimes,
    /// `None` if the route follows no redirects.
    pub(super) redirects: Option<RedirectHosts>,
    shielded_at: Mutex<Option<Instant>>,
}

impl Origin {
    /// `name` is the route's name in keys.
    pub fn new(shared: &Arc<Origins>, route: &RouteTable, name: &str) -> Result<Self> {
        let origin = &route.settings.origin;
        let caching = &route.settings.caching;
        let bucket = Bucket::of(origin)?;
        let forwards_host = origin.forward_host == Some(true);
        let timeouts = route.settings.timeouts;
        ensure!(
            !origin.urls.is_empty() || route.settings.answer.is_set(),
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
        ensure!(
            origin.follow_redirects.is_empty() || bucket.is_none(),
            "a bucket's redirect cannot be followed, since only its own host gets signed requests; set s3_region to the bucket's region"
        );
        // A bucket gets no query, which could ask for more than an object.
        let ignored = if bucket.is_some() || !caching.forward_query {
            vec!["*".to_owned()]
        } else {
            caching.ignore_param.clone()
        };
        let stripped_prefix = if route.strip_prefix {
            route.prefix.trim_end_matches('/')
        } else {
            ""
        };
        let mut added_headers = Vec::new();
        let mut header_templates = Vec::new();
        for (name, value) in origin.add_request_header.iter().cloned() {
            match Template::of_header(&value, Syntax::RequestHeader) {
                Some(template) => header_templates.push((name, template)),
                None => added_headers.push((name, value)),
            }
        }
        let first_url = origin.urls.first().map_or("", |url| url.as_str());
        Ok(Self {
            validation: caching.validator,
            producer: short_digest(first_url.as_bytes())[0],
            id: OriginId(short_digest(format!("{name} {}", route.paths()).as_bytes())[0]),
            route: format!("{}{}", route.host.join(","), route.paths()),
            shared: shared.clone(),
            servers: origin
                .urls
                .iter()
                .map(|url| Server::new(url, origin, timeouts, shared))
                .collect::<Result<_>>()?,
            balance: origin.balance,
            host: origin.origin_host.clone(),
            forwards_host,
            stripped_prefix: stripped_prefix.to_owned(),
            rewrite: route.rewrite.clone().map(|template| Rewrite {
                template,
                regex: route.regex.clone(),
            }),
            added_headers,
            header_templates,
            ignored_vary: caching.ignore_vary.clone(),
            timeouts,
            max_body: route
                .settings
                .access
                .max_body
                .filter(|&max| max > 0)
                .unwrap_or(u64::MAX),
            drops_cookies: HeaderSet::new(&route.settings.delivery.remove_response_header)
                .contains(&SET_COOKIE),
            bucket,
            key_policy: KeyPolicy::new(name, caching.keep_param.clone(), ignored),
            lifetimes: Lifetimes {
                default: caching.default_ttl,
                forced: caching.force_ttl,
                playlist: caching.playlist_ttl,
                has_playlist_path: false,
                is_signed_link: false,
                error: caching.error_ttl,
                by_status: Some(caching.status_ttl.as_slice())
                    .filter(|all| !all.is_empty())
                    .map(Into::into),
                while_revalidating: caching.stale_while_revalidate,
                if_error: caching.stale_if_error,
            },
            redirects: RedirectHosts::of(origin, timeouts)?,
            shielded_at: Mutex::default(),
        })
    }

    /// What the origin gets of a target; `None` if the target spells the route's prefix in some other way.
    pub fn part_of<'a>(&self, target: &'a str) -> Option<&'a str> {
        target
            .strip_prefix(&self.stripped_prefix)
            .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
    }

    /// A viewer's target after the route's `rewrite`, if that applies.
    pub(super) fn rewritten<'a>(&self, target: &'a str) -> Cow<'a, str> {
        let rewritten = self
            .rewrite
            .as_ref()
            .and_then(|rewrite| rewrite.apply(target));
        rewritten.map_or(Cow::Borrowed(target), Cow::Owned)
    }

    /// Sets the headers that have placeholders. That is done before the cache sees the request, so
    /// that a response which varies on one of them is kept apart for each value.
    pub(in crate::fetch) fn complete_headers(
        &self,
        request: &mut HeaderMap,
        target: &str,
        client: ClientInfo,
    ) {
        if self.header_templates.is_empty() {
            return;
        }
        let values = RequestValues {
            client,
            host: request
                .get(HOST)
                .and_then(|host| host.to_str().ok())
                .unwrap_or_default(),
            target,
            node: &self.shared.identity.name,
            cache_status: "",
        };
        let complete = |(name, template): &(HeaderName, Template)| {
            Some((name.clone(), values.header(template)?))
        };
        let completed: HeaderMap = self.header_templates.iter().filter_map(complete).collect();
        request.extend(completed);
    }

    /// The viewer's Host, if the origin gets it.
    pub(super) fn forwarded_host<'a>(&self, request: &'a HeaderMap) -> Option<&'a HeaderValue> {
        if self.forwards_host {
            request.get(HOST)
        } else {
            None
        }
    }

    /// The origin may write a forwarded host's port into its response, so that is in the key too.
    pub fn key(&self, request: &HeaderMap, target: &str) -> Key {
        let typed = self
            .forwarded_host(request)
            .and_then(|host| host.to_str().ok());
        let host = typed.map(|typed| match typed.rsplit_once(':') {
            Some((_, port)) if !port.ends_with(']') => format!("{}:{port}", host_name(typed)),
            _ => host_name(typed).into_owned(),
        });
        self.key_policy
            .key(host.as_deref(), &self.rewritten(target))
    }

    pub(in crate::fetch) fn lifetimes(&self, key: &Key, target: &str) -> Lifetimes {
        Lifetimes {
            has_playlist_path: is_playlist(key.path()),
            is_signed_link: is_signed(target),
            ..self.lifetimes.clone()
        }
    }

    /// Whether the route, and not the viewer, gives the origin its Authorization header.
    pub(super) fn has_own_authorization(&self) -> bool {
        self.bucket.is_some()
            || self
                .added_headers
                .iter()
                .any(|(name, _)| name == AUTHORIZATION)
    }

    /// Whether the only credentials in a request to the origin are the route's.
    pub(super) fn has_only_own_credentials(&self, request: &HeaderMap) -> bool {
        self.added_headers
            .iter()
            .any(|(name, _)| may_hold_credential(name))
            && !request.keys().any(may_hold_credential)
    }

    pub(in crate::fetch) fn fallbacks(&self) -> &Fallbacks {
        &self.shared.metrics.fallbacks
    }

    /// The servers in the order in which they are tried for a key. Those that are down come last.
    pub(super) fn servers_for(&self, key: &Key) -> Vec<&Server> {
        let rank = |server: &Server| match self.balance {
            Balance::Hash => Some(short_digest(
                format!("{} {}", server.base, key.as_str()).as_bytes(),
            )),
            _ => None,
        };
        let mut servers: Vec<_> = self.servers.iter().collect();
        servers.sort_by_cached_key(|server| (server.health.is_down(), rank(server)));
        servers.truncate(MAX_SERVERS_TRIED);
        servers
    }

    /// Each server's URL, and whether it is up.
    pub fn states(&self) -> impl Iterator<Item = (&str, bool)> {
        self.servers
            .iter()
            .map(|server| (server.base.root(), !server.health.is_down()))
    }

    /// The time to first byte of the server that would be asked for a key.
    pub(in crate::fetch) fn delay(&self, key: &Key) -> OriginDelay {
        self.servers_for(key)
            .first()
            .map(|server| *server.health.delay.lock())
            .unwrap_or_default()
    }

    /// The transfer rate of each server.
    pub fn rates(&self) -> impl Iterator<Item = Rate> {
        self.servers.iter().map(|server| *server.health.rate.lock())
    }

    /// The least time to first byte of the servers that requests go to.
    pub fn least_delay(&self) -> Option<Duration> {
        self.servers_in_use()
            .filter_map(|server| server.health.delay.lock().min)
            .min()
    }

    /// What peers are told of the way to this origin.
    pub fn path(&self) -> OriginPath {
        let order = |path: &OriginPath| match *path {
            OriginPath::Measured(delay) => (0, delay),
            OriginPath::Unknown => (1, Duration::ZERO),
            OriginPath::Closed => (2, Duration::ZERO),
        };
        let paths = self.servers_in_use().map(|server| server.health.path());
        paths.min_by_key(order).unwrap_or(OriginPath::Closed)
    }

    /// The servers that are up, or all if none is. Under failover, that is only the first of them.
    fn servers_in_use(&self) -> impl Iterator<Item = &Server> {
        let is_any_up = self.servers.iter().any(|server| !server.health.is_down());
        let count = if self.balance == Balance::Hash {
            usize::MAX
        } else {
            1
        };
        self.servers
            .iter()
            .filter(move |server| !is_any_up || !server.health.is_down())
            .take(count)
    }

    /// Notes that a member of the cluster has this node as the origin of this route. Tells whether
    /// that is news.
    pub fn mark_as_shield(&self) -> bool {
        let was_shield = self.is_shield();
        *self.shielded_at.lock() = Some(Instant::now());
        !was_shield
    }

    /// A shield waits on no peer, since any peer may be waiting on it.
    pub(in crate::fetch) fn is_shield(&self) -> bool {
        self.shielded_at
            .lock()
            .is_some_and(|at| at.elapsed() < SHIELD_LIFETIME)
    }

    pub fn report(&self) -> OriginReport {
        let least = self
            .servers
            .iter()
            .filter_map(|server| server.health.delay.lock().min)
            .min();
        OriginReport {
            id: self.id,
            route: self.route.clone(),
            url: self.servers[0].base.to_string(),
            least_delay_ms: least.map(|least| least.as_secs_f64() * 1e3),
        }
    }

    /// How long the origin may be silent.
    pub(in crate::fetch) fn timeout(&self) -> Duration {
        self.timeouts.origin_timeout
    }

    /// How long the origin may take to send the headers of its response to `request`.
    pub(in crate::fetch) fn timeout_for(&self, request: UpstreamRequest) -> Duration {
        if request.is_blocking_reload {
            2 * self.timeout()
        } else {
            self.timeout()
        }
    }

    pub(super) fn headers_for(&self, request: UpstreamRequest, sharing: Sharing) -> HeaderMap {
        let mut headers = self.shared.identity.upstream_headers(
            request.headers,
            request.client,
            sharing,
            self.shared.purges_applied(),
        );
        if let Some(host) = self.forwarded_host(request.headers) {
            headers.insert(HOST, host.clone());
        }
        if self.bucket.is_some() {
            s3::remove_amazon_headers(&mut headers);
        }
        // A name such as X-Forwarded-Host has just been removed as the viewer's, but is the route's.
        for (name, _) in &self.header_templates {
            headers.remove(name);
            for value in request.headers.get_all(name) {
                headers.append(name, value.clone());
            }
        }
        self.add_own_headers(&mut headers);
        headers
    }

    /// Adds `origin_host` and `add_request_header`, in place of any that the viewer sent.
    pub(super) fn add_own_headers(&self, headers: &mut HeaderMap) {
        if let Some(host) = &self.host {
            headers.insert(HOST, host.clone());
        }
        headers.extend(self.added_headers.iter().cloned().collect::<HeaderMap>());
    }

    /// `target` is all that follows the server's host.
    pub(super) fn build_request(
        &self,
        server: &Server,
        method: Method,
        target: &str,
        headers: HeaderMap,
        upload: Upload,
    ) -> Result<Request<Upload>> {
        let target = if self.bucket.is_some() {
            &s3::object_path(target)
        } else {
            target
        };
        let mut request = Request::new(upload);
        *request.uri_mut() = Uri::try_from([server.base.root(), target].concat())?;
        *request.method_mut() = method;
        *request.headers_mut() = headers;
        if let Some(bucket) = &self.bucket {
            bucket.sign(&mut request)?;
        }
        Ok(request)
    }
}
