//! The routing table, which finds the route of a request by its host and path.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use http::header::HOST;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, StatusCode};
use ipnet::IpNet;

use super::answer::Answer;
use super::route::Route;
use super::route_match::RouteMatch;
use crate::config::{NodeSettings, RouteTable, Syntax, Template};
use crate::fetch::Origins;
use crate::http_cache::signing::Token;
use crate::http_cache::{
    PathMatcher, Router, has_parent_segment, other_reading, short_digest, without_final_slash,
};
use crate::node::limiters::Limiters;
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
    /// The response to a request that is not over HTTPS, under `https_redirect`.
    pub https_redirect: Option<Answer>,
    limiters: Limiters,
}

pub fn host_of(request: &HeaderMap) -> &str {
    request
        .get(HOST)
        .and_then(|host| host.to_str().ok())
        .unwrap_or_default()
}

/// A route's hosts, sorted and without duplicates.
fn hosts_of(table: &RouteTable) -> Vec<&str> {
    let mut hosts: Vec<_> = table.host.iter().map(String::as_str).collect();
    hosts.sort_unstable();
    hosts.dedup();
    hosts
}

/// What a route that rewrites adds to its name in keys. It shares the keys of its hosts' other routes
/// only if all of them would get the same bytes for the same key.
fn rewrite_mark(table: &RouteTable, all: &[RouteTable]) -> String {
    let ours = &table.settings.origin;
    let is_alike = |other: &RouteTable| {
        let theirs = &other.settings.origin;
        !other.strip_prefix
            && (&theirs.urls, &theirs.origin_host) == (&ours.urls, &ours.origin_host)
            && theirs.add_request_header == ours.add_request_header
    };
    let mut others = all
        .iter()
        .filter(|other| hosts_of(other) == hosts_of(table));
    if table.rewrite.is_none()
        || others.all(|other| other.settings.answer.is_set() || is_alike(other))
    {
        return String::new();
    }
    format!("~{:x}", short_digest(table.paths().as_bytes())[0])
}

fn https_redirect(settings: &NodeSettings) -> Result<Option<Answer>> {
    if settings.tls.https_redirect != Some(true) {
        return Ok(None);
    }
    // Behind a proxy, the viewer's port is the proxy's.
    let port = match settings.tls_address() {
        _ if !settings.trusted_proxy.is_empty() => String::new(),
        Some(address) if address.port() == 443 => String::new(),
        Some(address) => format!(":{}", address.port()),
        None => bail!(
            "--https-redirect needs --tls-cert, or a --trusted-proxy that takes the HTTPS requests"
        ),
    };
    let url = Template::new(&format!("https://{{host}}{port}{{uri}}"), Syntax::Response);
    Ok(Some(Answer::redirect(StatusCode::PERMANENT_REDIRECT, url)))
}

