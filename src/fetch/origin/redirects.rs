//! Follows an origin's redirects to the hosts that the route lists. Every request begins at the
//! origin, so that it judges each viewer, and a link that has expired is never used again.

use std::time::Duration;

use http::header::LOCATION;
use http::{HeaderMap, HeaderValue, Method, Request};
use tokio::time::timeout;
use url::{Position, Url};

use super::client::Connection;
use super::message::{OriginResponse, UpstreamRequest};
use super::redirect_hosts::RedirectHosts;
use super::route::Origin;
use super::s3::remove_store_headers;
use super::upload::Upload;
use crate::http_cache::redirect::{
    headers_for_storage, is_followable, merge, qualify_etag, unqualify_conditions,
};
use crate::plan::failover::needs_new_link;
use crate::plan::{ErrorKind, FetchError};
use crate::telemetry::{Causes, Fallback};

const MAX_REDIRECTS: usize = 5;
/// How long a redirect's body is awaited, so that its connection can be kept.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(10);

/// The URL that a response to a request for `requested` redirects to.
pub(super) fn redirect_of(response: &OriginResponse, requested: &str) -> Option<Url> {
    if !is_followable(response.status) {
        return None;
    }
    let location = str::from_utf8(response.headers.get(LOCATION)?.as_bytes()).ok()?;
    Url::parse(requested).ok()?.join(location).ok()
}

impl Origin {
    /// Sends a request with no body to the origin, and on to where it redirects.
    pub(super) async fn exchange_and_follow(
        &self,
        request: UpstreamRequest<'_>,
        headers: HeaderMap,
    ) -> Result<OriginResponse, FetchError> {
        let is_read = request.method == Method::GET || request.method == Method::HEAD;
        let Some(redirects) = self
            .redirects
            .as_ref()
            .filter(|_| is_read && !request.is_websocket)
        else {
            return self.exchange(request, headers, None).await;
        };
        let mut connection = Connection::Pooled;
        loop {
            let response = self.exchange(request, headers.clone(), None).await?;
            if response.redirect.is_none() {
                return Ok(response);
            }
            let followed =
                Box::pin(self.follow(redirects, response, request, &headers, connection)).await;
            let (outcome, cause) = match &followed {
                Ok(response) => (
                    Ok(response.status),
                    format!("it answered {}", response.status),
                ),
                Err(error) => (Err(error.kind), Causes(error).to_string()),
            };
            if connection == Connection::New || !needs_new_link(outcome) {
                if followed.is_err() {
                    tracing::warn!(
                        "{} {} after a redirect: {cause}",
                        request.method,
                        request.key
                    );
                }
                return followed;
            }
            let log = request.log.because(Some(&cause));
            log.fall_back(Fallback::RedirectRenewed, "ask the origin again");
            connection = Connection::New;
        }
    }

    /// `headers` are those that the origin was sent.
    async fn follow(
        &self,
        redirects: &RedirectHosts,
        mut response: OriginResponse,
        request: UpstreamRequest<'_>,
        headers: &HeaderMap,
        connection: Connection,
    ) -> Result<OriginResponse, FetchError> {
        let requested = response.timing.requested;
        for count in 0.. {
            let Some(url) = response.redirect.take() else {
                break;
            };
            let Some(client) = redirects.client_for(&url) else {
                self.leave_to_viewer(&url, &mut response, request, count > 0);
                break;
            };
            if count == MAX_REDIRECTS {
                return Err(ErrorKind::TooManyRedirects.into());
            }
            let drained = async { while let Ok(Some(_)) = response.body.next().await {} };
            let _ = timeout(DRAIN_TIMEOUT, drained).await;
            response.body.discard();

            let address = &url[..Position::AfterQuery];
            let mut built = Request::new(Upload::default());
            *built.uri_mut() = address
                .parse()
                .map_err(|cause| FetchError::new(ErrorKind::OriginBroken, cause))?;
            *built.method_mut() = request.method.clone();
            // Once another host has had a say, not even the origin gets the credentials again.
            *built.headers_mut() = if count == 0 && self.is_own_host(&url) {
                headers.clone()
            } else {
                headers_for_storage(headers)
            };
            unqualify_conditions(built.headers_mut(), url.path());
            let mut next = self.send(&client, None, built, connection, request).await?;
            next.redirect = redirect_of(&next, address);
            qualify_etag(&mut next.headers, url.path());
            remove_store_headers(&mut next.headers);
            merge(request.headers, &response.headers, &mut next.headers);
            next.timing.requested = requested;
            response = next;
        }
        Ok(response)
    }

    fn is_own_host(&self, url: &Url) -> bool {
        let root = &url[..Position::BeforePath];
        self.servers.iter().any(|server| {
            server
                .base
                .without_default_port()
                .eq_ignore_ascii_case(root)
        })
    }

    /// `is_from_storage` says that the Location may be relative to a host that the viewer has not seen.
    fn leave_to_viewer(
        &self,
        url: &Url,
        response: &mut OriginResponse,
        request: UpstreamRequest,
        is_from_storage: bool,
    ) {
        let location = self
            .local_target(url.as_str())
            .unwrap_or_else(|| url.to_string());
        if is_from_storage && let Ok(location) = HeaderValue::try_from(location) {
            response.headers.insert(LOCATION, location);
        }
        if !self.is_own_host(url) {
            let cause = format!(
                "it names {:?}",
                &url[Position::BeforeHost..Position::AfterPort]
            );
            let log = request.log.because(Some(&cause));
            log.fall_back(
                Fallback::RedirectUnlisted,
                "pass the redirect to the viewer",
            );
        }
    }
}
