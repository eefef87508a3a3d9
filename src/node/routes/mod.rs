//! The routes in force: all that a reload replaces. A request keeps those that it began under.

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

pub struct Routes {
    pub trusted: Vec<IpNet>,
    router: Router<usize>,
    all: Vec<Arc<Route>>,
    /// Whether `..` could take a request out of a prefix, an origin's path or a token's scope.
    forbids_climbing: bool,
    takes_tokens: bool,
}

pub struct Route {
    pub origin: Arc<Origin>,
    pub bypasses: bool,
    /// How many segments are fetched ahead.
    pub prefetch: usize,
    /// What it serves and from where, in words.
    pub description: String,
    keys: Option<SigningKeys>,
    is_read_only: bool,
    forwards_host: bool,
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
        let (tables, mut router, mut all) = (settings.routes(), Router::default(), Vec::new());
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
            for host in hosts
                .iter()
                .copied()
                .map(Some)
                .chain(hosts.is_empty().then_some(None))
            {
                if let Err(&other) = router.add(host, &format!("{}{slash}", table.prefix), position)
                {
                    bail!(
                        "{}: the route at {} has the same host and prefix; change one",
                        place(table),
                        place(&tables[other])
                    );
                }
            }
            // The prefix is in the target already, so routes for the same hosts can share a name.
            let name = table.name.clone().unwrap_or_else(|| hosts.join(","));
            ensure!(
                *hosts_by_name
                    .entry(name.clone())
                    .or_insert_with(|| hosts.clone())
                    == hosts,
                "{}: a route for other hosts has the name {name:?}, and would share its cache; change one",
                place(table)
            );
            all.push(Arc::new(
                Route::new(table, &name, origins).with_context(|| place(table))?,
            ));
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
        let forbids_climbing =
            tables.iter().any(has_paths) || all.iter().any(|route| route.is_read_only);
        let takes_tokens = all.iter().any(|route| route.keys.is_some());
        Ok(Self {
            trusted: settings.trusted_proxy.clone(),
            router,
            all,
            forbids_climbing,
            takes_tokens,
        })
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Route>> {
        self.all.iter()
    }

    /// Each origin server's URL, and whether every route finds it up.
    pub fn origin_states(&self) -> BTreeMap<&str, bool> {
        let mut states = BTreeMap::new();
        self.all
            .iter()
            .flat_map(|route| route.origin.states())
            .for_each(|(url, is_up)| *states.entry(url).or_insert(true) &= is_up);
        states
    }

    pub fn find(
        &self,
        request: &HeaderMap,
        mut target: PathAndQuery,
    ) -> Result<RouteMatch<'_>, Box<ProxyResponse>> {
        let refuse = |cause| ProxyResponse::rejection(StatusCode::BAD_REQUEST, cause);
        let mut token = None;
        if let Some((found, rest)) = self
            .takes_tokens
            .then(|| Token::take_from(target.as_str()))
            .flatten()
        {
            (token, target) = (
                Some(found),
                rest.parse()
                    .map_err(|_| refuse("the target is not a path"))?,
            );
        }
        if self.forbids_climbing && climbs_out(target.path()) {
            return Err(refuse("the path may not climb with .."));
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
            return Err(refuse("the Host is not valid"));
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
        let (origin, caching, delivery) = (
            &table.settings.origin,
            &table.settings.caching,
            &table.settings.delivery,
        );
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
        let (is_bucket, bypasses) = (origin.s3_region.is_some(), caching.bypass == Some(true));
        // The node answers for the origin on both counts, so neither header may split or bar the cache.
        let own = [
            is_bucket.then_some(AUTHORIZATION),
            (!delivery.cors_origin.is_empty() && !bypasses).then_some(ORIGIN),
        ];
        let urls: Vec<_> = origin.urls.iter().map(|url| url.as_str()).collect();
        let notes = [
            (keys.is_some(), ", signed"),
            (is_bucket, ", S3"),
            (bypasses, ", not cached"),
        ];
        let notes: String = notes
            .into_iter()
            .filter_map(|(applies, note)| applies.then_some(note))
            .collect();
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
            removed: delivery
                .remove_request_header
                .iter()
                .cloned()
                .chain(own.into_iter().flatten())
                .collect(),
            header_rules: HeaderRules::new(delivery)?,
        })
    }

    /// Takes out of a request the headers that neither the cache nor the origin is to see.
    pub fn strip_request_headers(&self, request: &mut HeaderMap) {
        for name in &self.removed {
            request.remove(name);
        }
    }
}
