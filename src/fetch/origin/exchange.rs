//! Puts one request to a route's servers in turn, with its one retry on the last.

use std::time::{Duration, Instant, SystemTime};

use http::header::{CONTENT_LOCATION, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri};
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::sleep;

use super::bodies::{OriginBody, Upload};
use super::server::{Connection, Failure, Server};
use super::{Origin, OriginError, OriginResponse, s3};
use crate::config::Balance;
use crate::fetch::CacheRequest;
use crate::http_cache::forwarding::within_origin;
use crate::http_cache::{Key, Timing, is_transient_error, retry_after, short_digest};

const MAX_SERVERS_TRIED: usize = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// An origin that asks for a longer pause than this is not asked again; the viewer gets its response.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(1);

impl Origin {
    /// In the order in which they are tried. Those that are down come last.
    pub(super) fn servers_for(&self, key: &Key) -> Vec<&Server> {
        let mut servers: Vec<_> = self.servers.iter().collect();
        let rank =
            |server: &Server| short_digest(format!("{} {}", server.base, key.as_str()).as_bytes());
        servers.sort_by_cached_key(|server| {
            (
                server.health.is_down(),
                (self.balance == Balance::Hash).then(|| rank(server)),
            )
        });
        servers.truncate(MAX_SERVERS_TRIED);
        servers
    }

