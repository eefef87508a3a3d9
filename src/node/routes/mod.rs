//! Routes: matching a request to its origin and rules. A reload replaces all routes, but a request
//! keeps those that it began with.

mod header_rules;
mod route_match;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderName, StatusCode};
use ipnet::IpNet;

use self::header_rules::HeaderRules;
pub use self::route_match::{RouteMatch, begin_entry};
use super::respond::ProxyResponse;
use crate::config::{NodeSettings, RouteTable, Secret, signing_keys};
use crate::fetch::{Origin, Origins};
use crate::http_cache::signing::{SigningKeys, Token};
use crate::http_cache::{Router, climbs_out};

/// The routing table of one configuration.
pub struct Routes {
    /// The proxies whose X-Forwarded headers are believed.
    pub trusted_proxies: Vec<IpNet>,
    /// Maps a host and path to a position in `all`.
    router: Router<usize>,
    all: Vec<Arc<Route>>,
    /// Whether `..` could take a request out of a prefix, an origin's path or a token's scope.
    forbids_dot_dot: bool,
    /// Whether any route requires signed URLs.
    accepts_tokens: bool,
}

/// One route: an origin, and the rules for the requests that go to it.
pub struct Route {
    pub origin: Arc<Origin>,
    /// Whether the route bypasses the cache.
    pub bypasses: bool,
    /// How many segments are fetched ahead.
    pub prefetch: usize,
    /// What the route serves and from where, for logs and status output.
    pub description: String,
    keys: Option<SigningKeys>,
    is_read_only: bool,
    forwards_host: bool,
    /// The request headers to remove.
    removed: Vec<HeaderName>,
    header_rules: HeaderRules,
}

pub fn host_of(request: &HeaderMap) -> &str {
    request
        .get(HOST)
        .and_then(|host| host.to_str().ok())
        .unwrap_or_default()
}

impl Routes {
    pub fn new(settings: &NodeSettings, origins: &Arc<Origins>) -> Result<Self> {
        let tables = settings.routes();
        let mut router = Router::default();
        let mut all = Vec::new();
        ensure!(
            !tables.is_empty(),
            "there is nothing to serve; give --origin URL, or a --config file with an origin"
        );
        let place = |table: &RouteTable| {
            table
                .place
                .clone()
                .unwrap_or_else(|| "the top-level settings".to_owned())
        };
        let mut hosts_by_name = BTreeMap::new();
        for (position, table) in tables.iter().enumerate() {
            let mut hosts: Vec<_> = table.host.iter().map(String::as_str).collect();
            hosts.sort_unstable();
            hosts.dedup();
            // Only whole segments can be stripped, so `/video` must not take `/videos.txt`.
            let slash = if table.strip_prefix && !table.prefix.ends_with('/') {
                "/"
            } else {
                ""
            };
            let prefix = format!("{}{slash}", table.prefix);
            // `None` matches any host.
            let host_patterns = if hosts.is_empty() {
                vec![None]
            } else {
                hosts.iter().copied().map(Some).collect()
            };
            for host in host_patterns {
                if let Err(&other) = router.add(host, &prefix, position) {
                    bail!(
                        "{}: the route at {} has the same host and prefix; change one",
                        place(table),
                        place(&tables[other])
                    );
                }
            }
            // The prefix is in the target already, so routes for the same hosts can share a name.
            let name = table.name.clone().unwrap_or_else(|| hosts.join(","));
            let hosts_of_name = hosts_by_name
                .entry(name.clone())
                .or_insert_with(|| hosts.clone());
            ensure!(
                *hosts_of_name == hosts,
                "{}: a route for other hosts has the name {name:?}, and would share its cache; change one",
                place(table)
            );
            let route = Route::new(table, &name, origins).with_context(|| place(table))?;
            all.push(Arc::new(route));
        }
        let has_paths = |table: &RouteTable| {
            table.prefix != "/"
                || table
                    .settings
                    .origin
                    .urls
                    .iter()
                    .any(|url| !url.path().is_empty())
        };
        let forbids_dot_dot =
            tables.iter().any(has_paths) || all.iter().any(|route| route.is_read_only);
        let accepts_tokens = all.iter().any(|route| route.keys.is_some());
        Ok(Self {
            trusted_proxies: settings.trusted_proxy.clone(),
            router,
            all,
            forbids_dot_dot,
            accepts_tokens,
        })
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Route>> {
        self.all.iter()
    }

    /// Each origin server's URL, and whether every route finds it up.
    pub fn origin_states(&self) -> BTreeMap<&str, bool> {
        let mut states = BTreeMap::new();
        for (url, is_up) in self.all.iter().flat_map(|route| route.origin.states()) {
            *states.entry(url).or_insert(true) &= is_up;
        }
        states
    }

    /// Takes any token out of `target` and finds its route. `Err` is the response that rejects the
    /// request.
    pub fn find(
        &self,
        request: &HeaderMap,
        mut target: PathAndQuery,
    ) -> Result<RouteMatch<'_>, Box<ProxyResponse>> {
        let reject = |cause| ProxyResponse::rejection(StatusCode::BAD_REQUEST, cause);
        let mut token = None;
        if self.accepts_tokens
            && let Some((found, rest)) = Token::take_from(target.as_str())
        {
            token = Some(found);
            target = rest
                .parse()
                .map_err(|_| reject("the target is not a path"))?;
        }
        if self.forbids_dot_dot && climbs_out(target.path()) {
            return Err(reject("the path may not climb with .."));
        }
        let Some(route) = self
            .router
            .find(host_of(request), target.path())
            .map(|&position| &self.all[position])
        else {
            return Err(ProxyResponse::rejection(
                StatusCode::NOT_FOUND,
                "no route serves this host and path",
            ));
        };
        if route.origin.part_of(target.as_str()).is_none() {
            return Err(ProxyResponse::rejection(
                StatusCode::NOT_FOUND,
                "the path does not begin with its route's prefix as spelled",
            ));
        }
        if route.forwards_host
            && !host_of(request)
                .parse::<Authority>()
                .is_ok_and(|host| !host.as_str().contains('@'))
        {
            return Err(reject("the Host is not valid"));
        }
        Ok(RouteMatch {
            route,
            target,
            token,
        })
    }
}

