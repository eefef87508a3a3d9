//! Listens, accepts, and serves an axum router with the timers and bounds that `axum::serve` lacks.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

use crate::support::BoxedIo;

/// How long a connection may be idle. Also the time allowed for the request headers.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_CONNECTIONS: usize = 8192;
const MAX_BUFFER: usize = 64 << 10;
const BACKLOG: u32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// `flag` is the setting that names the address.
pub fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit it.
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().with_context(|| format!("cannot listen on {address} ({flag})"))
}

/// The next connection, not yet tied to a thread. Waits and retries while the process is out of
/// file descriptors.
pub async fn accept(listener: &TcpListener) -> (std::net::TcpStream, SocketAddr) {
    let mut reported = false;
    loop {
        let accepted = listener.accept().await;
        match accepted.and_then(|(stream, address)| Ok((stream.into_std()?, address))) {
            Ok(accepted) => return accepted,
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                if !reported {
                    reported = true;
                    tracing::warn!("cannot accept connections for now: {cause}");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// An HTTP/1 server for an axum router, with optional TLS.
#[derive(Clone)]
pub struct Service {
    pub router: Router,
    pub tls: Option<TlsAcceptor>,
}

impl Service {
    /// Serves for ever, giving connections to `threads` in turn.
    pub async fn run(self, listener: TcpListener, threads: Vec<Handle>) {
        self.run_over(listener, threads, |stream| Box::new(stream))
            .await
    }

    /// Like [`Self::run`], but passes each connection's stream through `wrap`.
    pub async fn run_over(
        self,
        listener: TcpListener,
        threads: Vec<Handle>,
        wrap: impl Fn(TcpStream) -> BoxedIo + Clone + Send + 'static,
    ) {
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        for thread in threads.iter().cycle() {
            let permit = permits.clone().acquire_owned().await;
            let (stream, address) = accept(&listener).await;
            let service = self.clone();
            let wrap = wrap.clone();
            thread.spawn(async move {
                let _ = service.serve(stream, address, wrap).await;
                drop(permit);
            });
        }
    }

    async fn serve(
        self,
        stream: std::net::TcpStream,
        address: SocketAddr,
        wrap: impl FnOnce(TcpStream) -> BoxedIo,
    ) -> io::Result<()> {
        // Ends a response that the other side has stopped reading.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(4 * IDLE_TIMEOUT))?;
        let mut stream = wrap(TcpStream::from_std(stream)?);
        if let Some(tls) = &self.tls {
            stream = Box::new(tokio::time::timeout(IDLE_TIMEOUT, tls.accept(stream)).await??);
        }
        serve_http(self.router, stream, address).await
    }
}

async fn serve_http(router: Router, stream: BoxedIo, address: SocketAddr) -> io::Result<()> {
    let service = service_fn(|mut request: http::Request<_>| {
        request.extensions_mut().insert(ConnectInfo(address));
        router.clone().oneshot(request)
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(MAX_BUFFER);
    builder
        .serve_connection(TokioIo::new(stream), service)
        .await
        .map_err(io::Error::other)
}
