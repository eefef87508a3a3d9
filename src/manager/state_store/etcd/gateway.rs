//! A client for an etcd cluster, which sends a request to one member after another until one
//! responds.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::Value;
use tokio::time::{Instant, timeout_at};

use super::endpoint::Endpoint;
use super::error::{EtcdError, Failure};
use super::txn::TxnResponse;
use crate::config::{BaseUrl, ManagerSettings};
use crate::wire::{http_client, tls};

/// How long a call waits for etcd.
#[derive(Clone, Copy)]
pub struct Timeouts {
    /// After this long without a response, the request is sent to the next member too.
    resend: Duration,
    total: Duration,
}

impl Timeouts {
    /// For a small request. A silent member takes only a small part of a lease or a purge's time.
    pub const SHORT: Self = Self {
        resend: Duration::from_millis(250),
        total: Duration::from_secs(2),
    };
    /// For a large response, which copies of the request would only slow down.
    pub const LONG: Self = Self {
        resend: Duration::from_secs(2),
        total: Duration::from_secs(10),
    };
}

/// A client for one etcd cluster, with failover between its members.
pub struct Gateway {
    endpoints: Vec<Endpoint>,
    /// The index of the endpoint that responded last, which is tried first.
    preferred: AtomicUsize,
}

impl Gateway {
    pub fn new(settings: &ManagerSettings) -> Result<Self> {
        let etcd = &settings.etcd_options;
        let cluster_ca = settings.security.cluster_ca.as_deref();
        let ca = etcd.etcd_ca.as_deref().or(cluster_ca);
        let mut client = http_client(ca)?;
        if let Some(files) = etcd.certificate_files()? {
            client = client.tls_backend_preconfigured(tls::etcd_client_config(ca, files)?);
        }
        let client = client.build()?;
        let endpoint = |url: &BaseUrl| Endpoint::new(url.clone(), client.clone(), etcd.clone());
        Ok(Self {
            endpoints: settings.etcd.iter().map(endpoint).collect(),
            preferred: AtomicUsize::new(0),
        })
    }

    /// Returns the first response from any member.
    ///
    /// etcd may run the request several times, and even long after this returns, as when a frozen
    /// member wakes. Every request must be harmless when that happens.
    pub async fn call(
        &self,
        route: &str,
        request: &Value,
        timeouts: Timeouts,
    ) -> Result<Value, Failure> {
        let deadline = Instant::now() + timeouts.total;
        let first = self.preferred.load(Relaxed);
        let mut attempts = FuturesUnordered::new();
        let mut sent = 0;
        let mut failure = self.failure(first, EtcdError::TimedOut);
        while Instant::now() < deadline {
            // The turn comes round to a member again, because etcd silently drops the requests that
            // it has forwarded to a leader that then fails.
            let index = (first + sent) % self.endpoints.len();
            attempts.push(async move { (index, self.endpoints[index].call(route, request).await) });
            sent += 1;
            let resend_at = deadline.min(Instant::now() + timeouts.resend);
            while let Ok(finished) = timeout_at(resend_at, attempts.next()).await {
                let Some((index, result)) = finished else {
                    return Err(failure);
                };
                let cause = match result {
                    Ok(response) => {
                        self.prefer(index);
                        return Ok(response);
                    }
                    Err(cause) if cause.is_final() => return Err(self.failure(index, cause)),
                    Err(cause) => cause,
                };
                // A member that gave a reason says more than one that is down.
                if matches!(
                    failure.cause,
                    EtcdError::TimedOut | EtcdError::NoResponse(_)
                ) {
                    failure = self.failure(index, cause);
                }
                if sent < self.endpoints.len() {
                    break;
                }
            }
        }
        Err(failure)
    }

    pub async fn transact(&self, txn: &Value, timeouts: Timeouts) -> Result<TxnResponse, Failure> {
        self.call("kv/txn", txn, timeouts).await.map(TxnResponse)
    }

    fn prefer(&self, index: usize) {
        if self.preferred.swap(index, Relaxed) != index {
            tracing::debug!("now using etcd at {}", self.endpoints[index].url);
        }
    }

    fn failure(&self, index: usize, cause: EtcdError) -> Failure {
        Failure {
            endpoint: self.endpoints[index].url.to_string(),
            cause,
        }
    }
}
