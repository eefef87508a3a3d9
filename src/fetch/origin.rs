//! Requests to the origin, with their deadlines and their one retry.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, RANGE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::inquiry::Inquiry;
use crate::config::{BaseUrl, Limits};
use crate::overlay::OriginDelay;
use crate::semantics::forwarding::{Audience, Identity, localise_redirect, remove_selectors};
use crate::semantics::{Key, Span, Timing, is_passing_trouble, retry_after};
use crate::telemetry::{Causes, FetchMetrics};
use crate::wire::tls;

/// Also the largest head that the origin may send.
const READ_BUFFER: usize = 128 << 10;
const MAX_FIELDS: usize = 200;
const POOL_IDLE: Duration = Duration::from_secs(30);
const MAX_IDLE_CONNECTIONS: usize = 256;
const MAX_TROUBLED_BYTES: u64 = 1 << 20;
const TROUBLE_MEMORY: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// An origin that asks for a longer pause than this is not asked again; the viewer gets its reply.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UpstreamError {
    #[error("the origin cannot be reached")]
    Unreachable,
    #[error("the origin's reply is cut or malformed")]
    Broken,
    #[error("the origin did not answer in time")]
    TimedOut,
    #[error("the origin answered {0}")]
    Trouble(StatusCode),
}

type Connector = HttpsConnector<HttpConnector>;

pub struct Origin {
    pub base: BaseUrl,
    pub identity: Identity,
    pub(super) patience: Duration,
    pub(super) delay: Mutex<OriginDelay>,
    connector: Connector,
    /// One pool a thread, so that a reply's bytes stay on the thread that asked.
    pooled: ThreadLocal<Client<Connector, Upload>>,
    /// For a request that cannot be repeated, or is being repeated: a kept connection may have closed.
    unpooled: Client<Connector, Upload>,
    /// The keys whose last reply was 429 or 502 to 504. Trouble that has lasted is not retried, which
    /// would double the load on an origin that is failing.
    troubled: Cache<Key, ()>,
    metrics: FetchMetrics,
}

pub(super) struct Reply {
    pub status: StatusCode,
    pub fields: HeaderMap,
    pub body: OriginBody,
    pub timing: Timing,
}

pub(super) struct OriginBody {
    body: Incoming,
    patience: Duration,
    received: prometheus::IntCounter,
    errors: prometheus::IntCounter,
}

/// A viewer's body on its way up. It signals each step, so that a long upload is not taken for silence.
struct Upload(Option<(Incoming, Arc<Notify>)>);

fn client(connector: Connector, idle_connections: usize) -> Client<Connector, Upload> {
    let mut builder = Client::builder(TokioExecutor::new());
    builder.pool_timer(TokioTimer::new()).pool_idle_timeout(POOL_IDLE).pool_max_idle_per_host(idle_connections);
    builder.http1_max_buf_size(READ_BUFFER).http1_max_headers(MAX_FIELDS).build(connector)
}