impl Route {
    fn new(table: &RouteTable, name: &str, origins: &Arc<Origins>) -> Result<Self> {
        let origin = &table.settings.origin;
        let caching = &table.settings.caching;
        let delivery = &table.settings.delivery;
        let secrets = if delivery.signed == Some(false) {
            Vec::new()
        } else {
            signing_keys(delivery.signing_key_file.as_deref())?
        };
        let keys = SigningKeys::new(secrets.iter().map(Secret::expose));
        ensure!(
            keys.is_some() || delivery.signed != Some(true),
            "signed needs SPANCAST_SIGNING_KEY or signing_key_file"
        );
        let is_bucket = origin.s3_region.is_some();
        let bypasses = caching.bypass == Some(true);
        // The node handles S3 authorisation and CORS itself, so the viewer's Authorization and
        // Origin headers must not prevent caching or create variants.
        let mut removed = delivery.remove_request_header.clone();
        if is_bucket {
            removed.push(AUTHORIZATION);
        }
        if !delivery.cors_origin.is_empty() && !bypasses {
            removed.push(ORIGIN);
        }
        let urls: Vec<_> = origin.urls.iter().map(|url| url.as_str()).collect();
        let mut notes = String::new();
        if keys.is_some() {
            notes.push_str(", signed");
        }
        if is_bucket {
            notes.push_str(", S3");
        }
        if bypasses {
            notes.push_str(", not cached");
        }
        Ok(Self {
            origin: Origin::new(origins, table, name)?.into(),
            bypasses,
            prefetch: caching.prefetch.into(),
            description: format!(
                "{}{} from {}{notes}",
                table.host.join(","),
                table.prefix,
                urls.join(" or ")
            ),
            is_read_only: is_bucket || keys.is_some(),
            keys,
            forwards_host: origin.forward_host == Some(true),
            removed,
            header_rules: HeaderRules::new(delivery)?,
        })
    }

    /// Removes the request headers that neither the cache nor the origin may see.
    pub fn strip_request_headers(&self, request: &mut HeaderMap) {
        for name in &self.removed {
            request.remove(name);
        }
    }
}
