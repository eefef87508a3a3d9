//! The headers that a route adds to and removes from each response, including CORS headers. They
//! are not stored in the cache, so one viewer's request does not affect another's response, and a
//! reload applies at once.

use anyhow::{Result, ensure};
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, CACHE_CONTROL, EXPIRES, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use crate::config::{Delivery, Syntax, Template};
use crate::http_cache::{HeaderSet, RequestValues};
use crate::node::body::Body;
use crate::node::cache_status::CacheStatus;
use crate::node::proxy_response::ProxyResponse;

const EXPOSED: HeaderValue =
    HeaderValue::from_static("Accept-Ranges, Age, Cache-Status, Content-Range, Date, ETag, Via");
const PREFLIGHT_SECONDS: u32 = 7200;

/// A route's rules for rewriting response headers and for CORS.
pub(super) struct HeaderRules {
    /// The allowed values of the Origin header. Empty if the route does not handle CORS.
    cors_origins: Vec<HeaderValue>,
    allows_credentials: bool,
    /// The headers to remove, including those that `added` replaces.
    removed: HeaderSet,
    /// Each with its template, if its value has placeholders.
    added: Vec<(HeaderName, HeaderValue, Option<Template>)>,
}

fn sets_lifetime(name: &HeaderName) -> bool {
    name == CACHE_CONTROL || name == EXPIRES || name == "cdn-cache-control"
}

impl HeaderRules {
    pub fn new(delivery: &Delivery) -> Result<Self> {
        let cors_origins = delivery.cors_origin.clone();
        let allows_credentials = delivery.cors_credentials == Some(true);
        ensure!(
            !allows_credentials
                || (!cors_origins.is_empty() && cors_origins.iter().all(|allowed| allowed != "*")),
            "cors_credentials needs cors_origin to name its sites, not *"
        );
        let added = &delivery.add_response_header;
        // An added Vary extends the origin's, which still applies.
        let replaced = added
            .iter()
            .map(|(name, _)| name)
            .filter(|&name| name != VARY);
        let removed = HeaderSet::new(delivery.remove_response_header.iter().chain(replaced));
        let with_template = |(name, value): (HeaderName, HeaderValue)| {
            let template = Template::of_header(&value, Syntax::Response);
            (name, value, template)
        };
        let added = added.iter().cloned().map(with_template).collect();
        Ok(Self {
            cors_origins,
            allows_credentials,
            removed,
            added,
        })
    }

    pub fn has_placeholders(&self) -> bool {
        self.added.iter().any(|(.., template)| template.is_some())
    }

    /// The response to a CORS preflight, if the request is one. [`Self::apply`] later adds the
    /// headers that say whether its Origin is allowed.
    pub fn preflight(&self, request: &Parts) -> Option<ProxyResponse> {
        if self.cors_origins.is_empty() || request.method != Method::OPTIONS {
            return None;
        }
        let mut headers = HeaderMap::new();
        headers.insert(
            ACCESS_CONTROL_ALLOW_METHODS,
            request.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.clone(),
        );
        headers.insert(ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS.into());
        for requested in request.headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            headers.append(ACCESS_CONTROL_ALLOW_HEADERS, requested.clone());
        }
        Some(ProxyResponse {
            status: StatusCode::NO_CONTENT,
            headers,
            body: Body::EMPTY,
            cache_status: CacheStatus::Preflight,
        })
    }

    /// `values` must be present if the rules have placeholders.
    pub fn apply(
        &self,
        status: StatusCode,
        response: &mut HeaderMap,
        cors_origin: Option<&HeaderValue>,
        values: Option<&RequestValues>,
    ) {
        if !self.cors_origins.is_empty() {
            self.add_cors_headers(response, cors_origin);
        }
        // A lifetime meant for content must not make an error stick in browsers.
        let applies = |name: &HeaderName| status.as_u16() < 400 || !sets_lifetime(name);
        self.removed.remove_from(response, |name| !applies(name));
        for (name, fixed, template) in self.added.iter().filter(|(name, ..)| applies(name)) {
            let value = match template {
                Some(template) => values.and_then(|values| values.header(template)),
                None => Some(fixed.clone()),
            };
            if let Some(value) = value {
                response.append(name, value);
            }
        }
    }

    fn add_cors_headers(&self, response: &mut HeaderMap, cors_origin: Option<&HeaderValue>) {
        response.remove(ACCESS_CONTROL_ALLOW_ORIGIN);
        response.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
        let wildcard = self.cors_origins.iter().find(|allowed| *allowed == "*");
        if wildcard.is_none() {
            response.append(VARY, HeaderValue::from_static("Origin"));
        }
        let listed = cors_origin.filter(|cors_origin| self.cors_origins.contains(cors_origin));
        let Some(allowed) = wildcard.or(listed) else {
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
