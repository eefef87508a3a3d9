//! Sends one request to a route's servers, with the retries and failover that `plan::failover` chooses.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::SystemTime;

use http::header::{CONTENT_LENGTH, IF_NONE_MATCH, RANGE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::{Instant, sleep};

use super::body::OriginBody;
use super::client::{Client, Connection};
use super::connection::SharedConnection;
use super::health::Health;
use super::message::{OriginResponse, UpstreamRequest};
use super::redirects::redirect_of;
use super::route::Origin;
use super::server::Server;
use super::upload::Upload;
use crate::http_cache::forwarding::{
    Sharing, X_FORWARDED_PROTO, add_websocket_upgrade, remove_range_and_conditions,
};
use crate::http_cache::{Span, Timing, VaryKey, range_header};
use crate::plan::failover::{Attempt, Next, NextServer};
use crate::plan::{Action, ErrorKind, FetchError};
use crate::telemetry::{Causes, StatusClass};

impl Origin {
    /// Fetches on behalf of every viewer: with the cache's range and conditions in place of the viewer's.
    /// `variant` is that of the object which the response is to continue.
    pub(in crate::fetch) async fn fetch(
        &self,
        request: UpstreamRequest<'_>,
        range: Option<&Span>,
        conditions: HeaderMap,
        variant: Option<&VaryKey>,
    ) -> Result<OriginResponse, FetchError> {
        let mut viewers = Cow::Borrowed(request.headers);
        if let Some(variant) = variant.filter(|variant| !variant.is_empty()) {
            variant.select_in(viewers.to_mut());
        }
        let request = UpstreamRequest {
            headers: &viewers,
            ..request
        };
        let mut headers = self.headers_for(request, Sharing::Shared);
        remove_range_and_conditions(&mut headers);
        headers.remove(CONTENT_LENGTH);
        headers.extend(conditions);
        if let Some(range) = range {
            let range = HeaderValue::try_from(range_header(range));
            headers.insert(RANGE, range.map_err(FetchError::local)?);
        }
        self.exchange_and_follow(request, headers).await
    }

    /// Sends one viewer's request as it is.
    pub(in crate::fetch) async fn forward(
        &self,
        request: UpstreamRequest<'_>,
        body: Option<Incoming>,
    ) -> Result<OriginResponse, FetchError> {
        let mut headers = self.headers_for(request, Sharing::Private);
        match &body {
            // The origin would take the start of the next request for the body that is not sent.
            None => {
                headers.remove(CONTENT_LENGTH);
            }
            Some(body) if body.size_hint().exact().is_none() && !body.is_end_stream() => {
                headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            Some(_) => {}
        }
        if request.is_websocket {
            add_websocket_upgrade(&mut headers);
        }
        match body.filter(|body| !body.is_end_stream()) {
            None => self.exchange_and_follow(request, headers).await,
            body => self.exchange(request, headers, body).await,
        }
    }

    pub(super) async fn exchange(
        &self,
        request: UpstreamRequest<'_>,
        headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<OriginResponse, FetchError> {
        let is_repeatable = body.is_none() && request.method.is_idempotent();
        let upload = Upload::new(body, self.max_body);
        let servers = self.servers_for(request.key);
        let mut position = 0;
        let mut is_retry = false;
        // An error response from an earlier server tells the viewer more than a later server's silence.
        let mut earlier_response = None;
        loop {
            let server = servers[position];
            let attempt = Attempt {
                is_repeatable,
                is_retry,
                next_server: match servers.get(position + 1) {
                    None => NextServer::None,
                    Some(next) if next.health.is_down() => NextServer::Down,
                    Some(_) => NextServer::Up,
                },
                failed_lately: self.shared.recent_failures.contains_key(request.key),
                may_block: request.is_blocking_reload,
            };
            let connection = if is_repeatable && !is_retry {
                Connection::Pooled
            } else {
                Connection::New
            };
            let result = self
                .attempt(server, connection, request, headers.clone(), upload.clone())
                .await;
            let next = match &result {
                Ok(response) => attempt.after_response(
                    response.status,
                    &response.headers,
                    response.timing.received,
                ),
                Err(error) => attempt.after_error(error.kind),
            };
            if let Err(error) = &result
                && !matches!(
                    error.kind,
                    ErrorKind::ViewerUpload | ErrorKind::UploadTooLarge | ErrorKind::Overloaded
                )
                && !matches!(next, Next::Retry(..))
            {
                tracing::warn!(
                    "{} {} at {}: {}",
                    request.method,
                    request.key,
                    server.base.root(),
                    Causes(error)
                );
                if attempt.marks_down(error.kind) {
                    server.health.mark_down();
                }
            }
            let cause = || match &result {
                Ok(response) => format!("{} answered {}", server.base.root(), response.status),
                Err(error) => format!("{}: {}", server.base.root(), Causes(error)),
            };
            match next {
                Next::Done => return result.or_else(|error| earlier_response.ok_or(error)),
                Next::Retry(pause, fallback) => {
                    request
                        .log
                        .because(Some(&cause()))
                        .fall_back(fallback, Action::Retry(pause));
                    drop(result);
                    if !pause.is_zero() {
                        sleep(pause).await;
                    }
                    is_retry = true;
                }
                Next::Failover(fallback) => {
                    request
                        .log
                        .because(Some(&cause()))
                        .fall_back(fallback, "try the next server");
                    self.shared.metrics.origin_failovers.inc();
                    // It must not keep the next request from its permit.
                    earlier_response = result.ok().or(earlier_response);
                    if let Some(response) = &mut earlier_response {
                        response.body.release_permit();
                    }
                    position += 1;
                    is_retry = false;
                }
            }
        }
    }

    async fn attempt(
        &self,
        server: &Server,
        connection: Connection,
        request: UpstreamRequest<'_>,
        headers: HeaderMap,
        upload: Upload,
    ) -> Result<OriginResponse, FetchError> {
        let rewritten = self.rewritten(request.target);
        let rest = self
            .part_of(&rewritten)
            .ok_or_else(|| FetchError::local("the target is outside its route"))?;
        let target = [
            server.base.path(),
            if rest.starts_with('/') { "" } else { "/" },
            rest,
        ]
        .concat();
        let built = self.build_request(server, request.method.clone(), &target, headers, upload);
        let built = built.map_err(|cause| {
            FetchError::local(cause.context("cannot make the origin's request"))
        })?;

        let is_conditional = built.headers().contains_key(IF_NONE_MATCH);
        let told_scheme = built.headers().get(X_FORWARDED_PROTO).cloned();
        let mut response = self
            .send(
                &server.client,
                Some(&server.health),
                built,
                connection,
                request,
            )
            .await?;
        let recent_failures = &self.shared.recent_failures;
        if matches!(response.status.as_u16(), 429 | 502..=504) {
            recent_failures.insert(request.key, ());
        } else {
            recent_failures.remove(request.key);
        }
        if self.redirects.is_some() {
            response.redirect = redirect_of(&response, &[server.base.root(), &target].concat());
        }
        response.named_targets = self.rewrite_locations(
            request,
            &target,
            told_scheme.as_ref(),
            &mut response.headers,
        );
        self.judge_refusal(&mut response, request, is_conditional)
            .await?;
        Ok(response)
    }

    /// Sends one request, and counts it. `health` is that of the server, if it is one of the route's.
    pub(super) async fn send(
        &self,
        client: &Client,
        health: Option<&Arc<Health>>,
        built: Request<Upload>,
        connection: Connection,
        request: UpstreamRequest<'_>,
    ) -> Result<OriginResponse, FetchError> {
        let permit = self.shared.begin_fetch().await?;
        let metrics = &self.shared.metrics;
        metrics.origin_requests.inc();
        let requested = SystemTime::now();
        let began = Instant::now();
        let sent = client
            .send(built, connection, self.timeout_for(request))
            .await;
        if sent
            .as_ref()
            .is_err_and(|error| error.kind.is_origins_fault())
        {
            metrics.origin_errors.inc();
        }
        let (mut head, body) = sent?.into_parts();
        metrics.origin_responses[StatusClass::of(head.status.as_u16())].inc();
        if head.status == StatusCode::SWITCHING_PROTOCOLS && !request.is_websocket {
            return Err(FetchError::new(
                ErrorKind::OriginBroken,
                "it switched protocols unasked",
            ));
        }

        let mut timed = None;
        if let Some(health) = health {
            health.note_response();
            let connection = head.extensions.get::<SharedConnection>();
            let is_reused = connection.is_some_and(SharedConnection::note_response);
            // The delay of a loop would grow with every wait that is based on it.
            let is_loop = head.status == StatusCode::LOOP_DETECTED;
            if request.method == Method::GET && !request.is_blocking_reload && !is_loop {
                let wait = began.elapsed();
                health.note_delay(wait, is_reused);
                metrics.origin_wait.observe(wait.as_secs_f64());
                // A body of unknown length may still be being made, and then comes at the encoder's pace.
                if head.status.is_success() && body.size_hint().exact().is_some() {
                    health.rate.lock().add_response(wait);
                    timed = Some(health.clone());
                }
            }
        }
        self.remove_private_headers(&mut head.headers);
        self.remove_ignored_vary(&mut head.headers);
        let body = OriginBody::new(&mut head, body, &self.shared, self.timeout(), timed, permit);
        Ok(OriginResponse {
            status: head.status,
            headers: head.headers,
            body,
            timing: Timing {
                requested,
                received: SystemTime::now(),
            },
            named_targets: Vec::new(),
            redirect: None,
            refuses_node: false,
            upgrade: head.extensions.remove(),
        })
    }
}
