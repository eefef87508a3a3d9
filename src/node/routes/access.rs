//! Who may use a route: rules on the client's address, the method and the Referer.

use std::net::IpAddr;

use http::header::{ALLOW, REFERER};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use url::Url;

use crate::config::{Clients, Referer, RouteTable};
use crate::node::proxy_response::ProxyResponse;

/// A route's rules. An empty list allows everything.
pub(super) struct AccessRules {
    methods: Vec<Method>,
    allowed: Vec<Clients>,
    denied: Vec<Clients>,
    /// The route has its own `deny`, to which an inherited `allow` makes no exception.
    is_denial_final: bool,
    referers: Vec<Referer>,
}

impl AccessRules {
    /// `is_read_only` limits the methods to GET and HEAD, whatever the table says.
    pub fn new(table: &RouteTable, is_read_only: bool) -> Self {
        let access = &table.settings.access;
        let mut methods = access.methods.clone();
        if is_read_only {
            methods = vec![Method::GET];
        }
        if methods.contains(&Method::GET) && !methods.contains(&Method::HEAD) {
            methods.push(Method::HEAD);
        }
        Self {
            methods,
            allowed: access.allow.clone(),
            denied: access.deny.clone(),
            is_denial_final: table.sets("deny") && !table.sets("allow"),
            referers: access.allow_referer.clone(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.methods.is_empty()
            && self.allowed.is_empty()
            && self.denied.is_empty()
            && self.referers.is_empty()
    }

    /// The narrowest network that has the address decides, and `deny` wins a tie.
    pub fn check_address(&self, address: IpAddr) -> Result<(), Box<ProxyResponse>> {
        let narrowest = |list: &[Clients]| {
            list.iter()
                .filter_map(|clients| clients.bits_of(address))
                .max()
        };
        let is_allowed = match (narrowest(&self.allowed), narrowest(&self.denied)) {
            (None, None) => self.allowed.is_empty(),
            (_, Some(_)) if self.is_denial_final => false,
            (allowed, denied) => allowed > denied,
        };
        if is_allowed {
            return Ok(());
        }
        Err(ProxyResponse::rejection(
            StatusCode::FORBIDDEN,
            "this address may not use this route",
        ))
    }

    pub fn check_method(&self, method: &Method) -> Result<(), Box<ProxyResponse>> {
        if self.methods.is_empty() || self.methods.contains(method) {
            return Ok(());
        }
        let mut rejection = ProxyResponse::rejection(
            StatusCode::METHOD_NOT_ALLOWED,
            "this route does not allow the method",
        );
        let names: Vec<_> = self.methods.iter().map(Method::as_str).collect();
        rejection
            .headers
            .extend(HeaderValue::try_from(names.join(", ")).map(|names| (ALLOW, names)));
        Err(rejection)
    }

    pub fn check_referer(&self, request: &HeaderMap) -> Result<(), Box<ProxyResponse>> {
        if self.referers.is_empty() || self.allows_referer(request.get(REFERER)) {
            return Ok(());
        }
        Err(ProxyResponse::rejection(
            StatusCode::FORBIDDEN,
            "this route does not allow the Referer",
        ))
    }

    fn allows_referer(&self, referer: Option<&HeaderValue>) -> bool {
        let Some(referer) = referer.filter(|referer| !referer.is_empty()) else {
            return self.referers.contains(&Referer::None);
        };
        let url = Url::parse(&String::from_utf8_lossy(referer.as_bytes()));
        let Some(host) = url.as_ref().ok().and_then(Url::host_str) else {
            return false;
        };
        let host = host.trim_end_matches('.');
        self.referers.iter().any(|allowed| match allowed {
            Referer::Host(pattern) => match pattern.strip_prefix('*') {
                Some(domain) => host.ends_with(domain),
                None => host == pattern,
            },
            Referer::None => false,
        })
    }
}