    pub(super) async fn exchange(
        &self,
        request: &CacheRequest,
        headers: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<OriginResponse, OriginError> {
        let is_repeatable = body.is_none() && request.method.is_idempotent();
        let (upload, servers) = (Upload::new(body), self.servers_for(&request.key));
        let mut outcome = Err(OriginError::Unreachable);
        for (position, server) in servers.iter().enumerate() {
            self.shared
                .metrics
                .origin_failovers
                .inc_by((position > 0).into());
            let has_failover = servers
                .get(position + 1)
                .is_some_and(|next| !next.health.is_down());
            let attempt = match is_repeatable {
                true => {
                    self.attempt_twice(server, request, &headers, has_failover)
                        .await
                }
                false => {
                    self.attempt(
                        server,
                        Connection::New,
                        request,
                        headers.clone(),
                        upload.clone(),
                    )
                    .await
                }
            };
            match attempt {
                Ok(response)
                    if is_repeatable
                        && has_failover
                        && matches!(response.status.as_u16(), 429 | 500 | 502..=504) =>
                {
                    outcome = Ok(response);
                }
                Ok(response) => return Ok(response),
                Err(failure) => {
                    tracing::warn!(
                        "{} {} at {}: {failure}",
                        request.method,
                        request.key,
                        server.base.root()
                    );
                    let is_silent = failure.error == OriginError::TimedOut
                        && is_repeatable
                        && !request.may_block();
                    if failure.is_before_sending() || is_silent {
                        server.health.go_down();
                    }
                    outcome = outcome.map_err(|_| failure.error);
                    let may_go_on = failure.is_before_sending() || (is_repeatable && has_failover);
                    if !may_go_on {
                        break;
                    }
                }
            }
        }
        outcome
    }

    async fn attempt_twice(
        &self,
        server: &Server,
        request: &CacheRequest,
        headers: &HeaderMap,
        has_failover: bool,
    ) -> Result<OriginResponse, Failure> {
        let may_wait = !has_failover && !self.shared.recent_failures.contains_key(&request.key);
        match self
            .attempt(
                server,
                Connection::Kept,
                request,
                headers.clone(),
                Upload::default(),
            )
            .await
        {
            Err(failure) if failure.error == OriginError::Broken => {}
            Ok(response) if may_wait && is_transient_error(response.status, &response.headers) => {
                match retry_after(&response.headers, response.timing.received).unwrap_or_default() {
                    pause if pause <= MAX_RETRY_PAUSE => sleep(pause.max(RETRY_PAUSE)).await,
                    _ => return Ok(response),
                }
            }
            outcome => return outcome,
        }
        self.attempt(
            server,
            Connection::New,
            request,
            headers.clone(),
            Upload::default(),
        )
        .await
    }

    /// `target` is all that follows the server's host.
    pub(super) fn request(
        &self,
        server: &Server,
        method: Method,
        target: &str,
        headers: HeaderMap,
        upload: Upload,
    ) -> Option<Request<Upload>> {
        let target = if self.bucket.is_some() {
            &s3::object_path(target)
        } else {
            target
        };
        let mut request = Request::new(upload);
        *request.uri_mut() = Uri::try_from([server.base.root(), target].concat()).ok()?;
        (*request.method_mut(), *request.headers_mut()) = (method, headers);
        self.bucket
            .iter()
            .try_for_each(|bucket| bucket.sign(&mut request))?;
        Some(request)
    }

    async fn attempt(
        &self,
        server: &Server,
        connection: Connection,
        request: &CacheRequest,
        headers: HeaderMap,
        upload: Upload,
    ) -> Result<OriginResponse, Failure> {
        let rest = self
            .part_of(request.target.as_str())
            .ok_or(OriginError::Unreachable)?;
        let target = [
            server.base.path(),
            if rest.starts_with('/') { "" } else { "/" },
            rest,
        ]
        .concat();
        let upstream = self
            .request(server, request.method.clone(), &target, headers, upload)
            .ok_or(OriginError::Unreachable)?;

        let (metrics, recent_failures) = (&self.shared.metrics, &self.shared.recent_failures);
        metrics.origin_requests.inc();
        let (asked, began) = (SystemTime::now(), Instant::now());
        let sent = server
            .send(upstream, connection, self.timeout_for(request))
            .await;
        let (mut head, body) = sent
            .inspect_err(|_| metrics.origin_errors.inc())?
            .into_parts();
        if head.status == StatusCode::SWITCHING_PROTOCOLS && !request.is_websocket {
            return Err(OriginError::Broken.into());
        }
        server.health.note_response();
        let is_prompt = request.method == Method::GET && !request.may_block();
        // A body that is still being made comes at the encoder's pace.
        let is_timed = is_prompt && head.status.is_success() && body.size_hint().exact().is_some();
        let timed = is_timed.then(|| server.health.clone());
        timed
            .iter()
            .for_each(|health| health.rate.lock().add_response(began.elapsed()));
        if is_prompt {
            server.health.delay.lock().add(began.elapsed());
            metrics.origin_wait.observe(began.elapsed().as_secs_f64());
        }
        if matches!(head.status.as_u16(), 429 | 502..=504) {
            recent_failures.insert(request.key.clone(), ());
        } else if recent_failures.contains_key(&request.key) {
            recent_failures.invalidate(&request.key);
        }
        if self.drops_cookies {
            head.headers.remove(SET_COOKIE);
        }
        let mut response = OriginResponse {
            status: head.status,
            named: self.localise(server, &mut head.headers),
            headers: head.headers,
            body: OriginBody::new(body, &self.shared, timed),
            timing: Timing {
                asked,
                received: SystemTime::now(),
            },
            upgrade: head.extensions.remove(),
        };
        if self.bucket.is_some() {
            s3::keep_private(&mut response, &request.key).await;
        }
        Ok(response)
    }

    /// Points a redirect within the origin back at this node, which the viewer can reach. Gives the
    /// targets here that the response names.
    fn localise(&self, server: &Server, response: &mut HeaderMap) -> Vec<String> {
        let local = |name| {
            Some(
                [
                    &self.stripped,
                    within_origin(response.get(name)?, &server.roots, server.base.path())?,
                ]
                .concat(),
            )
        };
        let (location, content) = (local(LOCATION), local(CONTENT_LOCATION));
        response.extend(
            location
                .as_ref()
                .and_then(|target| Some((LOCATION, HeaderValue::from_str(target).ok()?)))
                .into_iter()
                .collect::<HeaderMap>(),
        );
        location.into_iter().chain(content).collect()
    }
}
