//! What is changed in an origin's response before the cache or a viewer sees it.

use http::header::{
    ALT_SVC, CONTENT_LOCATION, LOCATION, SET_COOKIE, STRICT_TRANSPORT_SECURITY, VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::message::{OriginResponse, UpstreamRequest};
use super::route::Origin;
use super::s3;
use crate::http_cache::{OriginNames, members};
use crate::plan::{ErrorKind, FetchError};

/// Object stores send one of these with every response, public buckets too.
const STORE_HEADERS: [&str; 3] = [
    "x-amz-request-id",
    "x-guploader-uploadid",
    "x-ms-request-id",
];

fn text(value: &HeaderValue) -> Option<&str> {
    value.to_str().ok()
}

impl Origin {
    /// Removes the headers that are about the origin's own host, which a browser would apply to ours.
    pub(super) fn remove_private_headers(&self, headers: &mut HeaderMap) {
        headers.remove(ALT_SVC);
        if self.bucket.is_some() || STORE_HEADERS.iter().any(|&name| headers.contains_key(name)) {
            headers.remove(STRICT_TRANSPORT_SECURITY);
        }
        if self.drops_cookies {
            headers.remove(SET_COOKIE);
        }
    }

    /// Removes the members of Vary that the route ignores.
    pub(super) fn remove_ignored_vary(&self, headers: &mut HeaderMap) {
        if self.ignored_vary.is_empty() {
            return;
        }
        let is_ignored = |member: &[u8]| {
            self.ignored_vary
                .iter()
                .any(|name| member.eq_ignore_ascii_case(name.as_ref()))
        };
        let kept: Vec<_> = members(headers, VARY)
            .filter(|member| !is_ignored(member))
            .collect();
        match HeaderValue::from_bytes(&kept.join(&b", "[..])) {
            Ok(vary) if !vary.is_empty() => headers.insert(VARY, vary),
            _ => headers.remove(VARY),
        };
    }

    /// Points URLs within the origin back at this node, which the viewer can reach. Returns their
    /// targets on this route. `requested` is the target that the origin was sent.
    pub(super) fn rewrite_locations(
        &self,
        request: UpstreamRequest,
        requested: &str,
        told_scheme: Option<&HeaderValue>,
        headers: &mut HeaderMap,
    ) -> Vec<String> {
        let forwarded_host = self.forwarded_host(request.headers).and_then(text);
        let forwarded = forwarded_host.zip(told_scheme.and_then(text));
        let local_target = |url: &str| self.target_for(url, requested, forwarded);
        let mut targets = Vec::new();
        for name in [LOCATION, CONTENT_LOCATION] {
            let Some(target) = headers.get(&name).and_then(text).and_then(local_target) else {
                continue;
            };
            if let Ok(value) = HeaderValue::from_str(&target) {
                headers.insert(name, value);
            }
            targets.push(target);
        }
        targets
    }

    /// The target on this route for a URL on one of its origin's servers.
    pub fn local_target(&self, url: &str) -> Option<String> {
        self.target_for(url, "", None)
    }

    fn target_for(
        &self,
        url: &str,
        requested: &str,
        forwarded: Option<(&str, &str)>,
    ) -> Option<String> {
        let target = self.servers.iter().find_map(|server| {
            let (scheme, authority) = server.base.root().split_once("://")?;
            let names = OriginNames {
                scheme,
                authority,
                base_path: server.base.path(),
                configured_host: self.host.as_ref().and_then(text),
                forwarded,
            };
            names.target_in(url, requested)
        })?;
        Some([self.stripped_prefix.as_str(), &target].concat())
    }

    /// Counts a refusal of the route's own credentials. It is an error if it can mean nothing else:
    /// a 403 is also what S3 gives for a missing object.
    pub(super) async fn judge_refusal(
        &self,
        response: &mut OriginResponse,
        request: UpstreamRequest<'_>,
        is_conditional: bool,
    ) -> Result<(), FetchError> {
        if !self.has_own_authorization() {
            response.refuses_node = response.status == StatusCode::FORBIDDEN
                && self.has_only_own_credentials(request.headers);
            if response.refuses_node {
                self.shared.metrics.origin_credential_refusals.inc();
            }
            return Ok(());
        }
        let mut code = String::new();
        if self.bucket.is_some() {
            code = s3::keep_private(response, request.key).await;
        }
        let is_certain =
            response.status == StatusCode::UNAUTHORIZED || s3::blames_credentials(&code);
        response.refuses_node = is_certain || response.status == StatusCode::FORBIDDEN;
        let metrics = &self.shared.metrics;
        if response.refuses_node {
            metrics.origin_credential_refusals.inc();
            if is_certain || is_conditional {
                metrics.origin_errors.inc();
            }
        }
        if is_certain {
            let cause = format!("it answered {} {code}", response.status.as_u16());
            return Err(FetchError::new(
                ErrorKind::CredentialsRefused,
                cause.trim_end(),
            ));
        }
        Ok(())
    }
}
