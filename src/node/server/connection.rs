//! Finds out what a viewer's connection speaks: TLS or not, and HTTP/1 or HTTP/2.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::conn_state::ConnState;
use super::socket::Socket;
use super::{PROTOCOLS, http1, http2};
use crate::http_cache::forwarding::ClientInfo;
use crate::node::Node;

/// How an HTTP/2 connection begins (RFC 9113 §3.4).
const PREFACE: &[u8; 4] = b"PRI ";
const PEEK_PAUSE: Duration = Duration::from_millis(10);

pub async fn serve(
    node: &Arc<Node>,
    (stream, viewer): (std::net::TcpStream, IpAddr),
    tls: Option<TlsAcceptor>,
    busy: Arc<AtomicUsize>,
) {
    let Ok(stream) = TcpStream::from_std(stream) else {
        return;
    };
    let (activity, client) = (
        Arc::new(ConnState::new(busy)),
        ClientInfo::direct(viewer, tls.is_some()),
    );
    // The rarer ways are boxed, so that an idle connection of the usual kind stays small.
    if let Some(tls) = tls {
        return Box::pin(serve_secure(
            node,
            Socket::new(stream, None, activity.clone()),
            tls,
            client,
            &activity,
        ))
        .await;
    }
    match timeout(node.settings.limits.header_timeout, begins_http2(&stream)).await {
        Ok(Some(true)) => {
            Box::pin(http2::serve(
                node,
                Socket::new(stream, None, activity.clone()),
                client,
                &activity,
            ))
            .await
        }
        Ok(Some(false)) => {
            let arena = node.fetcher.store.memory.arena().cloned();
            http1::serve(
                node,
                Socket::new(stream, arena, activity.clone()),
                client,
                &activity,
            )
            .await;
        }
        Ok(None) | Err(_) => {}
    }
}

/// `None` if the connection ends first.
async fn begins_http2(stream: &TcpStream) -> Option<bool> {
    let mut start = [0; PREFACE.len()];
    loop {
        let count = stream
            .peek(&mut start)
            .await
            .ok()
            .filter(|&count| count > 0)?;
        if count == start.len() || !PREFACE.starts_with(&start[..count]) {
            return Some(start == *PREFACE);
        }
        sleep(PEEK_PAUSE).await;
    }
}

async fn serve_secure(
    node: &Arc<Node>,
    socket: Socket,
    tls: TlsAcceptor,
    client: ClientInfo,
    activity: &Arc<ConnState>,
) {
    match timeout(node.settings.limits.header_timeout, tls.accept(socket)).await {
        Ok(Ok(stream)) if stream.get_ref().1.alpn_protocol() == Some(PROTOCOLS[0]) => {
            http2::serve(node, stream, client, activity).await;
        }
        Ok(Ok(stream)) => http1::serve(node, stream, client, activity).await,
        // A load balancer's check connects and says nothing.
        Ok(Err(cause)) if cause.kind() != std::io::ErrorKind::InvalidData => {}
        Ok(Err(cause)) => {
            node.metrics.handshake_errors.inc();
            tracing::debug!("no TLS with {}: {cause}", client.viewer);
        }
        Err(_) => {}
    }
}
