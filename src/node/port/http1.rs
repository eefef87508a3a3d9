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

use super::activity::{Activity, Stage};
use super::staged::Staged;
use crate::node::Node;
use crate::node::answer::answer;
use crate::node::body::Body;
use crate::node::screen::MAX_HEAD;
use crate::semantics::forwarding::Sender;

pub async fn serve(
    node: &Arc<Node>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    sender: Sender,
    activity: &Arc<Activity>,
) {
    let tunnel = &Mutex::new(None);
    let service = service_fn(|request: Request<Incoming>| async move {
        activity.enter(Stage::Answering);
        let is_old = request.version() == Version::HTTP_10;
        let mut response = answer(node, request, sender, activity.stated_length.load(Relaxed)).await;
        if let Some(opened) = response.body_mut().take_tunnel() {
            *tunnel.lock() = Some(opened);
        } else if node.is_draining.load(Relaxed) || activity.is_bloated.load(Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let ends_by_closing = is_old && !response.headers().contains_key(CONTENT_LENGTH);
        match response.body_mut() {
            Body::Stream(streaming) => {
                activity.must_reset.store(ends_by_closing && streaming.left.is_none(), Relaxed);
                streaming.activity = Some(activity.clone());
            }
            _ => activity.enter(Stage::Flushing),
        }
        Ok::<_, Infallible>(response)
    });
    let stream = TokioIo::new(Staged::new(stream, activity.clone()));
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
