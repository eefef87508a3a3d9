//! The routing table, which finds the route of a request by its host and path.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use http::header::HOST;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, StatusCode};
use ipnet::IpNet;

use super::route::Route;
use super::route_match::RouteMatch;
use crate::config::{NodeSettings, RouteTable};
use crate::fetch::Origins;
use crate::http_cache::signing::Token;
use crate::http_cache::{Router, has_parent_segment};
use crate::node::proxy_response::ProxyResponse;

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
                .location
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

    /// Whether some route is for this host in particular.
    pub fn names_host(&self, host: &str) -> bool {
        self.router.names_host(host)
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
        if self.forbids_dot_dot && has_parent_segment(target.path()) {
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
