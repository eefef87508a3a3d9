//! One route, as built from its settings.

use std::sync::Arc;

use anyhow::{Result, ensure};
use http::header::{AUTHORIZATION, ORIGIN};
use http::{HeaderMap, HeaderName};

use super::header_rules::HeaderRules;
use crate::config::{RouteTable, Secret, signing_keys};
use crate::fetch::{Origin, Origins};
use crate::http_cache::signing::SigningKeys;

/// One route: an origin, and the rules for the requests that go to it.
pub struct Route {
    pub origin: Arc<Origin>,
    /// Whether the route bypasses the cache.
    pub bypasses: bool,
    /// How many segments are fetched ahead.
    pub prefetch: usize,
    /// What the route serves and from where, for logs and status output.
    pub description: String,
    pub(super) keys: Option<SigningKeys>,
    pub(super) is_read_only: bool,
    pub(super) forwards_host: bool,
    /// The request headers to remove.
    removed: Vec<HeaderName>,
    pub(super) header_rules: HeaderRules,
}

impl Route {
    pub(super) fn new(table: &RouteTable, name: &str, origins: &Arc<Origins>) -> Result<Self> {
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
