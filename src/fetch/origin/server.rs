//! One of a route's origin servers, and the connections to it.

use std::error::Error;
use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::{Request, Response, Uri};
use hyper::body::Incoming;
use hyper_rustls::{FixedServerNameResolver, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use nix::errno::Errno;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use thread_local::ThreadLocal;
use tokio::time::Instant;

use super::connection::{Connector, Dialer, IDLE_TIMEOUT};
use super::health::Health;
use super::shared::Origins;
use super::upload::Upload;
use crate::config::{BaseUrl, OriginSettings};
use crate::plan::{ErrorKind, FetchError};
use crate::wire::tls;

/// Also the most header bytes that the origin may send.
const READ_BUFFER: usize = 128 << 10;
const MAX_HEADERS: usize = 200;
const MAX_IDLE_CONNECTIONS: usize = 256;
/// The errors of `connect` that mean that this node has run out of something.
const EXHAUSTION: [Errno; 4] = [Errno::EMFILE, Errno::ENFILE, Errno::ENOBUFS, Errno::ENOMEM];

/// An HTTP client with its idle connections.
type Pool = Client<Connector, Upload>;

/// One URL of a route's `origin` list.
pub(super) struct Server {
    pub base: BaseUrl,
    /// The ways in which it may spell its own scheme and host.
    pub roots: Vec<String>,
    pub health: Arc<Health>,
    dialer: Dialer,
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

impl Server {
    pub fn new(base: &BaseUrl, settings: &OriginSettings, shared: &Origins) -> Result<Self> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(shared.limits.connect_timeout));
        let config = tls::client_config(settings.origin_ca.as_deref())?;
        let mut secure = HttpsConnectorBuilder::new()
            .with_tls_config(config)
            .https_or_http();
        if let Some(name) = &settings.origin_server_name {
            let name = ServerName::try_from(name.clone())
                .context("origin_server_name is not a host name")?;
            secure = secure.with_server_name_resolver(FixedServerNameResolver::new(name));
        }
        let uri: Uri = base.as_str().parse()?;
        let mut roots = vec![
            base.root().to_owned(),
            base.without_default_port().to_owned(),
        ];
        if let Some(host) = settings
            .origin_host
            .as_ref()
            .and_then(|host| host.to_str().ok())
        {
            let root = format!("{}://{host}", uri.scheme_str().unwrap_or_default());
            if let Some(port) = uri.port() {
                roots.push(format!("{root}:{port}"));
            }
            roots.push(root);
        }
        let is_address = uri
            .host()
            .is_some_and(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok());
        Ok(Self {
            base: base.clone(),
            roots,
            health: shared.health.of(base, settings),
            dialer: secure.enable_http1().wrap_connector(tcp),
            pools: ThreadLocal::new(),
            pool_lifetime: if is_address {
                Duration::MAX
            } else {
                settings.dns_interval
            },
        })
    }

    fn new_pool(&self, idle_connections: usize) -> Arc<Pool> {
        let pool = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(idle_connections)
            .http1_max_buf_size(READ_BUFFER)
            .http1_max_headers(MAX_HEADERS)
            .build(Connector::new(self.dialer.clone(), idle_connections));
        Arc::new(pool)
    }

    fn pool(&self) -> Arc<Pool> {
        let new = || (self.new_pool(MAX_IDLE_CONNECTIONS), Instant::now());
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
            Connection::New => self.new_pool(0),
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
    if upload.has_failed() {
        return ErrorKind::ViewerUpload;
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
