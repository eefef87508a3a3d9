//! An HTTP/1 client for one host, with its idle connections.

use std::error::Error;
use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper_rustls::{FixedServerNameResolver, HttpsConnectorBuilder};
use hyper_util::client::legacy;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use nix::errno::Errno;
use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use thread_local::ThreadLocal;
use tokio::time::Instant;

use super::connection::{Connector, Dialer, IDLE_TIMEOUT};
use super::upload::Upload;
use crate::plan::{ErrorKind, FetchError};

/// Also the most header bytes that the origin may send.
const READ_BUFFER: usize = 128 << 10;
const MAX_HEADERS: usize = 200;
const MAX_IDLE_CONNECTIONS: usize = 256;
/// The errors of `connect` that mean that this node has run out of something.
const EXHAUSTION: [Errno; 4] = [Errno::EMFILE, Errno::ENFILE, Errno::ENOBUFS, Errno::ENOMEM];

type Pool = legacy::Client<Connector, Upload>;

/// How a route connects to hosts.
#[derive(Clone)]
pub(super) struct ConnectSettings {
    pub tls: ClientConfig,
    /// The name to send and verify, in place of the host's.
    pub server_name: Option<ServerName<'static>>,
    pub timeout: Duration,
    pub dns_interval: Duration,
}

impl ConnectSettings {
    fn dialer(&self, tcp: HttpConnector) -> Dialer {
        let mut secure = HttpsConnectorBuilder::new()
            .with_tls_config(self.tls.clone())
            .https_or_http();
        if let Some(name) = self.server_name.clone() {
            secure = secure.with_server_name_resolver(FixedServerNameResolver::new(name));
        }
        secure.enable_http1().wrap_connector(tcp)
    }
}

/// The connections to one host.
pub(super) struct Client {
    dialer: Dialer,
    /// For connections that are kept. One whose host has become unreachable fails once a request has
    /// gone unacknowledged for the connect timeout. An upload, which may rightly stall, never uses these.
    pooled_dialer: Dialer,
    /// One pool for each thread, with when it was made, so that a response's bytes stay on the thread
    /// that sent the request.
    pools: ThreadLocal<Mutex<(Arc<Pool>, Instant)>>,
    /// A name is looked up only for a new connection, so a pool is given up after this long.
    pool_lifetime: Duration,
}

/// Which connection a request goes over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Connection {
    Pooled,
    /// For a request that cannot be repeated, or is being repeated: a pooled connection may have closed.
    New,
}

impl Client {
    pub fn new(host: &str, settings: ConnectSettings) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(settings.timeout));
        let dialer = settings.dialer(tcp.clone());
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(settings.timeout));
        let is_address = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        Self {
            dialer,
            pooled_dialer: settings.dialer(tcp),
            pools: ThreadLocal::new(),
            pool_lifetime: if is_address {
                Duration::MAX
            } else {
                settings.dns_interval
            },
        }
    }

    fn new_pool(dialer: &Dialer, idle_connections: usize) -> Arc<Pool> {
        let pool = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(idle_connections)
            .http1_max_buf_size(READ_BUFFER)
            .http1_max_headers(MAX_HEADERS)
            .http1_title_case_headers(true)
            .build(Connector::new(dialer.clone(), idle_connections));
        Arc::new(pool)
    }

    fn pool(&self) -> Arc<Pool> {
        let new = || {
            (
                Self::new_pool(&self.pooled_dialer, MAX_IDLE_CONNECTIONS),
                Instant::now(),
            )
        };
        let mut slot = self.pools.get_or(|| Mutex::new(new())).lock();
        if slot.1.elapsed() >= self.pool_lifetime {
            *slot = new();
        }
        slot.0.clone()
    }

    /// Waits for the response's headers. `timeout` starts anew with each piece of the request's body.
    pub async fn send(
        &self,
        request: Request<Upload>,
        connection: Connection,
        timeout: Duration,
    ) -> Result<Response<Incoming>, FetchError> {
        let upload = request.body().clone();
        let pool = match connection {
            Connection::Pooled => self.pool(),
            Connection::New => Self::new_pool(&self.dialer, 0),
        };
        let mut sent = pin!(pool.request(request));
        loop {
            tokio::select! {
                biased;
                response = &mut sent => {
                    return response.map_err(|cause| FetchError::new(kind_of(&cause, &upload), cause));
                }
                waited = tokio::time::timeout(timeout, upload.progress()) => {
                    if waited.is_err() {
                        let cause = format!("no headers within {timeout:?}");
                        return Err(FetchError::new(ErrorKind::OriginTimeout, cause));
                    }
                }
            }
        }
    }
}

/// Whose fault a failed request is.
fn kind_of(error: &legacy::Error, upload: &Upload) -> ErrorKind {
    if let Some(kind) = upload.failure() {
        return kind;
    }
    if !error.is_connect() {
        return ErrorKind::OriginBroken;
    }
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    for cause in causes.filter_map(|cause| cause.downcast_ref::<io::Error>()) {
        if cause.kind() == io::ErrorKind::TimedOut {
            return ErrorKind::OriginConnectTimeout;
        }
        if cause
            .raw_os_error()
            .is_some_and(|code| EXHAUSTION.contains(&Errno::from_raw(code)))
        {
            return ErrorKind::Local;
        }
    }
    ErrorKind::OriginUnreachable
}
