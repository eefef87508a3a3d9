//! Serves an HTTP/2 connection. A viewer may pause one stream while it reads others, so the
//! timeouts apply to the whole connection: it is closed when no stream has made progress for that
//! long.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{COOKIE, HOST};
use http::{HeaderValue, Method, Request};
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::time::{Instant, sleep, timeout};

use super::coalescing::CoalescingWriter;
use crate::config::Limits;
use crate::http_cache::forwarding::ClientInfo;
use crate::node::body::{Body, BodyAborted};
use crate::node::conn_state::{ConnState, Stage};
use crate::node::handler::handle_request;
use crate::node::state::Node;
use crate::node::validate::MAX_HEADER_BYTES;
use crate::support::BoxedIo;

const MAX_STREAMS: u32 = 128;
/// A body is given to hyper in chunks no larger than this, so that a slow viewer's progress shows.
const MAX_CHUNK: usize = 128 << 10;
/// How long the last chunks have to be sent after GOAWAY.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(5);

/// The progress of all streams of one connection, from which its timeouts are computed.
struct Streams {
    open: AtomicUsize,
    /// How many streams are waiting for this node, and not for the viewer.
    pending: AtomicUsize,
    /// When a stream last made progress, in milliseconds since `began`, plus one. Zero means never.
    last_progress: AtomicU64,
    began: Instant,
}

/// A guard that counts one open stream in [`Streams`].
struct StreamGuard {
    streams: Arc<Streams>,
    body_pending: bool,
}

/// A response body that is split into chunks, and records the progress of its stream.
struct TrackedBody {
    body: Body,
    /// The part of the last frame that hyper has not taken yet.
    rest: Bytes,
    stream: StreamGuard,
}

pub async fn serve(node: &Arc<Node>, io: BoxedIo, client: ClientInfo, conn_state: &ConnState) {
    // The connection counts as busy throughout: a drain ends it with GOAWAY, and waits for that.
    conn_state.enter(Stage::Responding);
    let streams = Arc::new(Streams {
        open: AtomicUsize::new(0),
        pending: AtomicUsize::new(0),
        last_progress: AtomicU64::new(0),
        began: Instant::now(),
    });
    let service = service_fn(|request: Request<Incoming>| {
        let node = node.clone();
        let mut stream = StreamGuard::open(&streams);
        let is_head_request = request.method() == Method::HEAD;
        async move {
            let response = handle_request(&node, as_in_http1(request), client, false).await;
            stream.set_body_pending(false);
            Ok::<_, Infallible>(response.map(|body| TrackedBody {
                body: if is_head_request { Body::EMPTY } else { body },
                rest: Bytes::new(),
                stream,
            }))
        }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEADER_BYTES as u32)
        .max_send_buf_size(MAX_CHUNK);
    let io = TokioIo::new(CoalescingWriter::new(io));
    let mut connection = pin!(builder.serve_connection(io, service));
    let limits = &node.settings.limits;
    let mut shutdown = node.shutdown.subscribe();
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = streams.timed_out(limits, limits.idle_timeout) => {}
        _ = shutdown.wait_for(|&is_shut_down| is_shut_down) => {}
    }
    connection.as_mut().graceful_shutdown();
    if timeout(GOAWAY_TIMEOUT, &mut connection).await.is_err() {
        tokio::select! {
            _ = connection => {}
            () = streams.timed_out(limits, GOAWAY_TIMEOUT) => {}
        }
    }
}

/// Gives a request a Host header and a single Cookie header, as in HTTP/1 (RFC 9113 §8.2.3,
/// §8.3.1).
fn as_in_http1(mut request: Request<Incoming>) -> Request<Incoming> {
    if let Some(host) = request
        .uri()
        .authority()
        .and_then(|authority| authority.as_str().parse().ok())
    {
        request.headers_mut().insert(HOST, host);
    }
    let cookies: Vec<_> = request
        .headers()
        .get_all(COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if cookies.len() > 1
        && let Ok(cookie) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        request.headers_mut().insert(COOKIE, cookie);
    }
    request
}

impl Streams {
    /// Completes when the connection has timed out. `idle_timeout` applies while no stream is open.
    async fn timed_out(&self, limits: &Limits, idle_timeout: Duration) {
        loop {
            let last_progress = self.last_progress.load(Relaxed);
            let limit = if self.pending.load(Relaxed) > 0 {
                Duration::MAX
            } else if self.open.load(Relaxed) > 0 {
                limits.send_timeout
            } else if last_progress == 0 {
                limits.header_timeout
            } else {
                idle_timeout
            };
            let waited = self
                .began
                .elapsed()
                .saturating_sub(Duration::from_millis(last_progress));
            let Some(remaining) = limit.checked_sub(waited) else {
                return;
            };
            sleep(remaining.min(limits.send_timeout).min(idle_timeout)).await;
        }
    }
}

impl StreamGuard {
    fn open(streams: &Arc<Streams>) -> Self {
        streams.open.fetch_add(1, Relaxed);
        streams.pending.fetch_add(1, Relaxed);
        Self {
            streams: streams.clone(),
            body_pending: true,
        }
    }

    /// Records whether the stream is waiting for this node. Every call counts as progress.
    fn set_body_pending(&mut self, body_pending: bool) {
        let streams = &self.streams;
        if body_pending && !self.body_pending {
            streams.pending.fetch_add(1, Relaxed);
        } else if !body_pending && self.body_pending {
            streams.pending.fetch_sub(1, Relaxed);
        }
        self.body_pending = body_pending;
        let now_ms = streams.began.elapsed().as_millis() as u64;
        streams.last_progress.store(now_ms + 1, Relaxed);
    }
}

impl Drop for StreamGuard {
    fn drop(&mut self) {
        self.set_body_pending(false);
        self.streams.open.fetch_sub(1, Relaxed);
    }
}

impl http_body::Body for TrackedBody {
    type Data = Bytes;
    type Error = BodyAborted;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyAborted>>> {
        let Self { body, rest, stream } = &mut *self;
        if rest.is_empty() {
            let polled = Pin::new(body).poll_frame(context);
            stream.set_body_pending(polled.is_pending());
            let Some(frame) = ready!(polled?) else {
                return Poll::Ready(None);
            };
            *rest = frame.into_data().unwrap_or_default();
        } else {
            stream.set_body_pending(false);
        }
        let chunk = rest.split_to(rest.len().min(MAX_CHUNK));
        Poll::Ready(Some(Ok(Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.size_hint().exact() {
            Some(remaining) => SizeHint::with_exact(remaining + self.rest.len() as u64),
            None => SizeHint::new(),
        }
    }
}
