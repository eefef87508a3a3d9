//! Puts one request to a route's servers in turn, with its one retry on the last.

use std::time::{Duration, Instant, SystemTime};

use http::header::{CONTENT_LOCATION, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri};
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::sleep;

use super::bodies::{OriginBody, Upload};
use super::server::{Connection, Failure, Server};
use super::{Origin, Reply, UpstreamError, s3};
use crate::config::Balance;
use crate::fetch::Inquiry;
use crate::semantics::forwarding::within_origin;
use crate::semantics::{Key, Timing, is_passing_trouble, retry_after, short_digest};

const MAX_SERVERS_TRIED: usize = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// An origin that asks for a longer pause than this is not asked again; the viewer gets its reply.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(1);

impl Origin {
    /// In the order in which they are tried. Those that are down come last.
    pub(super) fn servers_for(&self, key: &Key) -> Vec<&Server> {
        let mut servers: Vec<_> = self.servers.iter().collect();
        let rank = |server: &Server| short_digest(format!("{} {}", server.base, key.as_str()).as_bytes());
        servers.sort_by_cached_key(|server| {
            (server.health.is_down(), (self.balance == Balance::Hash).then(|| rank(server)))
        });
        servers.truncate(MAX_SERVERS_TRIED);
        servers
    }

    pub(super) async fn exchange(
        &self,
        inquiry: &Inquiry,
        fields: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Reply, UpstreamError> {
        let is_repeatable = body.is_none() && inquiry.method.is_idempotent();
        let (upload, servers) = (Upload::new(body), self.servers_for(&inquiry.key));
        let mut outcome = Err(UpstreamError::Unreachable);
        for (position, server) in servers.iter().enumerate() {
            self.shared.metrics.origin_failovers.inc_by((position > 0).into());
            let has_stand_in = servers.get(position + 1).is_some_and(|next| !next.health.is_down());
            let attempt = match is_repeatable {
                true => self.attempt_twice(server, inquiry, &fields, has_stand_in).await,
                false => self.attempt(server, Connection::New, inquiry, fields.clone(), upload.clone()).await,
            };
            match attempt {
                Ok(reply)
                    if is_repeatable && has_stand_in && matches!(reply.status.as_u16(), 429 | 500 | 502..=504) =>
                {
                    outcome = Ok(reply);
                }
                Ok(reply) => return Ok(reply),
                Err(failure) => {
                    tracing::warn!("{} {} at {}: {failure}", inquiry.method, inquiry.key, server.base.root());
                    let is_silent = failure.error == UpstreamError::TimedOut && is_repeatable && !inquiry.may_block();
                    if failure.is_before_sending() || is_silent {
                        server.health.go_down();
                    }
                    outcome = outcome.map_err(|_| failure.error);
                    let may_go_on = failure.is_before_sending() || (is_repeatable && has_stand_in);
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
        inquiry: &Inquiry,
        fields: &HeaderMap,
        has_stand_in: bool,
    ) -> Result<Reply, Failure> {
        let may_wait = !has_stand_in && !self.shared.troubled.contains_key(&inquiry.key);
        match self.attempt(server, Connection::Kept, inquiry, fields.clone(), Upload::default()).await {
            Err(failure) if failure.error == UpstreamError::Broken => {}
            Ok(reply) if may_wait && is_passing_trouble(reply.status, &reply.fields) => {
                match retry_after(&reply.fields, reply.timing.received).unwrap_or_default() {
                    pause if pause <= MAX_RETRY_PAUSE => sleep(pause.max(RETRY_PAUSE)).await,
                    _ => return Ok(reply),
                }
            }
            outcome => return outcome,
        }
        self.attempt(server, Connection::New, inquiry, fields.clone(), Upload::default()).await
    }

    /// `target` is all that follows the server's host.
    pub(super) fn request(
        &self,
        server: &Server,
        method: Method,
        target: &str,
        fields: HeaderMap,
        upload: Upload,
    ) -> Option<Request<Upload>> {
        let target = if self.bucket.is_some() { &s3::object_path(target) } else { target };
        let mut request = Request::new(upload);
        *request.uri_mut() = Uri::try_from([server.base.root(), target].concat()).ok()?;
        (*request.method_mut(), *request.headers_mut()) = (method, fields);
        self.bucket.iter().try_for_each(|bucket| bucket.sign(&mut request))?;
        Some(request)
    }

    async fn attempt(
        &self,
        server: &Server,
        connection: Connection,
        inquiry: &Inquiry,
        fields: HeaderMap,
        upload: Upload,
    ) -> Result<Reply, Failure> {
        let rest = self.part_of(inquiry.target.as_str()).ok_or(UpstreamError::Unreachable)?;
        let target = [server.base.path(), if rest.starts_with('/') { "" } else { "/" }, rest].concat();
        let request =
            self.request(server, inquiry.method.clone(), &target, fields, upload).ok_or(UpstreamError::Unreachable)?;

        let (metrics, troubled) = (&self.shared.metrics, &self.shared.troubled);
        metrics.origin_requests.inc();
        let (asked, began) = (SystemTime::now(), Instant::now());
        let response = server.send(request, connection, self.patience_for(inquiry)).await;
        let (mut head, body) = response.inspect_err(|_| metrics.origin_errors.inc())?.into_parts();
        if head.status == StatusCode::SWITCHING_PROTOCOLS && !inquiry.is_websocket {
            return Err(UpstreamError::Broken.into());
        }
        server.health.note_reply();
        let is_prompt = inquiry.method == Method::GET && !inquiry.may_block();
        // A body that is still being made comes at the encoder's pace.
        let is_timed = is_prompt && head.status.is_success() && body.size_hint().exact().is_some();
        let timed = is_timed.then(|| server.health.clone());
        timed.iter().for_each(|health| health.rate.lock().add_reply(began.elapsed()));
        if is_prompt {
            server.health.delay.lock().add(began.elapsed());
            metrics.origin_wait.observe(began.elapsed().as_secs_f64());
        }
        if matches!(head.status.as_u16(), 429 | 502..=504) {
            troubled.insert(inquiry.key.clone(), ());
        } else if troubled.contains_key(&inquiry.key) {
            troubled.invalidate(&inquiry.key);
        }
        if self.drops_cookies {
            head.headers.remove(SET_COOKIE);
        }
        let mut reply = Reply {
            status: head.status,
            named: self.localise(server, &mut head.headers),
            fields: head.headers,
            body: OriginBody::new(body, &self.shared, timed),
            timing: Timing { asked, received: SystemTime::now() },
            upgrade: head.extensions.remove(),
        };
        if self.bucket.is_some() {
            s3::keep_private(&mut reply, &inquiry.key).await;
        }
        Ok(reply)
    }

    /// Points a redirect within the origin back at this node, which the viewer can reach. Gives the
    /// targets here that the reply names.
    fn localise(&self, server: &Server, reply: &mut HeaderMap) -> Vec<String> {
        let local =
            |name| Some([&self.stripped, within_origin(reply.get(name)?, &server.roots, server.base.path())?].concat());
        let (location, content) = (local(LOCATION), local(CONTENT_LOCATION));
        reply.extend(
            location
                .as_ref()
                .and_then(|target| Some((LOCATION, HeaderValue::from_str(target).ok()?)))
                .into_iter()
                .collect::<HeaderMap>(),
        );
        location.into_iter().chain(content).collect()
    }
}
