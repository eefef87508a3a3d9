//! The headers that a route adds to and removes from each response, CORS among them. They are no part of
//! what is stored, so the first viewer decides nothing for the rest and a reload applies at once.

use anyhow::{Result, ensure};
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, CACHE_CONTROL, EXPIRES, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use crate::config::Delivery;
use crate::node::body::Body;
use crate::node::cache_status::CacheStatus;
use crate::node::respond::ProxyResponse;

const EXPOSED: HeaderValue =
    HeaderValue::from_static("Accept-Ranges, Age, Cache-Status, Content-Range, Date, ETag, Via");
const PREFLIGHT_SECONDS: u32 = 7200;

pub(super) struct HeaderRules {
    sites: Vec<HeaderValue>,
    allows_credentials: bool,
    /// These include the names of those that are added.
    removed: Vec<HeaderName>,
    added: Vec<(HeaderName, HeaderValue)>,
}

fn gives_a_lifetime(name: &HeaderName) -> bool {
    name == CACHE_CONTROL || name == EXPIRES || name == "cdn-cache-control"
}

impl HeaderRules {
    pub fn new(delivery: &Delivery) -> Result<Self> {
        let (sites, allows_credentials) = (
            delivery.cors_origin.clone(),
            delivery.cors_credentials == Some(true),
        );
        ensure!(
            !allows_credentials || (!sites.is_empty() && sites.iter().all(|site| site != "*")),
            "cors_credentials needs cors_origin to name its sites, not *"
        );
        let added = delivery.add_response_header.clone();
        // The origin's Vary still holds.
        let replaced = added
            .iter()
            .map(|(name, _)| name)
            .filter(|&name| name != VARY);
        let removed = delivery
            .remove_response_header
            .iter()
            .chain(replaced)
            .cloned()
            .collect();
        Ok(Self {
            sites,
            allows_credentials,
            removed,
            added,
        })
    }

    /// Whether the site is allowed shows in what [`Self::apply`] adds.
    pub fn preflight(&self, request: &Parts) -> Option<ProxyResponse> {
        (!self.sites.is_empty() && request.method == Method::OPTIONS).then_some(())?;
        let mut headers = HeaderMap::new();
        headers.insert(
            ACCESS_CONTROL_ALLOW_METHODS,
            request.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.clone(),
        );
        headers.insert(ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS.into());
        for asked in request.headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            headers.append(ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
        }
        Some(ProxyResponse {
            status: StatusCode::NO_CONTENT,
            headers,
            body: Body::EMPTY,
            cache_status: CacheStatus::Preflight,
        })
    }

    pub fn apply(&self, status: StatusCode, response: &mut HeaderMap, site: Option<&HeaderValue>) {
        if !self.sites.is_empty() {
            self.allow(response, site);
        }
        // A lifetime meant for content must not make an error stick in browsers.
        let applies = |name: &HeaderName| status.as_u16() < 400 || !gives_a_lifetime(name);
        for name in self.removed.iter().filter(|name| applies(name)) {
            response.remove(name);
        }
        for (name, value) in self.added.iter().filter(|(name, _)| applies(name)) {
            response.append(name, value.clone());
        }
    }

    fn allow(&self, response: &mut HeaderMap, site: Option<&HeaderValue>) {
        response.remove(ACCESS_CONTROL_ALLOW_ORIGIN);
        response.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
        let for_all = self.sites.iter().find(|allowed| *allowed == "*");
        if for_all.is_none() {
            response.append(VARY, HeaderValue::from_static("Origin"));
        }
        let Some(allowed) = for_all.or(site.filter(|site| self.sites.contains(site))) else {
            return;
        };
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, allowed.clone());
        response.append(ACCESS_CONTROL_EXPOSE_HEADERS, EXPOSED);
        if self.allows_credentials {
            response.insert(
                ACCESS_CONTROL_ALLOW_CREDENTIALS,
                HeaderValue::from_static("true"),
            );
        }
    }
}
