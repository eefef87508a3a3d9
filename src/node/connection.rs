//! Serves one viewer's connection until it ends or overstays a limit.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderValue, Request, Version};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::Node;
use super::activity::{Activity, Stage};
use super::answer::answer;
use super::body::Body;
use super::socket::Socket;

/// The largest head of a request. hyper also stops taking a reply's body while this much is unsent.
const MAX_HEAD: usize = 64 << 10;

pub async fn serve(node: &Node, stream: std::net::TcpStream, viewer: IpAddr, busy: Arc<AtomicUsize>) {
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    let activity = &Arc::new(Activity::new(busy));
    let socket = Socket::new(stream, node.fetcher.store.memory.arena().cloned(), activity.clone());
    let service = service_fn(|request: Request<Incoming>| async move {
        activity.enter(Stage::Answering);
        let is_old = request.version() == Version::HTTP_10;
        let mut response = answer(node, request, viewer, activity.stated_length.load(Relaxed)).await;
        if node.is_draining.load(Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let ends_by_closing = is_old && !response.headers().contains_key(CONTENT_LENGTH);
        match response.body_mut() {
            Body::Whole(_) => activity.enter(Stage::Flushing),
            Body::Stream(streaming) => {
                activity.must_reset.store(ends_by_closing && streaming.left.is_none(), Relaxed);
                streaming.activity = Some(activity.clone());
            }
        }
        Ok::<_, Infallible>(response)
    });
    let mut connection =
        pin!(http1::Builder::new().max_buf_size(MAX_HEAD).serve_connection(TokioIo::new(socket), service));
    // One timer that seldom fires costs less than one for each request.
    let watchdog = async {
        while let Some(left) = activity.time_left(&node.settings.limits) {
            sleep(left).await;
        }
    };
    tokio::select! {
        biased;
        _ = &mut connection => {}
        () = watchdog => {}
    }
}