impl Origin {
    pub fn new(base: BaseUrl, identity: Identity, limits: &Limits, metrics: FetchMetrics) -> anyhow::Result<Self> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(limits.connect_timeout));
        let secure = HttpsConnectorBuilder::new().with_tls_config(tls::client_config(None)?);
        let connector = secure.https_or_http().enable_http1().wrap_connector(tcp);
        let (unpooled, patience) = (client(connector.clone(), 0), limits.origin_timeout);
        let (delay, pooled) = Default::default();
        let troubled =
            Cache::builder().weigher(|key: &Key, ()| 200 + key.as_str().len() as u32).max_capacity(MAX_TROUBLED_BYTES);
        let troubled = troubled.eviction_policy(EvictionPolicy::lru()).time_to_live(TROUBLE_MEMORY).build();
        Ok(Self { base, identity, patience, delay, connector, pooled, unpooled, troubled, metrics })
    }

    /// Asks on behalf of every viewer: with the cache's range and conditions in place of the viewer's.
    pub(super) async fn ask(
        &self,
        inquiry: &Inquiry,
        range: Option<&Span>,
        conditions: HeaderMap,
    ) -> Result<Reply, UpstreamError> {
        let mut fields = self.identity.upstream_fields(&inquiry.fields, inquiry.viewer, Audience::Anyone);
        remove_selectors(&mut fields);
        fields.remove(CONTENT_LENGTH);
        fields.extend(conditions);
        let range = range.and_then(|span| HeaderValue::try_from(format!("bytes={}-{}", span.start, span.end - 1)).ok());
        fields.extend(range.map(|range| (RANGE, range)));
        self.exchange(inquiry, fields, None).await
    }

    /// Sends one viewer's request as it is.
    pub(super) async fn forward(&self, inquiry: &Inquiry, body: Option<Incoming>) -> Result<Reply, UpstreamError> {
        let mut fields = self.identity.upstream_fields(&inquiry.fields, inquiry.viewer, Audience::OneViewer);
        if body.as_ref().is_some_and(|body| body.size_hint().exact().is_none()) {
            fields.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        self.exchange(inquiry, fields, body.filter(|body| !body.is_end_stream())).await
    }

    /// How long the origin may take over a request's head.
    pub(super) fn patience_for(&self, inquiry: &Inquiry) -> Duration {
        if inquiry.may_block() { 2 * self.patience } else { self.patience }
    }

    async fn exchange(
        &self,
        inquiry: &Inquiry,
        fields: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Reply, UpstreamError> {
        if body.is_none() && inquiry.method.is_idempotent() {
            let was_troubled = self.troubled.contains_key(&inquiry.key);
            let pooled = self.pooled.get_or(|| client(self.connector.clone(), MAX_IDLE_CONNECTIONS));
            match self.attempt(pooled, inquiry, fields.clone(), None).await {
                Err((UpstreamError::Broken, _)) => {}
                Ok(reply) if !was_troubled && is_passing_trouble(reply.status, &reply.fields) => {
                    match retry_after(&reply.fields, reply.timing.received).unwrap_or_default() {
                        pause if pause <= MAX_RETRY_PAUSE => sleep(pause.max(RETRY_PAUSE)).await,
                        _ => return Ok(reply),
                    }
                }
                outcome => return outcome.map_err(|failure| report(inquiry, failure)),
            }
        }
        self.attempt(&self.unpooled, inquiry, fields, body).await.map_err(|failure| report(inquiry, failure))
    }

    async fn attempt(
        &self,
        client: &Client<Connector, Upload>,
        inquiry: &Inquiry,
        fields: HeaderMap,
        body: Option<Incoming>,
    ) -> Result<Reply, Failure> {
        let uri = Uri::try_from(format!("{}{}", self.base, inquiry.target))
            .map_err(|_| (UpstreamError::Unreachable, None))?;
        let progress = Arc::new(Notify::new());
        let mut request = Request::new(Upload(body.map(|body| (body, progress.clone()))));
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (inquiry.method.clone(), uri, fields);

        self.metrics.origin_requests.inc();
        let (asked, began) = (SystemTime::now(), Instant::now());
        let response = await_head(client.request(request), &progress, self.patience_for(inquiry)).await;
        let (mut head, body) = response.inspect_err(|_| self.metrics.origin_errors.inc())?.into_parts();
        if inquiry.method == Method::GET && !inquiry.may_block() {
            self.delay.lock().add(began.elapsed());
        }
        if matches!(head.status.as_u16(), 429 | 502..=504) {
            self.troubled.insert(inquiry.key.clone(), ());
        } else if self.troubled.contains_key(&inquiry.key) {
            self.troubled.invalidate(&inquiry.key);
        }
        localise_redirect(&mut head.headers, self.base.as_str(), self.base.path());
        let (received, errors) = (self.metrics.origin_bytes.clone(), self.metrics.origin_errors.clone());
        let body = OriginBody { body, patience: self.patience, received, errors };
        Ok(Reply {
            status: head.status,
            fields: head.headers,
            body,
            timing: Timing { asked, received: SystemTime::now() },
        })
    }
}

type Failure = (UpstreamError, Option<legacy::Error>);

async fn await_head(
    sent: legacy::ResponseFuture,
    progress: &Notify,
    patience: Duration,
) -> Result<Response<Incoming>, Failure> {
    let mut sent = pin!(sent);
    loop {
        tokio::select! {
            biased;
            response = &mut sent => return response.map_err(|cause| (classify(&cause), Some(cause))),
            waited = timeout(patience, progress.notified()) => waited.map_err(|_| (UpstreamError::TimedOut, None))?,
        }
    }
}

fn classify(error: &legacy::Error) -> UpstreamError {
    let mut causes = std::iter::successors(Some(error as &dyn std::error::Error), |&cause| cause.source());
    let timed_out = |cause: &std::io::Error| cause.kind() == std::io::ErrorKind::TimedOut;
    match error.is_connect() {
        true if causes.any(|cause| cause.downcast_ref().is_some_and(timed_out)) => UpstreamError::TimedOut,
        true => UpstreamError::Unreachable,
        false => UpstreamError::Broken,
    }
}

fn report(inquiry: &Inquiry, (error, cause): Failure) -> UpstreamError {
    match cause {
        Some(cause) => tracing::warn!("{} {}: {error}: {}", inquiry.method, inquiry.key, Causes(&cause)),
        None => tracing::warn!("{} {}: {error}", inquiry.method, inquiry.key),
    }
    error
}

impl OriginBody {
    /// The next bytes, or `None` at the end that the origin meant.
    pub async fn next(&mut self) -> Result<Option<Bytes>, UpstreamError> {
        let error = loop {
            match timeout(self.patience, self.body.frame()).await {
                Ok(None) => return Ok(None),
                Ok(Some(Ok(frame))) => {
                    if let Some(bytes) = frame.into_data().ok().filter(|bytes| !bytes.is_empty()) {
                        self.received.inc_by(bytes.len() as u64);
                        return Ok(Some(bytes));
                    }
                }
                Ok(Some(Err(_))) => break UpstreamError::Broken,
                Err(_) => break UpstreamError::TimedOut,
            }
        };
        self.errors.inc();
        Err(error)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some((body, progress)) = &mut self.0 else { return Poll::Ready(None) };
        let frame = std::task::ready!(Pin::new(body).poll_frame(context));
        progress.notify_one();
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(body, _)| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |(body, _)| body.size_hint())
    }
}