impl Routes {
    /// `old` is the table that this one replaces.
    pub fn new(
        settings: &NodeSettings,
        origins: &Arc<Origins>,
        old: Option<&Self>,
    ) -> Result<Self> {
        let mut tables = settings.routes();
        for table in tables
            .iter_mut()
            .filter(|table| table.settings.answer.is_set())
        {
            ensure!(
                !table.sets("origin") && !table.sets("rewrite"),
                "{}: a route with redirect or respond has no origin or rewrite; remove one",
                table.place()
            );
            table.settings.origin.urls.clear();
            table.settings.origin.s3_region = None;
        }
        let old_limiters = old.map(|old| old.limiters.clone()).unwrap_or_default();
        let mut limiters = Limiters::default();
        let mut router = Router::default();
        let mut all = Vec::new();
        ensure!(
            !tables.is_empty(),
            "there is nothing to serve; give --origin URL, or a --config file with an origin"
        );
        let mut hosts_by_name = BTreeMap::new();
        for (position, table) in tables.iter().enumerate() {
            let hosts = hosts_of(table);
            // Only whole segments can be stripped, so `/video` must not take `/videos.txt`.
            let slash = if table.strip_prefix && !table.prefix.ends_with('/') {
                "/"
            } else {
                ""
            };
            let prefix = format!("{}{slash}", table.prefix);
            let paths = PathMatcher::new(&prefix, &table.suffix, table.regex.as_ref());
            // `None` matches any host.
            let host_patterns = if hosts.is_empty() {
                vec![None]
            } else {
                hosts.iter().copied().map(Some).collect()
            };
            for host in host_patterns {
                if let Err(&other) = router.add(host, paths.clone(), position) {
                    bail!(
                        "{}: the route at {} has the same host and prefix, suffix and regex; change one",
                        table.place(),
                        tables[other].place()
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
                table.place()
            );
            let name = name + &rewrite_mark(table, &tables);
            let route = Route::new(table, &name, origins, &mut limiters, &old_limiters)
                .with_context(|| table.place().to_owned())?;
            all.push(Arc::new(route));
        }
        let has_paths = |table: &RouteTable| {
            table.prefix != "/"
                || table.has_pattern()
                || table.rewrite.is_some()
                || table.settings.origin.s3_region.is_some()
                || table
                    .settings
                    .origin
                    .urls
                    .iter()
                    .any(|url| !url.path().is_empty())
        };
        let accepts_tokens = all.iter().any(|route| route.keys.is_some());
        let forbids_dot_dot = accepts_tokens || tables.iter().any(has_paths);
        Ok(Self {
            trusted_proxies: settings.trusted_proxy.clone(),
            router,
            all,
            forbids_dot_dot,
            accepts_tokens,
            https_redirect: https_redirect(settings)?,
            limiters,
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
        let host = host_of(request);
        let Some(route) = self.route_of(host, target.path()) else {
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
        let mut other_guards = Vec::new();
        if self.forbids_dot_dot {
            other_guards = self
                .other_guards(route, host, target.path())
                .map_err(reject)?;
        }
        let mut whole_target = None;
        if !route.forwards_query && target.query().is_some() {
            let path = target
                .path()
                .parse()
                .map_err(|_| reject("the target is not a path"))?;
            whole_target = Some(std::mem::replace(&mut target, path));
        }
        Ok(RouteMatch {
            route,
            target,
            whole_target,
            token,
            other_guards,
        })
    }

    fn route_of(&self, host: &str, path: &str) -> Option<&Arc<Route>> {
        self.router
            .find(host, path)
            .map(|&position| &self.all[position])
    }

    /// The guarded routes, other than `route`, of the paths that the origin may take this one for.
    fn other_guards(
        &self,
        route: &Route,
        host: &str,
        path: &str,
    ) -> Result<Vec<&Route>, &'static str> {
        let mut others = self.routes_of_other_readings(host, path);
        // The start of the origin's path is the operator's text, and where it leads is meant.
        let mut changed = None;
        if let Some(rewrite) = &route.origin.rewrite {
            let rewritten = rewrite.apply(path).ok_or("the path is not UTF-8")?;
            if has_parent_segment(&rewritten) {
                return Err("the path may not climb with ..");
            }
            changed = Some((rewritten, rewrite.template.fixed_start()));
        } else if let Some(rest) = route
            .origin
            .part_of(path)
            .filter(|rest| rest.len() < path.len())
        {
            changed = Some((rest.to_owned(), "/"));
        }
        if let Some((path, start)) = changed {
            let meant = self.route_of(host, if start.is_empty() { "/" } else { start });
            let mut entered = self.routes_of_other_readings(host, &path);
            entered.extend(self.route_of(host, &path));
            others.extend(entered.into_iter().filter(|other| {
                let has_same_origin =
                    other.answer.is_some() || other.origin.producer == route.origin.producer;
                has_same_origin && !meant.is_some_and(|meant| Arc::ptr_eq(meant, other))
            }));
        }
        let others = others.into_iter().map(|other| &**other);
        Ok(others
            .filter(|&other| other.is_guarded() && !std::ptr::eq(other, route))
            .collect())
    }

    fn routes_of_other_readings(&self, host: &str, path: &str) -> Vec<&Arc<Route>> {
        let mut routes =
            Vec::from_iter(other_reading(path).and_then(|path| self.route_of(host, &path)));
        let of_file = without_final_slash(path).and_then(|path| self.route_of(host, path));
        routes.extend(of_file.filter(|route| route.has_pattern));
        routes
    }

    /// What a target is rewritten to; `None` if its route does not rewrite it.
    pub fn rewritten(&self, host: &str, target: &str) -> Option<String> {
        let route = self.route_of(host, target.split('?').next()?)?;
        route.origin.rewrite.as_ref()?.apply(target)
    }
}
