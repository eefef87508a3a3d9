//! What all of a node's origins share.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::health::HealthRegistry;
use crate::config::Limits;
use crate::http_cache::Key;
use crate::http_cache::forwarding::Identity;
use crate::plan::{ErrorKind, FetchError};
use crate::store::Purges;
use crate::support::LruMap;
use crate::telemetry::FetchMetrics;

/// How long a request waits for one of `max_fetches`.
const FETCH_WAIT: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const MAX_RECENT_FAILURES: u64 = 4096;
const RECENT_FAILURE_LIFETIME: Duration = Duration::from_secs(10);

/// The state that is common to all routes, and outlasts a reload.
pub struct Origins {
    pub identity: Identity,
    /// Set once the store is open.
    pub purges: OnceLock<Arc<Purges>>,
    pub(super) health: HealthRegistry,
    /// The keys whose last response was 429, 502, 503 or 504.
    pub(super) recent_failures: LruMap<Key, ()>,
    /// One permit for each request that may be open.
    fetches: Arc<Semaphore>,
    /// When there was last a warning that there are too many.
    warned_at: Mutex<Option<Instant>>,
    pub(super) metrics: FetchMetrics,
}

impl Origins {
    pub fn new(identity: Identity, limits: Limits, metrics: FetchMetrics) -> Arc<Self> {
        Arc::new(Self {
            identity,
            purges: OnceLock::new(),
            health: HealthRegistry::default(),
            recent_failures: LruMap::new(MAX_RECENT_FAILURES, Some(RECENT_FAILURE_LIFETIME)),
            fetches: Arc::new(Semaphore::new(
                limits.max_fetches.unwrap_or(limits.max_connections) as usize,
            )),
            warned_at: Mutex::default(),
            metrics,
        })
    }

    /// How many of the cluster's purges this node has applied.
    pub(super) fn purges_applied(&self) -> u64 {
        self.purges
            .get()
            .map_or(0, |purges| purges.cluster_sequence())
    }

    /// The permit for one request to an origin, which lasts until its response's body is dropped.
    pub(super) async fn begin_fetch(&self) -> Result<OwnedSemaphorePermit, FetchError> {
        match timeout(FETCH_WAIT, self.fetches.clone().acquire_owned()).await {
            Ok(Ok(permit)) => Ok(permit),
            _ => {
                self.metrics.fetches_refused.inc();
                let mut warned_at = self.warned_at.lock();
                if warned_at.is_none_or(|time| time.elapsed() >= WARNING_INTERVAL) {
                    *warned_at = Some(Instant::now());
                    tracing::warn!(
                        "answering misses with 503, since max_fetches requests are open to origins"
                    );
                }
                Err(ErrorKind::Overloaded.into())
            }
        }
    }
}
