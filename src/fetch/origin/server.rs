//! One of a route's origin servers, and the connections to it.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use http::{Request, Response, Uri};
use hyper::body::Incoming;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use thread_local::ThreadLocal;

use super::bodies::Upload;
use super::health::Health;
use super::{OriginError, Origins};
use crate::config::{BaseUrl, OriginSettings};
use crate::telemetry::Causes;
use crate::wire::tls;

/// Also the largest head that the origin may send.
const READ_BUFFER: usize = 128 << 10;
const MAX_HEADERS: usize = 200;
const POOL_IDLE: Duration = Duration::from_secs(30);
const MAX_IDLE_CONNECTIONS: usize = 256;

type Connector = HttpsConnector<HttpConnector>;
type Pool = Client<Connector, Upload>;

pub(super) struct Server {
    pub base: BaseUrl,
    /// The ways in which it may spell its own scheme and host.
    pub roots: Vec<String>,
    pub health: Arc<Health>,
    connector: Connector,
    /// One pool a thread, so that a response's bytes stay on the thread that asked.
    pools: ThreadLocal<Mutex<(Arc<Pool>, Instant)>>,
    /// A name is looked up only for a new connection, so a pool is given up after this long.
    pool_lifetime: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Connection {
    Kept,
    /// For a request that cannot be repeated, or is being repeated: a kept connection may have closed.
    New,
}

pub(super) struct Failure {
    pub error: OriginError,
    cause: Option<legacy::Error>,
}

impl Failure {
    /// Whether no byte of the request can have left.
    pub fn is_before_sending(&self) -> bool {
        self.cause.as_ref().is_some_and(legacy::Error::is_connect)
    }

    fn of(cause: legacy::Error) -> Self {
        let mut causes = std::iter::successors(Some(&cause as &dyn std::error::Error), |&cause| {
            cause.source()
        });
        let timed_out = |cause: &std::io::Error| cause.kind() == std::io::ErrorKind::TimedOut;
        let error = match cause.is_connect() {
            true if causes.any(|cause| cause.downcast_ref().is_some_and(timed_out)) => {
                OriginError::TimedOut
            }
            true => OriginError::Unreachable,
            false => OriginError::Broken,
        };
        Self {
            error,
            cause: Some(cause),
        }
    }
}

impl From<OriginError> for Failure {
    fn from(error: OriginError) -> Self {
        Self { error, cause: None }
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.error)?;
        self.cause
            .iter()
            .try_for_each(|cause| write!(f, ": {}", Causes(cause)))
    }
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
            roots.extend(
                uri.port()
                    .map(|port| format!("{root}:{port}"))
                    .into_iter()
                    .chain([root]),
            );
        }
        let is_address = uri
            .host()
            .is_some_and(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok());
        Ok(Self {
            base: base.clone(),
            roots,
            health: shared.healths.of(base, settings),
            connector: secure.enable_http1().wrap_connector(tcp),
            pools: ThreadLocal::new(),
            pool_lifetime: if is_address {
                Duration::MAX
            } else {
                settings.dns_interval
            },
        })
    }

    fn new_pool(&self, idle_connections: usize) -> Arc<Pool> {
        let mut builder = Client::builder(TokioExecutor::new());
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE)
            .pool_max_idle_per_host(idle_connections);
        builder
            .http1_max_buf_size(READ_BUFFER)
            .http1_max_headers(MAX_HEADERS)
            .build(self.connector.clone())
            .into()
    }

    fn pool(&self) -> Arc<Pool> {
        let begin = || (self.new_pool(MAX_IDLE_CONNECTIONS), Instant::now());
        let mut pool = self.pools.get_or(|| begin().into()).lock();
        if pool.1.elapsed() >= self.pool_lifetime {
            *pool = begin();
        }
        pool.0.clone()
    }

    /// Waits for the response's head, for as long as the server is not silent for `timeout`.
    pub async fn send(
        &self,
        request: Request<Upload>,
        connection: Connection,
        timeout: Duration,
    ) -> Result<Response<Incoming>, Failure> {
        let (upload, pool) = (
            request.body().clone(),
            if connection == Connection::Kept {
                self.pool()
            } else {
                self.new_pool(0)
            },
        );
        let mut sent = pin!(pool.request(request));
        loop {
            tokio::select! {
                biased;
                response = &mut sent => return response.map_err(Failure::of),
                waited = tokio::time::timeout(timeout, upload.progress()) => waited.map_err(|_| OriginError::TimedOut)?,
            }
        }
    }
}
