//! What all of a node's origins share.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::health::HealthRegistry;
use crate::config::Limits;
use crate::http_cache::Key;
use crate::http_cache::forwarding::Identity;
use crate::telemetry::FetchMetrics;

const RECENT_FAILURES_BYTES: u64 = 1 << 20;
const RECENT_FAILURE_LIFETIME: Duration = Duration::from_secs(10);

/// The state that is common to all routes, and outlasts a reload.
pub struct Origins {
    pub identity: Identity,
    pub(super) health: HealthRegistry,
    pub(super) limits: Limits,
    /// The keys whose last response was 429, 502, 503 or 504.
    pub(super) recent_failures: Cache<Key, ()>,
    pub(super) metrics: FetchMetrics,
}

impl Origins {
    pub fn new(identity: Identity, limits: Limits, metrics: FetchMetrics) -> Arc<Self> {
        let recent_failures = Cache::builder()
            .weigher(|key: &Key, ()| 200 + key.as_str().len() as u32)
            .max_capacity(RECENT_FAILURES_BYTES)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(RECENT_FAILURE_LIFETIME)
            .build();
        Arc::new(Self {
            identity,
            health: HealthRegistry::default(),
            limits,
            recent_failures,
            metrics,
        })
    }
}
