//! One route, as built from its settings.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use http::header::{ACCEPT_ENCODING, AUTHORIZATION, COOKIE, ORIGIN};
use http::{HeaderMap, HeaderValue};

use super::access::AccessRules;
use super::answer::Answer;
use super::header_rules::HeaderRules;
use crate::config::{Placeholder, RouteTable, Secret, Syntax, Template, signing_keys};
use crate::fetch::{Origin, Origins};
use crate::http_cache::HeaderSet;
use crate::http_cache::signing::SigningKeys;
use crate::node::limiters::{Limiters, OpenRequests, RateLimiter};
use crate::node::pacing::Pace;

/// One route: an origin or a response of the node's own, and the rules for the requests that go to it.
pub struct Route {
    /// It has no servers if the route has an `answer`.
    pub origin: Arc<Origin>,
    /// Whether the route caches nothing.
    pub bypasses: bool,
    /// How many segments are fetched ahead.
    pub prefetch: usize,
    /// What the route serves and from where, for logs and status output.
    pub description: String,
    pub compresses: bool,
    pub pace: Option<Pace>,
    /// How long a WebSocket may be idle: the route's own `origin_timeout`, if it sets one.
    pub tunnel_timeout: Option<Duration>,
    /// Whether it has a suffix or a regex.
    pub has_pattern: bool,
    /// Whether a response's headers or body depend on the request's target or host.
    pub has_placeholders: bool,
    pub has_request_id: bool,
    pub(super) answer: Option<Answer>,
    pub(super) keys: Option<SigningKeys>,
    pub(super) access: AccessRules,
    pub(super) rate_limiter: Option<Arc<RateLimiter>>,
    /// With the limit for each client.
    pub(super) open_requests: Option<(Arc<OpenRequests>, u32)>,
    pub(super) forwards_host: bool,
    pub(super) forwards_query: bool,
    bypass_cookies: Vec<String>,
    /// The request headers to remove.
    removed: HeaderSet,
    pub(super) header_rules: HeaderRules,
}

impl Route {
    /// `name` is the route's name in keys. Its limiters are added to `limiters`, from `old` if that has them.
    pub(super) fn new(
        table: &RouteTable,
        name: &str,
        origins: &Arc<Origins>,
        limiters: &mut Limiters,
        old: &Limiters,
    ) -> Result<Self> {
        let origin = &table.settings.origin;
        let caching = &table.settings.caching;
        let delivery = &table.settings.delivery;
        let access = &table.settings.access;
        check_rewrite(table)?;
        let answer = Answer::of(table)?;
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
        let bypasses = caching.bypass == Some(true) || answer.is_some();
        let compresses = delivery.compress == Some(true);
        // The node handles S3 authorisation, CORS and compression itself, so the viewer's headers
        // for those must not prevent caching or create variants.
        let mut removed = delivery.remove_request_header.clone();
        if is_bucket {
            removed.push(AUTHORIZATION);
        }
        if !delivery.cors_origin.is_empty() && !bypasses {
            removed.push(ORIGIN);
        }
        if (compresses && !bypasses) || caching.ignore_vary.contains(&ACCEPT_ENCODING) {
            removed.push(ACCEPT_ENCODING);
        }
        let header_rules = HeaderRules::new(delivery)?;
        let names_id = |value: &HeaderValue| {
            Template::of_header(value, Syntax::Response)
                .is_some_and(|template| template.has(Placeholder::RequestId))
        };
        let mut added = origin
            .add_request_header
            .iter()
            .chain(&delivery.add_response_header);
        Ok(Self {
            origin: Origin::new(origins, table, name)?.into(),
            bypasses,
            prefetch: caching.prefetch.into(),
            description: describe(table, answer.as_ref(), keys.is_some()),
            compresses,
            pace: access
                .bandwidth_limit
                .filter(|&rate| rate > 0)
                .map(|rate| Pace {
                    bytes_a_second: rate,
                    after: access.bandwidth_after,
                }),
            tunnel_timeout: table
                .sets("origin_timeout")
                .then_some(table.settings.timeouts.origin_timeout),
            has_pattern: table.has_pattern(),
            has_placeholders: header_rules.has_placeholders(),
            has_request_id: added.any(|(_, value)| names_id(value))
                || answer
                    .as_ref()
                    .is_some_and(|answer| answer.template.has(Placeholder::RequestId)),
            answer,
            access: AccessRules::new(table, is_bucket || keys.is_some()),
            keys,
            rate_limiter: limiters.rate_for(table, old),
            open_requests: limiters.open_requests_for(table, old),
            forwards_host: origin.forward_host == Some(true),
            forwards_query: caching.forward_query,
            bypass_cookies: caching.bypass_cookie.clone(),
            removed: HeaderSet::new(&removed),
            header_rules,
        })
    }

