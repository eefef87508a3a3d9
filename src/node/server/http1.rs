//! Serves an HTTP/1 connection until it ends or overstays a limit.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderValue, Request, Version};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::sleep;

use super::conn_state::{ConnState, Stage};
use super::tracked_io::TrackedIo;
use crate::http_cache::forwarding::ClientInfo;
use crate::node::Node;
use crate::node::body::Body;
use crate::node::handler::handle_request;
use crate::node::validate::MAX_HEAD;

pub async fn serve(
    node: &Arc<Node>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    client: ClientInfo,
    activity: &Arc<ConnState>,
) {
    let tunnel = &Mutex::new(None);
    let service = service_fn(|request: Request<Incoming>| async move {
        activity.enter(Stage::Answering);
        let is_old = request.version() == Version::HTTP_10;
        let mut response =
            handle_request(node, request, client, activity.stated_length.load(Relaxed)).await;
        if let Some(opened) = response.body_mut().take_tunnel() {
            *tunnel.lock() = Some(opened);
        } else if node.is_draining.load(Relaxed) || activity.had_large_headers.load(Relaxed) {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let ends_by_closing = is_old && !response.headers().contains_key(CONTENT_LENGTH);
        match response.body_mut() {
            Body::Stream(streaming) => {
                activity
                    .must_reset
                    .store(ends_by_closing && streaming.left.is_none(), Relaxed);
                streaming.activity = Some(activity.clone());
            }
            _ => activity.enter(Stage::Flushing),
        }
        Ok::<_, Infallible>(response)
    });
    let stream = TokioIo::new(TrackedIo::new(stream, activity.clone()));
    // One timer that seldom fires costs less than one for each request.
    let watchdog = async {
        while let Some(left) = activity.time_left(&node.settings.limits) {
            sleep(left).await;
        }
    };
    tokio::select! {
        biased;
        _ = Builder::new().max_buf_size(MAX_HEAD).serve_connection(stream, service).with_upgrades() => {}
        () = watchdog => {}
    }
    let opened = tunnel.lock().take();
    if let Some(opened) = opened {
        // A drain does not wait for it.
        activity.enter(Stage::Idle);
        Box::pin(opened.carry(node.settings.limits.idle_timeout)).await;
    }
}
