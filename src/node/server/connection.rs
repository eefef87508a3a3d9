//! Detects the protocol of a viewer's connection: TLS or not, and HTTP/1 or HTTP/2.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::socket::Socket;
use super::{http1, http2};
use crate::http_cache::forwarding::ClientInfo;
use crate::node::conn_state::ConnState;
use crate::node::state::Node;
use crate::store::ZeroCopy;

/// The protocols that the TLS port offers by ALPN.
pub const PROTOCOLS: [&[u8]; 2] = [b"h2", b"http/1.1"];
/// How an HTTP/2 connection begins (RFC 9113 §3.4).
const PREFACE: &[u8; 4] = b"PRI ";
const PEEK_INTERVAL: Duration = Duration::from_millis(10);

pub async fn serve(
    node: &Arc<Node>,
    stream: std::net::TcpStream,
    viewer: IpAddr,
    tls: Option<TlsAcceptor>,
    busy: Arc<AtomicUsize>,
) {
    let Ok(stream) = TcpStream::from_std(stream) else {
        return;
    };
    let conn_state = Arc::new(ConnState::new(busy));
    let mut client = ClientInfo::direct(viewer, tls.is_some());
    // The rarer protocols are boxed, so that the future of a plain HTTP/1 connection stays small.
    if let Some(tls) = tls {
        let socket = Socket::new(stream, None, conn_state.clone());
        return Box::pin(serve_tls(node, socket, tls, client, &conn_state)).await;
    }
    match timeout(node.settings.limits.header_timeout, begins_http2(&stream)).await {
        Ok(Some(true)) => {
            let socket = Socket::new(stream, None, conn_state.clone());
            Box::pin(http2::serve(node, Box::new(socket), client, &conn_state)).await;
        }
        Ok(Some(false)) => {
            let zero_copy = ZeroCopy::new(&node.fetcher.store.memory);
            let socket = Socket::new(stream, Some(zero_copy), conn_state.clone());
            client.is_plain_http1 = true;
            http1::serve(node, socket, client, &conn_state).await;
        }
        Ok(None) | Err(_) => {}
    }
}

/// Tells whether the connection begins with the HTTP/2 preface, or `None` if it ends first.
async fn begins_http2(stream: &TcpStream) -> Option<bool> {
    let mut start = [0; PREFACE.len()];
    loop {
        let count = stream.peek(&mut start).await.ok()?;
        if count == 0 {
            return None;
        }
        if count == start.len() || !PREFACE.starts_with(&start[..count]) {
            return Some(start == *PREFACE);
        }
        sleep(PEEK_INTERVAL).await;
    }
}

async fn serve_tls(
    node: &Arc<Node>,
    socket: Socket,
    tls: TlsAcceptor,
    client: ClientInfo,
    conn_state: &Arc<ConnState>,
) {
    match timeout(node.settings.limits.header_timeout, tls.accept(socket)).await {
        Ok(Ok(stream)) if stream.get_ref().1.alpn_protocol() == Some(PROTOCOLS[0]) => {
            http2::serve(node, Box::new(stream), client, conn_state).await;
        }
        Ok(Ok(stream)) => http1::serve(node, stream, client, conn_state).await,
        // A load balancer's health check connects and sends nothing, which is no handshake error.
        Ok(Err(cause)) if cause.kind() != std::io::ErrorKind::InvalidData => {}
        Ok(Err(cause)) => {
            node.metrics.handshake_errors.inc();
            tracing::debug!("the TLS handshake with {} failed: {cause}", client.viewer);
        }
        Err(_) => {}
    }
}
