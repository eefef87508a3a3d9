//! Accepts viewers' connections, up to the limit, and assigns them to the workers in turn.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::connection;
use super::workers::Worker;
use crate::node::state::Node;
use crate::support::spawn;
use crate::wire::accept;

/// Descriptors for listeners, peers, the disk and rejected connections.
const RESERVED_DESCRIPTORS: u64 = 256;
const MAX_OPEN_FILES: u64 = 4096;
const MAX_LINGERING_REJECTIONS: usize = 64;
const REJECTION_LINGER: Duration = Duration::from_millis(250);
const REJECTION: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\ncache-control: no-store\r\n\
    connection: close\r\ncontent-type: text/plain\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

/// Raises the limit on descriptors, and returns the number of connections and of open cache files
/// that fit under it. Each connection may need a second descriptor for the origin.
pub fn fit_descriptors(wanted: u32, has_disk: bool) -> (u32, usize) {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((u64::MAX, u64::MAX));
    let files = if has_disk {
        MAX_OPEN_FILES.min(hard / 8)
    } else {
        0
    };
    let needed = (2 * u64::from(wanted) + RESERVED_DESCRIPTORS + files)
        .min(hard)
        .max(soft);
    let limit = if setrlimit(Resource::RLIMIT_NOFILE, needed, hard).is_ok() {
        needed
    } else {
        soft
    };
    let fitting = (limit.saturating_sub(RESERVED_DESCRIPTORS + files) / 2)
        .max(limit / 4)
        .min(wanted.into()) as u32;
    if fitting < wanted {
        tracing::info!(
            "accepting at most {fitting} connections, since the limit on open files is {limit}"
        );
    }
    (fitting, files as usize)
}

pub async fn accept_viewers(
    node: Arc<Node>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    workers: Vec<Worker>,
) {
    // Accepted sockets inherit TCP_USER_TIMEOUT from the listener.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&listener)
        .set_tcp_user_timeout(Some(node.settings.limits.send_timeout));
    let lingering = Arc::new(Semaphore::new(MAX_LINGERING_REJECTIONS));
    for worker in workers.iter().cycle() {
        let (stream, viewer) = accept(&listener).await;
        if node.metrics.connections.get() >= i64::from(node.settings.limits.max_connections) {
            node.metrics.connections_refused.inc();
            if tls.is_none() {
                reject(stream, &lingering);
            }
            continue;
        }
        node.metrics.connections.inc();
        let node = node.clone();
        let tls = tls.clone();
        let busy = worker.busy.clone();
        worker.runtime.spawn(async move {
            connection::serve(&node, stream, viewer.ip(), tls, busy).await;
            node.metrics.connections.dec();
        });
    }
}

/// Sends a 503, then lingers to read the request before closing. Closing a socket with unread data
/// resets the connection, which can discard the 503.
fn reject(mut stream: TcpStream, lingering: &Arc<Semaphore>) {
    let _ = stream
        .write(REJECTION)
        .and_then(|_| stream.shutdown(Shutdown::Write));
    let permit = lingering.clone().try_acquire_owned();
    spawn(async move {
        if permit.is_ok() {
            tokio::time::sleep(REJECTION_LINGER).await;
        }
        let _ = stream.read(&mut [0; 8192]);
    });
}