    /// Whether the route keeps some requests from the origin or from the cache.
    pub(super) fn is_guarded(&self) -> bool {
        if let Some(answer) = &self.answer {
            // A redirect from an old path to a new one must not catch the rewrite back.
            return answer.status.as_u16() >= 400;
        }
        self.bypasses || !self.access.is_empty() || !self.bypass_cookies.is_empty()
    }

    pub(super) fn has_bypass_cookie(&self, request: &HeaderMap) -> bool {
        if self.bypass_cookies.is_empty() {
            return false;
        }
        let lines = request.get_all(COOKIE).into_iter();
        // Some servers take a comma for a separator too.
        let mut cookies = lines.flat_map(|line| line.as_bytes().split(|byte| b";,".contains(byte)));
        cookies.any(|cookie| {
            let name = cookie
                .split(|&byte| byte == b'=')
                .next()
                .unwrap_or_default()
                .trim_ascii();
            self.bypass_cookies
                .iter()
                .any(|pattern| match pattern.strip_suffix('*') {
                    Some(start) => !name.is_empty() && name.starts_with(start.as_bytes()),
                    None => name == pattern.as_bytes(),
                })
        })
    }

    /// Removes the request headers that neither the cache nor the origin may see. A request that
    /// bypasses the cache for its cookie keeps that.
    pub fn strip_request_headers(&self, request: &mut HeaderMap) {
        let keeps_cookies = self.has_bypass_cookie(request);
        self.removed
            .remove_from(request, |name| keeps_cookies && name == COOKIE);
    }
}

fn check_rewrite(table: &RouteTable) -> Result<()> {
    ensure!(
        table.rewrite.is_none() || !table.strip_prefix,
        "give rewrite or strip_prefix, not both"
    );
    let templates = [
        ("rewrite", &table.rewrite),
        ("redirect", &table.settings.answer.redirect),
    ];
    for (key, template) in templates {
        if let Some(group) = template.as_ref().and_then(Template::last_group) {
            ensure!(
                table
                    .regex
                    .as_ref()
                    .is_some_and(|regex| group < regex.captures_len()),
                "{key} names ${group}, and the route has no regex with that group"
            );
        }
    }
    Ok(())
}

fn describe(table: &RouteTable, answer: Option<&Answer>, is_signed: bool) -> String {
    let origin = &table.settings.origin;
    let urls: Vec<_> = origin.urls.iter().map(|url| url.as_str()).collect();
    let mut text = format!("{}{}", table.host.join(","), table.paths());
    match answer {
        Some(answer) => text += &format!(" with a {} of its own", answer.status.as_u16()),
        None => text += &format!(" from {}", urls.join(" or ")),
    }
    let notes = [
        (table.rewrite.is_some(), ", rewritten"),
        (is_signed, ", signed"),
        (origin.s3_region.is_some(), ", S3"),
        (
            table.settings.caching.bypass == Some(true) && answer.is_none(),
            ", not cached",
        ),
    ];
    for (applies, note) in notes {
        if applies {
            text += note;
        }
    }
    text
}
