//! Serves an HTTP/1 connection until it ends or times out.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderValue, Request, Version};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::unconstrained;
use tokio::time::sleep;

use super::tracked_io::TrackedIo;
use crate::config::Limits;
use crate::http_cache::forwarding::ClientInfo;
use crate::node::body::Body;
use crate::node::conn_state::{ConnState, Stage};
use crate::node::handler::handle_request;
use crate::node::state::Node;
use crate::node::validate::MAX_HEADER_BYTES;

pub async fn serve(
    node: &Arc<Node>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    client: ClientInfo,
    conn_state: &Arc<ConnState>,
) {
    let tunnel = &Mutex::new(None);
    let service = service_fn(|request: Request<Incoming>| async move {
        conn_state.enter(Stage::Responding);
        let is_http10 = request.version() == Version::HTTP_10;
        let had_content_length = conn_state.had_content_length.load(Relaxed);
        let mut response = handle_request(node, request, client, had_content_length).await;
        if let Some(opened) = response.body_mut().take_tunnel() {
            *tunnel.lock() = Some(opened);
        } else if node.is_draining.load(Relaxed) || conn_state.had_large_headers.load(Relaxed) {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let ends_by_closing = is_http10 && !response.headers().contains_key(CONTENT_LENGTH);
        match response.body_mut() {
            Body::Stream(streaming) => {
                conn_state
                    .must_reset
                    .store(ends_by_closing && streaming.remaining.is_none(), Relaxed);
                *conn_state.progress.lock() = streaming.progress.clone();
                streaming.conn_state = Some(conn_state.clone());
            }
            _ => conn_state.enter(Stage::Flushing),
        }
        Ok::<_, Infallible>(response)
    });
    let stream = TokioIo::new(TrackedIo::new(stream, conn_state.clone()));
    let connection = Builder::new()
        .max_buf_size(MAX_HEADER_BYTES)
        // Some set-top boxes look for `Content-Length` in just that case.
        .title_case_headers(true)
        .serve_connection(stream, service)
        .with_upgrades();
    tokio::select! {
        biased;
        _ = connection => {}
        () = timed_out(conn_state, &node.settings.limits) => {}
    }
    let opened = tunnel.lock().take();
    if let Some(opened) = opened {
        // A tunnel counts as idle, so that a drain does not wait for it.
        conn_state.enter(Stage::Idle);
        Box::pin(opened.run()).await;
    }
}

/// Ends when the connection has timed out. One timer that seldom fires costs less than one for each
/// request.
async fn timed_out(conn_state: &ConnState, limits: &Limits) {
    while let Some(delay) = conn_state.next_timeout_check(limits) {
        let mut timer = pin!(sleep(delay));
        let mut is_registered = false;
        // The connection's task keeps its waker, so the timer need not be polled with each request.
        poll_fn(|context| {
            if is_registered && !timer.is_elapsed() {
                return Poll::Pending;
            }
            is_registered = true;
            pin!(unconstrained(timer.as_mut())).poll(context)
        })
        .await;
    }
}
