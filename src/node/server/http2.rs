//! Serves an HTTP/2 connection. A viewer may pause one stream while it reads others, so the limits
//! apply to the connection: it ends when no stream has moved for their time.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{COOKIE, HOST};
use http::{HeaderValue, Method, Request};
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{sleep, timeout};

use super::coalescing::CoalescingWriter;
use super::conn_state::{ConnState, Stage};
use crate::config::Limits;
use crate::http_cache::forwarding::ClientInfo;
use crate::node::Node;
use crate::node::body::{Body, BodyAborted};
use crate::node::handler::handle_request;
use crate::node::validate::MAX_HEAD;

const MAX_STREAMS: u32 = 128;
/// A body is handed over in pieces no larger than this, so that a slow viewer is seen to move.
const PIECE: usize = 128 << 10;
/// After GOAWAY, how long the last pieces have to leave.
const FAREWELL: Duration = Duration::from_secs(5);

struct Streams {
    open: AtomicUsize,
    /// Those that wait for this node, not for the viewer.
    starved: AtomicUsize,
    /// When one last moved, in milliseconds since `began`, plus one.
    moved: AtomicU64,
    began: Instant,
}

struct Stream {
    streams: Arc<Streams>,
    body_pending: bool,
}

struct Paced {
    body: Body,
    rest: Bytes,
    stream: Stream,
}

pub async fn serve(
    node: &Arc<Node>,
    io: impl AsyncRead + AsyncWrite + Unpin,
    client: ClientInfo,
    activity: &ConnState,
) {
    // It counts as busy throughout: a drain ends it with GOAWAY, and waits for that.
    activity.enter(Stage::Answering);
    let (open, starved, moved) = Default::default();
    let streams = Arc::new(Streams {
        open,
        starved,
        moved,
        began: Instant::now(),
    });
    let service = service_fn(|request: Request<Incoming>| {
        let (node, stream, is_head_request) = (
            node.clone(),
            Stream::open(&streams),
            request.method() == Method::HEAD,
        );
        async move {
            let response = handle_request(&node, as_in_http1(request), client, false).await;
            let mut paced = Paced {
                body: Body::EMPTY,
                rest: Bytes::new(),
                stream,
            };
            paced.stream.set_body_pending(false);
            Ok::<_, Infallible>(response.map(|body| {
                if is_head_request {
                    paced
                } else {
                    Paced { body, ..paced }
                }
            }))
        }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD as u32)
        .max_send_buf_size(PIECE);
    let (mut connection, limits) = (
        pin!(builder.serve_connection(TokioIo::new(CoalescingWriter::new(io)), service)),
        &node.settings.limits,
    );
    let mut door = node.shutdown.subscribe();
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = streams.overstay(limits, limits.idle_timeout) => {}
        _ = door.wait_for(|&is_closed| is_closed) => {}
    }
    connection.as_mut().graceful_shutdown();
    if timeout(FAREWELL, &mut connection).await.is_err() {
        tokio::select! {
            _ = connection => {}
            () = streams.overstay(limits, FAREWELL) => {}
        }
    }
}

/// Gives a request its Host, and one Cookie header (RFC 9113 §8.2.3, §8.3.1).
fn as_in_http1(mut request: Request<Incoming>) -> Request<Incoming> {
    if let Some(host) = request
        .uri()
        .authority()
        .and_then(|authority| authority.as_str().parse().ok())
    {
        request.headers_mut().insert(HOST, host);
    }
    let crumbs: Vec<_> = request
        .headers()
        .get_all(COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if crumbs.len() > 1
        && let Ok(cookie) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))
    {
        request.headers_mut().insert(COOKIE, cookie);
    }
    request
}

impl Streams {
    /// Ends when a limit has been passed. `idle` is the limit while no stream is open.
    async fn overstay(&self, limits: &Limits, idle: Duration) {
        loop {
            let moved = self.moved.load(Relaxed);
            let limit = match () {
                () if self.starved.load(Relaxed) > 0 => Duration::MAX,
                () if self.open.load(Relaxed) > 0 => limits.send_timeout,
                () if moved == 0 => limits.header_timeout,
                () => idle,
            };
            let still = self
                .began
                .elapsed()
                .saturating_sub(Duration::from_millis(moved));
            let Some(left) = limit.checked_sub(still) else {
                return;
            };
            sleep(left.min(limits.send_timeout).min(idle)).await;
        }
    }
}

impl Stream {
    fn open(streams: &Arc<Streams>) -> Self {
        streams.open.fetch_add(1, Relaxed);
        streams.starved.fetch_add(1, Relaxed);
        Self {
            streams: streams.clone(),
            body_pending: true,
        }
    }

    fn set_body_pending(&mut self, body_pending: bool) {
        let Streams {
            starved,
            moved,
            began,
            ..
        } = &*self.streams;
        match (
            std::mem::replace(&mut self.body_pending, body_pending),
            body_pending,
        ) {
            (false, true) => drop(starved.fetch_add(1, Relaxed)),
            (true, false) => drop(starved.fetch_sub(1, Relaxed)),
            _ => {}
        }
        moved.store(began.elapsed().as_millis() as u64 + 1, Relaxed);
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.set_body_pending(false);
        self.streams.open.fetch_sub(1, Relaxed);
    }
}

impl http_body::Body for Paced {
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
        Poll::Ready(Some(Ok(Frame::data(rest.split_to(rest.len().min(PIECE))))))
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.body
            .size_hint()
            .exact()
            .map_or_else(SizeHint::new, |left| {
                SizeHint::with_exact(left + self.rest.len() as u64)
            })
    }
}
