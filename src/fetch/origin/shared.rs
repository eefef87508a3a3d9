//! What all of a node's origins share.

use std::sync::Arc;
use std::time::Duration;

use super::health::HealthRegistry;
use crate::config::Limits;
use crate::http_cache::Key;
use crate::http_cache::forwarding::Identity;
use crate::support::LruMap;
use crate::telemetry::FetchMetrics;

const MAX_RECENT_FAILURES: u64 = 4096;
const RECENT_FAILURE_LIFETIME: Duration = Duration::from_secs(10);

/// The state that is common to all routes, and outlasts a reload.
pub struct Origins {
    pub identity: Identity,
    pub(super) health: HealthRegistry,
    pub(super) limits: Limits,
    /// The keys whose last response was 429, 502, 503 or 504.
    pub(super) recent_failures: LruMap<Key, ()>,
    pub(super) metrics: FetchMetrics,
}

impl Origins {
    pub fn new(identity: Identity, limits: Limits, metrics: FetchMetrics) -> Arc<Self> {
        Arc::new(Self {
            identity,
            health: HealthRegistry::default(),
            limits,
            recent_failures: LruMap::new(MAX_RECENT_FAILURES, Some(RECENT_FAILURE_LIFETIME)),
            metrics,
        })
    }
}
